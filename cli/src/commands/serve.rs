//! `spanferry serve`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use spanferry_backends::StoreUrl;
use spanferry_schema::Signal;

use crate::admin::{Admin, Site, StoreReader};
use crate::args::{QueryLimitArgs, ServiceArgs, StoreOptions, duration, open_store, targets};
use crate::shutdown;

const NO_STORE: &str = "only an own store, such as sqlite:PATH or postgres://, can be served; change --backend";
/// For the end of the last answer to leave its connection.
const LINGER: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(mut_arg("admin", |flag| flag.default_value("127.0.0.1:9468")))]
pub struct Args {
    /// The own store to read; of several backends, the first that is one
    #[arg(long, value_name = "URL", value_delimiter = '\n', required = true)]
    backend: Vec<String>,
    /// Trust this authority (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    backend_ca: Option<PathBuf>,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    backend_timeout: Duration,
    #[command(flatten)]
    query_limits: QueryLimitArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.service.admin != "off", "with --admin off there is nothing to serve; give it an address");
    let mut urls = targets::parse(&args.backend).into_iter().map(|target| target.url);
    let url = urls.find(|url| url.store().is_some()).context(NO_STORE)?;
    // Opening would create it.
    if let Some(StoreUrl::Sqlite(path)) = url.store() {
        ensure!(Path::new(path).exists(), "there is no store at {path}");
    }
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.service.access)?;
    let options = StoreOptions { ca: args.backend_ca.as_deref(), timeout: Some(args.backend_timeout), retention: None };
    let store = open_store(&url, options)?.context(NO_STORE)?;
    let queries = args.query_limits.around(store.clone());
    let limits = queries.limits.clone();
    // The rest of the URL may be secret.
    let subject = format!("{} store", url.scheme());
    let site = Site { subject, processes: vec![(Signal::Traces, StoreReader::watch(store))], store: Some(queries) };
    admin.serve("admin", &args.service.admin, site, stop.clone()).await?;
    stop.cancelled().await;
    let _ = tokio::time::timeout(args.service.shutdown_timeout, limits.idle()).await;
    tokio::time::sleep(LINGER).await;
    Ok(())
}
