//! Draining a topic into ClickHouse, beside the Collector's exporter.

use std::collections::HashSet;
use std::time::Instant;

use spanferry_integration_tests::clickhouse::{self, Database};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, RUNTIME, Signal, collector, sleep};

use super::Bench;
use super::contender::Contender::{Collector, Spanferry};
use super::contender::Half;
use super::figures::{Figures, round};
use super::throughput::{self, CONSUMER_CPU};
use super::usage::Meter;
use super::workload::Workload;

pub fn run(bench: &Bench, workload: &Workload) {
    let mut pipeline = bench.topic(12);
    throughput::ingest(Spanferry, &pipeline, &workload.requests);
    let spans = workload.items() as f64;
    let mut figures = Figures::default();
    for contender in bench.turns(&[Spanferry, Collector]) {
        // A server for each run, so that none pays for another's merges. Both write to the same durable tables.
        let (server, _data) = clickhouse::start();
        let database = Database::on(&server);
        RUNTIME.block_on(database.settings().check(Signal::Traces)).unwrap();
        pipeline.new_group();
        let consumer = match contender {
            Spanferry => contender.consumer(&pipeline, &database.url()),
            _ => Half::Theirs(collector::clickhouse_consumer(&pipeline, &database)),
        };
        let meters = [consumer.id(), server.id().unwrap()].map(Meter::start);
        let seconds = await_drain(&pipeline, &database, workload.items());
        let [own, of_server] = meters.map(|meter| meter.read());
        drop(consumer);
        audit(&database, workload);

        let mut add = |row, value| figures.add(contender.name(), row, value);
        add(CONSUMER_CPU, own.cpu_seconds * 1e6 / spans);
        add("ClickHouse's CPU, µs per span", of_server.cpu_seconds * 1e6 / spans);
        add("Drain, thousand spans/s", spans / seconds / 1e3);
        add("Consumer peak memory, MiB", own.peak_mib);
    }
    pipeline.topic.delete();
    figures.print(&format!("Kafka to ClickHouse: {}", workload.describe()));
    if let [Some(ours), Some(theirs)] = [Spanferry, Collector].map(|side| figures.median(side.name(), CONSUMER_CPU)) {
        println!("\nThe Collector takes {} times Spanferry's CPU.", round(theirs / ours));
    }
}

/// The seconds from the first rows to the last, which leaves out starting and joining the group.
fn await_drain(pipeline: &Pipeline, database: &Database, spans: usize) -> f64 {
    let mut stored = 0;
    let mut first = Instant::now();
    let mut last = first;
    while stored < spans || !pipeline.is_committed(Signal::Traces) {
        sleep(0.25);
        let before = std::mem::replace(&mut stored, database.count("otel_traces"));
        if before == 0 && stored > 0 {
            first = Instant::now();
        }
        if stored > before {
            last = Instant::now();
        }
        assert!(last.elapsed() < PATIENCE, "the consumer is stuck at {stored} spans");
    }
    (last - first).as_secs_f64()
}

/// By ID. That both sides write the same rows is a test's to show.
fn audit(database: &Database, workload: &Workload) {
    let key = |line: &str| {
        let (trace, span) = line.split_once('\t').unwrap();
        (u128::from_str_radix(trace, 16).unwrap(), u64::from_str_radix(span, 16).unwrap())
    };
    let stored: HashSet<_> = database.sql("SELECT TraceId, SpanId FROM otel_traces").lines().map(key).collect();
    let lost = workload.expected().keys().filter(|key| !stored.contains(key)).count();
    assert_eq!(lost, 0, "spans are missing from ClickHouse");
}
