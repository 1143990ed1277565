//! Drills and benchmarks. `cargo xtask` builds and runs this.

mod bench;
mod drill;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
enum Command {
    /// Send traces through Kafka into Jaeger, kill Jaeger, and account for every span
    Drill,
    /// Measure CPU and memory per span
    Bench,
}

fn main() -> anyhow::Result<()> {
    match Command::parse() {
        Command::Drill => drill::run(),
        Command::Bench => bench::run(),
    }
}
