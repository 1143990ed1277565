//! The whole command line. Its flags also come from the environment and from a TOML file.

mod config_file;
mod environment;

use std::path::PathBuf;

use clap::error::ErrorKind;
use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use self::environment::{value_of, variable};
use crate::args::LogArgs;
use crate::commands::{check, consume, demo, dlq, lag, produce, query, replay, run, send, serve};

/// Carries traces, logs and metrics through Kafka to a backend, and loses none while either is down.
///
/// Each flag also comes from SPANFERRY_FLAG_NAME or from the --config file, in that order of precedence.
#[derive(Parser)]
#[command(name = "spanferry", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// TOML file with flag names as keys; a table such as [consume] applies to that command alone
    #[arg(long, global = true, value_name = "FILE", help_heading = "General")]
    config: Option<PathBuf>,
    #[command(flatten)]
    pub log: LogArgs,
}

#[derive(Subcommand)]
pub enum Command {
    /// Send traces, stop the backend, restart it, and account for every span
    Demo(demo::Args),
    /// Receive and deliver in one process: buffered on disk without --brokers, into its own store without --backend
    Run(Box<run::Args>),
    /// Search the own store, or draw a trace
    Query(query::Args),
    /// Serve the viewer and the query API on an own store, without consuming
    Serve(serve::Args),
    /// Receive spans, logs and metrics, and write them to Kafka
    Produce(Box<produce::Args>),
    /// Drain the topics into a backend, or several
    Consume(Box<consume::Args>),
    /// Send trace files, in any of the formats of OTLP, Jaeger and Zipkin
    Send(send::Args),
    /// Show how far a group is behind, and how long until that loses data
    Lag(lag::Args),
    /// Test the configuration, brokers, rights, topics and backend, and say what puts data at risk
    Check(check::Args),
    /// Deliver a time range or single traces again, leaving the group's offsets alone
    Replay(replay::Args),
    /// Inspect and replay what could not be delivered
    #[command(subcommand)]
    Dlq(dlq::Command),
}

/// Exits with a message if the flags or the file are wrong.
pub fn parse() -> Cli {
    let mut command = with_environment(Cli::command()).mut_subcommands(with_fallbacks);
    if let Some(path) = config_file::path() {
        command = config_file::apply(command, &path)
            .unwrap_or_else(|error| clap::Error::raw(ErrorKind::InvalidValue, format!("{error:#}\n")).exit());
    }
    Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
}

fn with_environment(command: clap::Command) -> clap::Command {
    let from_variable = |arg: Arg| match arg.get_long().map(variable) {
        Some(name) if value_of(&name).is_some() => arg.env(name).hide_env(true),
        _ => arg,
    };
    command.mut_args(from_variable).mut_subcommands(with_environment)
}

/// The variables that other programs use. They are defaults, so that even the file overrides them.
fn with_fallbacks(mut command: clap::Command) -> clap::Command {
    let text = |variable| value_of(variable).map(|value| value.to_string_lossy().trim().to_owned());
    // These look into a folder instead of Kafka when they are given one.
    let has_folder = ["lag", "dlq"].contains(&command.get_name())
        && std::env::args_os().any(|argument| argument.as_encoded_bytes().starts_with(b"--data-dir"));
    if let Some(brokers) = text("KAFKA_BROKERS").filter(|_| !has_folder) {
        command = config_file::with_default(command, "brokers", &[brokers]);
    }
    if let Some(url) = text("JAEGER_ENDPOINT").filter(|_| !["query", "serve"].contains(&command.get_name())) {
        // To Jaeger's clients it names the Thrift receiver, but it is often set to an OTLP address too.
        let place = url.split('?').next().unwrap_or_default().trim_end_matches('/');
        let is_thrift = url.starts_with("http") && (place.ends_with("/api/traces") || place.ends_with(":14268"));
        command =
            config_file::with_default(command, "backend", &[if is_thrift { format!("jaeger+{url}") } else { url }]);
    }
    command
}
