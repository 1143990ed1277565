//! Drills and benchmarks. `cargo xtask` builds and runs this.

mod bench;
mod drill;
mod snippet;

use std::time::Duration;

use clap::Parser;
use spanferry_integration_tests::chaos::{self, Mode};

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Command {
    /// Send traces through Kafka into Jaeger, kill Jaeger, and account for every span
    Drill,
    /// Inject faults at random under load, and account for every span, log record and data point
    Chaos {
        /// Decides the order and the length of the faults
        #[arg(long, default_value_t = 1)]
        seed: u64,
        /// How long faults are injected
        #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=60))]
        minutes: u64,
        /// Goes on beyond that time until there have been this many faults
        #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=1000))]
        faults: u16,
        /// Kafka brokers; with 3, each record has three replicas, with 1 a second broker holds one partition, and
        /// with 0 it is `spanferry run` on its disk
        #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(0..=3))]
        brokers: u8,
        /// The consumers' mode
        #[arg(long, default_value = "ordered", value_parser = ["ordered", "live-first"])]
        catch_up: String,
        /// Send traces in pieces, sample them, and compare what is kept with a calm run; needs Kafka, in order
        #[arg(long, conflicts_with = "catch_up")]
        tail_sampling: bool,
    },
    /// Measure Spanferry beside the OpenTelemetry Collector; all parts take about 40 minutes and 12 GB of memory
    Bench(bench::Args),
    /// Build and run the README's Rust snippet as a new crate, which depends on the last commit
    Snippet,
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Drill => drill::run(),
        Command::Chaos { seed, minutes, faults, brokers, catch_up, tail_sampling } => {
            anyhow::ensure!(brokers > 0 || !tail_sampling, "the calm run needs a topic to read; give --brokers 1 or 3");
            let mode = if tail_sampling { Mode::Sampled } else { Mode::CatchUp(&catch_up) };
            chaos::network::enter_own()?;
            let outcome = chaos::run(seed, Duration::from_secs(minutes * 60), faults.into(), brokers.into(), mode);
            println!("{outcome}");
            anyhow::ensure!(outcome.passed(), "the guarantee was broken");
            Ok(())
        }
        Command::Snippet => snippet::run(),
        Command::Bench(args) => bench::run(args),
    }
}
