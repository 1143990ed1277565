use std::io::{IsTerminal, Write, stderr};

use anyhow::Context;
use tracing_subscriber::EnvFilter;

use crate::args::{LogArgs, LogFormat};

pub fn init(args: &LogArgs) -> anyhow::Result<()> {
    let filter = EnvFilter::try_new(&args.log_level).context("invalid --log-level")?;
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr).log_internal_errors(false);
    match args.log_format {
        LogFormat::Text => logger.with_ansi(stderr().is_terminal()).with_target(false).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}

/// Written whatever the log level.
pub fn fatal(error: &anyhow::Error) {
    let _ = writeln!(stderr(), "error: {error:#}");
}
