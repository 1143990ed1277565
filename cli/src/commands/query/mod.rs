//! `spanferry query`.

mod logs;
mod print;
mod traces;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use spanferry_backends::{BackendUrl, StoreUrl};
use spanferry_schema::TraceId;
use spanferry_store::{Query, Severity, Store};

pub use self::traces::draw;
use crate::args::{DataArgs, StoreOptions, duration, open_store, switch, targets};
use crate::search::Search;

const NO_STORE: &str = "only sqlite:PATH and postgres:// can be queried here; ask other backends themselves";

#[derive(clap::Args)]
pub struct Args {
    /// Draw this trace instead of searching, or with --logs, search its log records
    #[arg(value_name = "TRACE_ID", value_parser = trace_id)]
    trace_id: Option<TraceId>,
    /// List the matching spans instead of their traces
    #[arg(long, value_parser = switch())]
    spans: bool,
    /// List log records instead of traces
    #[arg(long, value_parser = switch())]
    logs: bool,
    /// With --logs, the least severity: trace, debug, info, warn, error, fatal, or a number from 1 to 24
    #[arg(long, value_name = "LEVEL")]
    severity: Option<Severity>,
    /// Print each result as one line of OTLP JSON
    #[arg(long, value_parser = switch())]
    json: bool,
    /// The store, as sqlite:PATH, postgres:// or clickhouse+http(s):// [default: the one in --data-dir]
    #[arg(long, value_name = "URL", value_delimiter = '\n')]
    backend: Vec<String>,
    /// The store of logs, if it is another
    #[arg(long, value_name = "URL", value_delimiter = '\n')]
    logs_backend: Vec<String>,
    /// Trust this authority (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    backend_ca: Option<PathBuf>,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    backend_timeout: Duration,
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    search: Search,
}

fn trace_id(text: &str) -> Result<TraceId, &'static str> {
    TraceId::from_hex(text.trim()).ok_or("expected up to 32 hex digits")
}

impl Args {
    fn store(&self) -> anyhow::Result<Store> {
        if !targets::parse(&self.backend).is_empty() {
            return self.first_store(&self.backend)?.context(NO_STORE);
        }
        let own = format!("sqlite:{}", self.data.existing("backend")?.database().display());
        self.first_store(&[own])?.context(NO_STORE)
    }

    fn has_logs_backend(&self) -> bool {
        !targets::parse(&self.logs_backend).is_empty()
    }

    /// A consumer's file may name several backends.
    fn first_store(&self, backends: &[String]) -> anyhow::Result<Option<Store>> {
        let mut urls = targets::parse(backends).into_iter().map(|target| target.url);
        urls.find(|url| url.store().is_some()).map_or(Ok(None), |url| self.open(&url))
    }

    fn open(&self, url: &BackendUrl<'_>) -> anyhow::Result<Option<Store>> {
        // Opening would create it.
        if let Some(StoreUrl::Sqlite(path)) = url.store() {
            ensure!(Path::new(path).exists(), "there is no store at {path}");
        }
        let ca = self.backend_ca.as_deref();
        open_store(url, StoreOptions { ca, timeout: Some(self.backend_timeout), ..StoreOptions::default() })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    if args.logs {
        return search_logs(args).await;
    }
    ensure!(args.severity.is_none(), "--severity applies only to log records; add --logs");
    let store = args.store()?;
    match args.trace_id {
        Some(id) => show_trace(&args, store, id).await,
        None if args.spans => traces::search_spans(&store, &Query::from(args.search), args.json).await,
        None => traces::search(&store, &Query::from(args.search), args.json).await,
    }
}

async fn search_logs(args: Args) -> anyhow::Result<()> {
    if let Some(flag) = args.spans.then_some("--spans").or(args.search.flag_for_spans()) {
        bail!("{flag} does not apply to log records; leave it out, or --logs");
    }
    let store = match args.has_logs_backend() {
        true => args.first_store(&args.logs_backend)?.context(NO_STORE)?,
        false => args.store()?,
    };
    let mut query = args.search.into_log_query();
    query.trace_id = args.trace_id;
    query.min_severity = args.severity;
    logs::search(&store, &query, args.json).await
}

async fn show_trace(args: &Args, store: Store, id: TraceId) -> anyhow::Result<()> {
    let Some(trace) = store.trace(id).await? else {
        let has_logs = !spanferry_web::logs::of_trace(&store, id).await?.items.is_empty();
        bail!("trace {id} is not in the store{}", if has_logs { ", but --logs lists its log records" } else { "" });
    };
    if args.json {
        return traces::export(&trace.spans);
    }
    draw(&trace)?;
    let store = if args.has_logs_backend() { args.first_store(&args.logs_backend)? } else { Some(store) };
    match store {
        Some(store) => logs::list_of_trace(&store, id).await,
        None => Ok(()),
    }
}
