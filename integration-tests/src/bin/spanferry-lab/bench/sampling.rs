//! Tail sampling that keeps a tenth of a backlog, and the memory of a million open traces.

use std::time::{Duration, Instant};

use serde_json::json;
use spanferry_integration_tests::audit::{Audit, ItemSet};
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, Signal, collector, eventually, sleep};

use super::Bench;
use super::contender::{Contender, Half};
use super::figures::Figures;
use super::throughput::{CONSUMER_CPU, ingest};
use super::usage::{Meter, Usage};
use super::workload::{self, Workload};

const PEAK_MEMORY: &str = "Peak memory, MiB";
/// A contender has finished when the backend has had no request for this long.
const QUIET: Duration = Duration::from_secs(8);
const OPEN_TRACES: usize = 1_000_000;

/// The first policy matches nothing, but has every span's attributes looked at.
fn policies(wait: &str) -> serde_json::Value {
    let path = json!({"key": "url.path", "values": ["/healthz"]});
    let is_health_check = json!({"name": "path", "type": "string_attribute", "string_attribute": path});
    json!({"decision_wait": wait, "policies": [
        {"name": "health-checks", "type": "drop", "drop": {"drop_sub_policy": [is_health_check]}},
        {"name": "a-tenth", "type": "probabilistic", "probabilistic": {"sampling_percentage": 10}},
    ]})
}

pub fn run(bench: &Bench, workload: &Workload) {
    let mut pipeline = bench.topic(12);
    ingest(Contender::Spanferry, &pipeline, &workload.requests);
    let spans = workload.items() as f64;
    let mut figures = Figures::default();
    let mut first_kept: Option<ItemSet> = None;
    for contender in bench.turns(&[Contender::Spanferry, Contender::Collector]) {
        pipeline.new_group();
        let (usage, kept) = drain(contender, &pipeline);
        Audit::new(&kept, workload.expected(), &ItemSet::default()).assert_nothing_lost();
        let first = first_kept.get_or_insert_with(|| kept.clone());
        assert!(first.covers(&kept) && kept.covers(first), "{} and {} spans were kept", first.len(), kept.len());
        let column = if contender == Contender::Collector { "Collector" } else { contender.name() };
        figures.add(column, CONSUMER_CPU, usage.cpu_seconds * 1e6 / spans);
        figures.add(column, PEAK_MEMORY, usage.peak_mib);
        figures.add(column, "Spans kept, %", 100.0 * kept.len() as f64 / spans);
    }
    pipeline.topic.delete();
    figures.print("Tail sampling");
    open_traces(bench);
}

fn drain(contender: Contender, pipeline: &Pipeline) -> (Usage, ItemSet) {
    let backend = Backend::start();
    let consumer = start(contender, pipeline, &backend.url(), policies("30s"));
    let meter = Meter::start(consumer.id());
    while backend.arrivals().last().map(Instant::elapsed) < Some(QUIET) {
        assert!(meter.read().wall_seconds < 4.0 * PATIENCE.as_secs_f64(), "the consumer is stuck");
        sleep(0.2);
    }
    (meter.read(), workload::decode(Signal::Traces, &backend.take_bodies()))
}

fn start(contender: Contender, pipeline: &Pipeline, backend: &str, mut policies: serde_json::Value) -> Half {
    if contender == Contender::Spanferry {
        let file = pipeline.write_file("sampling.yaml", policies.to_string());
        return Half::Ours(pipeline.consumer(backend, &["--tail-sampling", &file]).into());
    }
    // With its default, it would drop most traces before their decision.
    policies["num_traces"] = OPEN_TRACES.into();
    let topic = &pipeline.topic;
    let queue =
        json!({"block_on_overflow": true, "queue_size": 100_000, "batch": {"min_size": 2000, "sizer": "items"}});
    let traces = json!({"receivers": ["kafka"], "processors": ["tail_sampling"], "exporters": ["otlp_http"]});
    let configuration = json!({
        "receivers": {"kafka": {
            "brokers": [topic.brokers], "traces": {"topics": [topic.name]},
            "group_id": pipeline.group(), "initial_offset": "earliest",
        }},
        "processors": {"tail_sampling": policies},
        "exporters": {"otlp_http": {"endpoint": backend, "compression": "none", "sending_queue": queue}},
        "service": {"pipelines": {"traces": traces}},
    });
    Half::Theirs(collector::configured(pipeline, configuration))
}

fn open_traces(bench: &Bench) {
    let mut figures = Figures::default();
    for (spans_per_trace, column) in [(1, "Of 1 span"), (4, "Of 4 spans")] {
        let mut pipeline = bench.topic(12);
        let workload = Workload::generated(OPEN_TRACES * spans_per_trace, spans_per_trace);
        ingest(Contender::Spanferry, &pipeline, &workload.requests);
        let file = pipeline.write_file("sampling.yaml", policies("5m").to_string());
        for _ in 0..bench.runs {
            pipeline.new_group();
            let consumer = pipeline.consumer("stdout", &["--tail-sampling", &file]);
            eventually("all are open", || consumer.metric("sampling_open_traces") >= OPEN_TRACES as f64);
            figures.add(column, PEAK_MEMORY, consumer.memory("VmHWM"));
        }
        pipeline.topic.delete();
    }
    figures.print("A million open traces");
}
