//! The `spanferry` command.

mod admin;
mod args;
mod command_line;
mod commands;
mod consumers;
mod logging;
mod output;
mod pickup;
mod receivers;
#[cfg(test)]
mod reference;
mod reload;
mod search;
mod shutdown;
mod spools;
mod topics;
mod writers;

use std::process::ExitCode;

use command_line::{Cli, Command};

/// The parser's own code for that.
const WRONG_USAGE: u8 = 2;

fn main() -> ExitCode {
    match run(command_line::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            logging::fatal(&error);
            let is_wrong_usage = error.is::<args::NoBackend>() || error.is::<commands::replay::NothingChosen>();
            if is_wrong_usage { ExitCode::from(WRONG_USAGE) } else { ExitCode::FAILURE }
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    keep_freed_buffers();
    // The demo tells its own story.
    logging::init(&cli.log, if matches!(cli.command, Command::Demo(_)) { "error" } else { "info" })?;
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        // librdkafka's own threads do the other half of the work, and idle workers cost wake-ups.
        runtime.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    }
    let runtime = runtime.enable_all().build()?;
    let result = runtime.block_on(async {
        match cli.command {
            Command::Demo(args) => commands::demo::run(args).await,
            Command::Run(args) => commands::run::run(*args).await,
            Command::Query(args) => commands::query::run(args).await,
            Command::Serve(args) => commands::serve::run(args).await,
            Command::Produce(args) => commands::produce::run(*args).await,
            Command::Consume(args) => commands::consume::run(*args).await,
            Command::Send(args) => commands::send::run(args).await,
            Command::Lag(args) => commands::lag::run(args).await,
            Command::Check(args) => commands::check::run(args).await,
            Command::Replay(args) => commands::replay::run(args).await,
            Command::Dlq(command) => commands::dlq::run(command).await,
        }
    });
    // A call that is blocked on an unreachable broker must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// glibc maps and unmaps every block larger than the largest it has seen freed, which costs a page fault per 4 KiB
/// of each request. Freeing one large block first has it reuse them.
fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
}
