//! Benchmarks: Spanferry, the OpenTelemetry Collector and bare librdkafka, taking turns on one Kafka.

mod chart;
mod clickhouse;
mod clickhouse_search;
mod contender;
mod figures;
mod floor;
mod latency;
mod recovery;
mod rules;
mod sampling;
mod scale;
mod search;
mod signals;
mod split;
mod store;
mod throughput;
mod tracer;
mod usage;
mod workload;

use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use spanferry_integration_tests::Signal;
use spanferry_integration_tests::pipeline::{Pipeline, start_kafka};
use spanferry_xtask::kafka::{Kafka, Options};
use spanferry_xtask::process::Scratch;

use self::contender::Contender;
use self::figures::Figures;
use self::workload::Workload;

#[derive(clap::Args)]
pub struct Args {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// Runs of each measurement
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The least number of spans in the main workload, and of items for `signals`; generated traces have a twentieth
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u32).range(20_000..))]
    spans: u32,
    /// Who takes part [default: all]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Contender>,
    /// Write the chart of the main workload to this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Cutting requests into records, beside prost
    Split,
    /// Ingesting and draining the capture, or generated traces without it
    Main,
    /// The same on generated traces of 1, 4 and 32 spans
    Generated,
    /// The same on generated logs, and on real host metrics, or generated ones without them
    Signals,
    /// Ingesting the main workload without rules, and with rules that match nothing
    Rules,
    /// Tail sampling that keeps a tenth of the main workload, and the memory of a million open traces
    Sampling,
    /// Acknowledgement and end-to-end latency at a fixed rate
    Latency,
    /// Draining into a backend that takes 20 ms per request
    Slow,
    /// Ten times the backlog, and ten times the partitions
    Scale,
    /// Ingesting with Kafka down
    Spool,
    /// How soon a new span arrives after an outage, in each mode
    LiveFirst,
    /// How late any new span is with live-first, in light and in heavy traffic
    NewSpans,
    /// The time and the memory of large searches and of a large trace, on a tenth of the main workload
    Search,
    /// Searching ten million spans in ClickHouse
    ClickhouseSearch,
    /// Draining into a backend that answers 429 above its capacity
    Throttled,
    /// Storing half the main workload in SQLite and searching it, beside Jaeger
    Store,
    /// Draining half the main workload from Kafka into ClickHouse
    Clickhouse,
    /// What a span costs the thread that makes it, beside OpenTelemetry's batch processor and OTLP exporter
    Tracer,
}

/// What every part needs.
pub struct Bench {
    runs: u16,
    only: Vec<Contender>,
    kafka: Kafka,
    data: Scratch,
}

impl Bench {
    /// Each of `contenders` once per run, so that a drift in the machine's speed hits all alike.
    fn turns(&self, contenders: &[Contender]) -> Vec<Contender> {
        let chosen =
            contenders.iter().copied().filter(|contender| self.only.is_empty() || self.only.contains(contender));
        chosen.collect::<Vec<_>>().repeat(self.runs.into())
    }

    fn topic(&self, partitions: i32) -> Pipeline {
        self.topic_for(Signal::Traces, partitions)
    }

    fn topic_for(&self, signal: Signal, partitions: i32) -> Pipeline {
        let alone = Signal::ALL.chunks(1).find(|alone| alone[0] == signal).unwrap();
        let pipeline = Pipeline::on(&self.kafka.bootstrap()).carrying(alone);
        pipeline.topic_of(signal).create(partitions, &[("file.delete.delay.ms", "0")]);
        pipeline
    }
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let wanted = |part| args.parts.is_empty() || args.parts.contains(&part);
    let spans = args.spans as usize;
    let main = Workload::main(spans);
    println!("Medians of {} runs, with the range in brackets. Main workload: {}.", args.runs, main.describe());
    if wanted(Part::Split) {
        split::run(&main.head(64_000).requests);
    }
    if wanted(Part::ClickhouseSearch) {
        clickhouse_search::run(&main.head(64_000), args.runs);
    }
    if wanted(Part::Search) {
        search::run(&main.head(spans / 10), args.runs);
    }
    if wanted(Part::Store) {
        store::run(&main.head(spans / 2), args.runs);
    }
    let needs_no_kafka = [Part::Split, Part::Search, Part::ClickhouseSearch, Part::Store];
    if !args.parts.is_empty() && args.parts.iter().all(|part| needs_no_kafka.contains(part)) {
        return Ok(());
    }

    let properties = "log.segment.delete.delay.ms=0\n".into();
    let (kafka, data) = start_kafka(Options { jvm: vec!["-Xmx2g".into()], properties, ..Options::brokers(1) });
    let bench = Bench { runs: args.runs, only: args.only, kafka, data };
    // Lets the broker's JIT compiler finish before anything is measured.
    throughput::measure(&bench, Contender::Spanferry, &main.head(500_000), &mut Figures::default());

    if wanted(Part::Main) {
        let figures = throughput::run(&bench, &main);
        if let Some(path) = &args.chart {
            std::fs::write(path, chart::draw(&figures))?;
        }
    }
    if wanted(Part::Signals) {
        signals::run(&bench, spans);
    }
    if wanted(Part::Rules) {
        rules::run(&bench, &main);
    }
    if wanted(Part::Sampling) {
        sampling::run(&bench, &main);
    }
    if wanted(Part::Clickhouse) {
        clickhouse::run(&bench, &main.head(spans / 2));
    }
    if wanted(Part::Latency) {
        latency::run(&bench, &main.head(50_000));
    }
    if wanted(Part::Slow) {
        throughput::slow_backend(&bench, &main.head(spans / 5), Duration::from_millis(20));
    }
    if wanted(Part::Spool) {
        throughput::spool(&bench, &main.head(spans / 2));
    }
    if wanted(Part::Tracer) {
        tracer::run(&bench);
    }
    if wanted(Part::LiveFirst) {
        recovery::live_first(&bench, &main);
    }
    if wanted(Part::NewSpans) {
        recovery::new_spans(&bench, &main);
    }
    if wanted(Part::Throttled) {
        recovery::throttled(&bench, &main);
    }
    if wanted(Part::Scale) {
        scale::run(&bench, &main);
    }
    if wanted(Part::Generated) {
        for spans_per_trace in [1, 4, 32] {
            throughput::run(&bench, &Workload::generated(spans / 20, spans_per_trace));
        }
    }
    Ok(())
}
