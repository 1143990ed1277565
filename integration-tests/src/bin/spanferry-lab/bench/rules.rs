//! What rules that match nothing cost the gateway.

use std::time::Instant;

use spanferry_integration_tests::fixture;
use spanferry_schema::Batch;
use spanferry_tracer::storers::Rules;

use super::Bench;
use super::figures::Figures;
use super::throughput::{GATEWAY_CPU, send_all};
use super::usage::Meter;
use super::workload::Workload;

const HASH_KEY: &str = "a key for the benchmark only";
const WITHOUT: &str = "No rules";
const WITH: &str = "Rules that match nothing";

pub fn run(bench: &Bench, workload: &Workload) {
    let file = fixture("rules-unmatched.toml");
    let rules = Rules::parse(&std::fs::read_to_string(&file).unwrap(), Some(HASH_KEY)).unwrap();
    let flags = ["--rules", &file, "--hash-key", HASH_KEY];
    let spans = workload.items() as f64;
    let mut figures = Figures::default();
    for _ in 0..bench.runs {
        let alone = seconds_in_rules(&rules, workload);
        for (column, flags) in [(WITHOUT, &[][..]), (WITH, &flags)] {
            figures.add(column, GATEWAY_CPU, gateway_cpu_seconds(bench, workload, flags) * 1e6 / spans);
        }
        figures.add(WITH, "The rules alone, µs per span", alone * 1e6 / spans);
    }
    figures.print("Rules");
    if let [Some(without), Some(with)] = [WITHOUT, WITH].map(|column| figures.median(column, GATEWAY_CPU)) {
        println!("\nThe rules add {:.1}% to the gateway's CPU.", 100.0 * (with / without - 1.0));
    }
}

fn gateway_cpu_seconds(bench: &Bench, workload: &Workload, flags: &[&str]) -> f64 {
    let pipeline = bench.topic(12);
    let gateway = pipeline.gateway(flags);
    let meter = Meter::start(gateway.id());
    send_all(&gateway.url(), &workload.requests);
    let usage = meter.read();
    assert_eq!(gateway.metric("spans_spooled_total"), 0.0, "Kafka was too slow for a fair run");
    assert_eq!(gateway.metric("spans_accepted_total"), workload.items() as f64);
    drop(gateway);
    pipeline.topic.delete();
    usage.cpu_seconds
}

/// In this process, which also proves that nothing matches.
fn seconds_in_rules(rules: &Rules, workload: &Workload) -> f64 {
    let mut seconds = 0.0;
    for request in &workload.requests {
        let batch = Batch::parse(request.clone()).unwrap().batch;
        let started = Instant::now();
        let applied = rules.apply(batch.clone()).unwrap();
        seconds += started.elapsed().as_secs_f64();
        assert_eq!(applied.batch.otlp().as_ptr(), batch.otlp().as_ptr(), "a rule matches the workload");
    }
    seconds
}
