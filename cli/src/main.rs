//! The `spanferry` command.

mod admin;
mod args;
mod commands;
mod logging;
mod output;
mod reload;
mod shutdown;

use std::process::ExitCode;

use args::{Cli, Command};

fn main() -> ExitCode {
    match run(args::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            logging::fatal(&error);
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    logging::init(&cli.log)?;
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Produce(args) => commands::produce::run(args).await,
            Command::Consume(args) => commands::consume::run(args).await,
            Command::Dlq(command) => commands::dlq::run(command).await,
        }
    });
    // A call that is blocked on an unreachable broker must not hold up the exit.
    runtime.shutdown_background();
    result
}
