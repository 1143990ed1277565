//! `spanferry send`.

mod documents;
mod reading;
mod report;
mod sender;
mod sources;
mod transfer;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use spanferry_backends::{self as backend, BackendSettings, BackendUrl};
use spanferry_schema::{PerSignal, Signal};

use self::report::all_in_words;
use self::sender::{Sender, Target};
use self::sources::Source;
use self::transfer::Transfer;
use crate::args::{Choice, RulesArgs, choice, duration, headers, identity, secret, switch};
use crate::output::printable;

#[derive(clap::Args)]
#[command(next_help_heading = "Sending")]
pub struct Args {
    /// Files of traces, logs or metrics, which may be gzip or zstd, or folders of them; `-` or nothing for standard input
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A gateway, or anything that --backend takes but a store; `stdout` converts to OTLP JSON
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:4318")]
    to: String,
    /// The files' format, if it cannot be detected
    #[arg(long, value_name = "NAME", default_value = "auto", ignore_case = true, value_parser = choice(|_| true))]
    format: Choice,
    /// Send only traces, logs or metrics, and read protobuf as that [default: all, each as it is detected]
    #[arg(long, value_name = "NAME", value_parser = |name: &str| Signal::from_name(name.trim()).ok_or("expected traces, logs or metrics"))]
    signal: Option<Signal>,
    /// How long a request is retried
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = duration)]
    retry_for: Duration,
    /// Read and count, but send nothing
    #[arg(long, value_parser = switch())]
    dry_run: bool,
    /// Print one JSON object per file
    #[arg(long, value_parser = switch())]
    json: bool,
    /// A header for every request; repeat it, or give one per line. NAME=@FILE reads the value from a file
    #[arg(long, value_name = "NAME=VALUE", value_delimiter = '\n')]
    header: Vec<String>,
    /// A bearer token; prefer the variable or the file to the flag
    #[arg(long, value_name = "SECRET")]
    token: Option<String>,
    /// A file with that token
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Trust this authority (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The client certificate (PEM), for mutual TLS
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its key (PEM)
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    #[command(flatten)]
    rules: RulesArgs,
}

impl Args {
    fn target(&self, signal: Signal) -> anyhow::Result<Target> {
        let url = match (self.signal, BackendUrl::parse(&self.to).for_signal(signal)) {
            (Some(only), _) if only != signal => return Ok(Target::Closed(format!("--signal is {only}"))),
            (_, Some(url)) => url,
            (Some(_), None) => self.to.clone(),
            (None, None) => {
                let remedy = format!("if it is one for {signal} in OTLP, say so with --signal {signal}");
                return Ok(Target::Closed(format!("--to is taken to be a URL for traces only; {remedy}")));
            }
        };
        let mut settings = BackendSettings::new(url);
        settings.signal = signal;
        settings.headers = headers("header", &self.header)?;
        settings.bearer_token = secret("token", &self.token, &self.token_file)?;
        settings.identity = identity("", &self.cert, &self.key)?;
        settings.ca.clone_from(&self.ca);
        let storer = backend::open(&settings).context("cannot use --to")?;
        Ok(if self.dry_run { Target::DryRun } else { Target::Storer(storer) })
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    tokio::task::spawn_blocking(move || send_all(&args)).await?
}

fn send_all(args: &Args) -> anyhow::Result<()> {
    ensure!(!args.files.is_empty() || !io::stdin().is_terminal(), "name the files to send, or pipe spans in");
    let rules = args.rules.load()?;
    let mut targets = PerSignal::new(|_| Target::DryRun);
    for &signal in Signal::ALL {
        targets[signal] = args.target(signal)?;
    }

    let (sources, left_out) = sources::find(&args.files)?;
    let bar = progress_bar(&sources)?;
    let mut senders =
        PerSignal::new(|signal| Sender::new(signal, targets[signal].clone(), args.retry_for, bar.clone()));
    // A reader of the report that has had enough must not stop the sending.
    let print = |line: String| match args.to.trim().to_ascii_lowercase().starts_with("stdout") {
        true => bar.suspend(|| _ = writeln!(io::stderr(), "{line}")),
        false => bar.suspend(|| _ = writeln!(io::stdout(), "{line}")),
    };
    let verb = if args.dry_run { "read" } else { "sent" };
    let mut total = PerSignal::<u64>::default();
    let mut faulty = 0;
    for source in &sources {
        let name = source.name();
        let mut transfer = Transfer::new(source, &mut senders, rules.as_ref(), &bar);
        let sent = transfer.send(args.format.0, args.signal);
        let report = transfer.into_report();
        report.sent.iter().for_each(|(signal, items)| total[signal] += items);
        faulty += usize::from(report.problems > 0);
        print(if args.json {
            report.to_json(&name)
        } else {
            format!("{}: {verb} {}", printable(&name), report.describe())
        });
        sent.with_context(|| {
            format!("gave up after {}, with {} sent", humantime::format_duration(args.retry_for), all_in_words(&total))
        })?;
    }
    bar.finish_and_clear();
    if !args.json && (sources.len() > 1 || left_out > 0) {
        let left_out = if left_out > 0 {
            format!("; left out {left_out} whose names are not those of trace files")
        } else {
            String::new()
        };
        print(format!("{verb} {} from {} files{left_out}", all_in_words(&total), sources.len()));
    }
    ensure!(faulty == 0, "{faulty} of {} files could not be {verb} in full", sources.len());
    Ok(())
}

fn progress_bar(sources: &[Source]) -> anyhow::Result<ProgressBar> {
    let (bar, template) = match sources.iter().map(Source::bytes).sum() {
        Some(total) => (ProgressBar::new(total), "{wide_bar} {bytes}/{total_bytes}, {eta} left {msg}"),
        None => (ProgressBar::no_length(), "{spinner} {bytes} {msg}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}
