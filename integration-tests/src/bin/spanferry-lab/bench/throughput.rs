//! Ingesting a workload as fast as it goes, then draining it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rdkafka::Offset;
use spanferry_integration_tests::audit::{Audit, SpanSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, RUNTIME, client, eventually, sleep};
use spanferry_xtask::net::{free_port, loopback};

use super::contender::Contender::{self, Collector, Defaults, Floor, Spanferry};
use super::contender::Half;
use super::figures::Figures;
use super::usage::{Meter, Usage};
use super::workload::{self, Workload};
use super::{Bench, floor};

pub const GATEWAY_CPU: &str = "Gateway CPU, µs per span";
pub const CONSUMER_CPU: &str = "Consumer CPU, µs per span";
pub const LOST: &str = "Spans lost, %";
const SENDERS: usize = 32;

/// Sends every request until it is acknowledged.
pub fn send_all(url: &str, requests: &[Bytes]) {
    let next = AtomicUsize::new(0);
    let sender = || async {
        while let Some(request) = requests.get(next.fetch_add(1, Ordering::Relaxed)) {
            let started = Instant::now();
            loop {
                let answer = client::export(url, request.clone()).await.unwrap();
                if answer.is_acknowledgement() {
                    break;
                }
                assert!(answer.status == 503 && started.elapsed() < PATIENCE, "{answer:?}");
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
    };
    RUNTIME.block_on(futures_util::future::join_all((0..SENDERS).map(|_| sender())));
}

pub fn ingest(contender: Contender, pipeline: &Pipeline, requests: &[Bytes]) -> Usage {
    let (gateway, url) = contender.gateway(pipeline);
    let meter = Meter::start(gateway.id());
    send_all(&url, requests);
    let acknowledged = meter.read();
    match gateway {
        // It has only queued them so far.
        _ if contender == Defaults => {
            let mut ends = None;
            eventually("its queue is empty", || {
                sleep(0.3);
                let now = Some(pipeline.topic.watermarks(Offset::End));
                std::mem::replace(&mut ends, now.clone()) == now
            });
            Usage { wall_seconds: acknowledged.wall_seconds, ..meter.read() }
        }
        Half::Ours(node) => {
            assert_eq!(node.metric("spans_spooled_total"), 0.0, "Kafka was too slow for a fair run");
            acknowledged
        }
        Half::Theirs(_) => acknowledged,
    }
}

/// Runs a new consumer until the topic is committed and the backend is quiet. The wall time is from its first
/// request to its last, which leaves out starting and joining the group.
pub fn drain(contender: Contender, pipeline: &Pipeline, backend: &Backend, mut keep: impl FnMut(Vec<Bytes>)) -> Usage {
    let consumer = contender.consumer(pipeline, &backend.url());
    let meter = Meter::start(consumer.id());
    let ends = pipeline.topic.watermarks(Offset::End);
    loop {
        sleep(0.1);
        keep(backend.take_bodies());
        let quiet =
            backend.arrivals().last().map_or(Duration::from_secs_f64(meter.read().wall_seconds), Instant::elapsed);
        assert!(quiet < PATIENCE, "the consumer is stuck");
        if quiet > Duration::from_millis(500) && pipeline.topic.committed(pipeline.group()) == ends {
            keep(backend.take_bodies());
            let arrivals = backend.arrivals();
            return Usage { wall_seconds: (arrivals[arrivals.len() - 1] - arrivals[0]).as_secs_f64(), ..meter.read() };
        }
    }
}

/// Also returns the bytes that the backend got, and the percentage of spans that it did not.
fn drain_and_audit(
    contender: Contender,
    pipeline: &Pipeline,
    workload: &Workload,
    reply: Reply,
) -> (Usage, usize, f64) {
    let (backend, mut bodies) = (Backend::start(), Vec::new());
    backend.always(reply);
    let usage = drain(contender, pipeline, &backend, |more| bodies.extend(more));
    (usage, bodies.iter().map(Bytes::len).sum(), audit(contender, workload, &bodies))
}

/// The percentage of spans lost, which only the Collector's defaults may have.
pub fn audit(contender: Contender, workload: &Workload, bodies: &[Bytes]) -> f64 {
    let audit = Audit::new(workload.expected(), &workload::decode(bodies), &SpanSet::default());
    if contender != Defaults {
        audit.assert_nothing_lost();
    }
    100.0 * audit.lost as f64 / audit.acknowledged as f64
}

fn bytes_in_kafka(bench: &Bench, pipeline: &Pipeline) -> u64 {
    let partitions = pipeline.topic.leaders().into_keys();
    let folders =
        partitions.map(|partition| bench.data.path().join(format!("kafka-0.data/{}-{partition}", pipeline.topic.name)));
    let files = folders.flat_map(|folder| std::fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|kind| kind == "log"))
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

pub fn measure(bench: &Bench, contender: Contender, workload: &Workload, figures: &mut Figures) {
    let (pipeline, spans) = (bench.topic(12), workload.spans() as f64);
    let (gateway, consumer, delivery) = if contender == Floor {
        let (producer, consumer) = floor::run(&pipeline.topic, workload);
        (producer, consumer, None)
    } else {
        let gateway = ingest(contender, &pipeline, &workload.requests);
        let (consumer, bytes, lost) = drain_and_audit(contender, &pipeline, workload, Reply::Accept);
        (gateway, consumer, Some((bytes, lost)))
    };
    let [ingest, drain] = [&gateway, &consumer]
        .map(|usage| format!("{:.2} µs, {:.0} MiB", usage.cpu_seconds * 1e6 / spans, usage.peak_mib));
    eprintln!("{}: gateway {ingest}; consumer {drain}", contender.name());
    let mut add = |row, value| figures.add(contender.name(), row, value);
    add("**CPU, µs per span**", (gateway.cpu_seconds + consumer.cpu_seconds) * 1e6 / spans);
    add(GATEWAY_CPU, gateway.cpu_seconds * 1e6 / spans);
    add(CONSUMER_CPU, consumer.cpu_seconds * 1e6 / spans);
    add("Ingest, thousand spans/s", spans / gateway.wall_seconds / 1e3);
    add("Drain, thousand spans/s", spans / consumer.wall_seconds / 1e3);
    add("Bytes per span in Kafka", bytes_in_kafka(bench, &pipeline) as f64 / spans);
    if let Some((bytes, lost)) = delivery {
        add("Bytes per span to the backend", bytes as f64 / spans);
        add("Gateway peak memory, MiB", gateway.peak_mib);
        add("Consumer peak memory, MiB", consumer.peak_mib);
        add(LOST, lost);
    }
    pipeline.topic.delete();
}

pub fn run(bench: &Bench, workload: &Workload) -> Figures {
    let mut figures = Figures::default();
    for contender in bench.turns(&[Spanferry, Collector, Defaults, Floor]) {
        measure(bench, contender, workload, &mut figures);
    }
    figures.print(&workload.describe());
    figures
}

pub fn slow_backend(bench: &Bench, workload: &Workload, delay: Duration) {
    let mut figures = Figures::default();
    for (partitions, row) in [(1, "1 partition"), (12, "12 partitions")] {
        let mut pipeline = bench.topic(partitions);
        ingest(Spanferry, &pipeline, &workload.requests);
        for contender in bench.turns(&[Spanferry, Collector]) {
            pipeline.new_group();
            let (usage, ..) = drain_and_audit(contender, &pipeline, workload, Reply::AcceptAfter(delay));
            figures.add(contender.name(), row, workload.spans() as f64 / usage.wall_seconds / 1e3);
        }
        pipeline.topic.delete();
    }
    figures.print(&format!("Drain at {delay:?} per request, thousand spans/s"));
}

pub fn spool(bench: &Bench, workload: &Workload) {
    let (mut figures, spans) = (Figures::default(), workload.spans() as f64);
    for run in 0..bench.runs {
        let (normal, spooled) = (bench.topic(12), bench.topic(12));
        let up = ingest(Spanferry, &normal, &workload.requests);
        let gateway = spooled.launch_gateway(&["--brokers", &loopback(free_port())]);
        gateway.await_log("cannot write to Kafka");
        let meter = Meter::start(gateway.id());
        send_all(&gateway.url(), &workload.requests);
        for (column, usage) in [("Kafka up", up), ("Kafka down", meter.read())] {
            figures.add(column, "Ingest, thousand spans/s", spans / usage.wall_seconds / 1e3);
            figures.add(column, GATEWAY_CPU, usage.cpu_seconds * 1e6 / spans);
        }
        figures.add("Kafka down", "Bytes per span on disk", gateway.metric("spool_bytes") / spans);
        drop(gateway);
        if run == 0 {
            let gateway = spooled.gateway(&[]);
            eventually("the spool is drained", || gateway.metric("spool_bytes") == 0.0);
            drain_and_audit(Spanferry, &spooled, workload, Reply::Accept);
        }
        [normal, spooled].iter().for_each(|pipeline| pipeline.topic.delete());
    }
    figures.print("Spooling");
}
