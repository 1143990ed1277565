//! Ingesting a workload as fast as it goes, then draining it.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rdkafka::Offset;
use spanferry_integration_tests::audit::{Audit, SpanSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::topic::Topic;
use spanferry_integration_tests::{PATIENCE, RUNTIME, Signal, client, eventually, sleep};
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
    send_in_runs(url, requests, 1);
}

/// The same, where each run of `length` requests is sent in order.
fn send_in_runs(url: &str, requests: &[Bytes], length: usize) {
    let runs = Vec::from_iter(requests.chunks(length));
    let next = AtomicUsize::new(0);
    let sender = || async {
        while let Some(run) = runs.get(next.fetch_add(1, Ordering::Relaxed)) {
            for request in *run {
                send_until_acknowledged(url, request).await;
            }
        }
    };
    RUNTIME.block_on(futures_util::future::join_all((0..SENDERS).map(|_| sender())));
}

async fn send_until_acknowledged(url: &str, request: &Bytes) {
    let started = Instant::now();
    loop {
        let answer = client::export(url, request.clone()).await.unwrap();
        if answer.is_acknowledgement() {
            return;
        }
        assert!(answer.status == 503 && started.elapsed() < PATIENCE, "{answer:?}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// The pipeline of a benchmark has one signal.
fn topic(pipeline: &Pipeline) -> Topic {
    pipeline.topic_of(pipeline.signals()[0])
}

pub fn ingest(contender: Contender, pipeline: &Pipeline, requests: &[Bytes]) -> Usage {
    ingest_in_runs(contender, pipeline, requests, 1)
}

fn ingest_in_runs(contender: Contender, pipeline: &Pipeline, requests: &[Bytes], length: usize) -> Usage {
    let (gateway, url) = contender.gateway(pipeline);
    let meter = Meter::start(gateway.id());
    send_in_runs(&url, requests, length);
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
            let spooled = node.metric_of(pipeline.signals()[0], "spans_spooled_total");
            assert_eq!(spooled, 0.0, "Kafka was too slow for a fair run");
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
    let ends = topic(pipeline).watermarks(Offset::End);
    loop {
        sleep(0.1);
        keep(backend.take_bodies());
        let quiet =
            backend.arrivals().last().map_or(Duration::from_secs_f64(meter.read().wall_seconds), Instant::elapsed);
        assert!(quiet < PATIENCE, "the consumer is stuck");
        if quiet > Duration::from_millis(500) && topic(pipeline).committed(pipeline.group()) == ends {
            keep(backend.take_bodies());
            let arrivals = backend.arrivals();
            return Usage { wall_seconds: (arrivals[arrivals.len() - 1] - arrivals[0]).as_secs_f64(), ..meter.read() };
        }
    }
}

/// Also returns the bytes that the backend got, and the percentage of items that it did not.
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

/// The percentage of items lost, which only the Collector's defaults may have.
pub fn audit(contender: Contender, workload: &Workload, bodies: &[Bytes]) -> f64 {
    let audit = Audit::new(workload.expected(), &workload::decode(workload.signal, bodies), &SpanSet::default());
    if contender != Defaults {
        audit.assert_nothing_lost();
    }
    100.0 * audit.lost as f64 / audit.acknowledged as f64
}

fn bytes_in_kafka(bench: &Bench, topic: &Topic) -> u64 {
    let partitions = topic.leaders().into_keys();
    let folders =
        partitions.map(|partition| bench.data.path().join(format!("kafka-0.data/{}-{partition}", topic.name)));
    let files = folders.flat_map(|folder| std::fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|kind| kind == "log"))
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

pub fn total_cpu_row(signal: Signal) -> String {
    format!("**CPU, µs per {}**", signal.item())
}

pub fn measure(bench: &Bench, contender: Contender, workload: &Workload, figures: &mut Figures) {
    let pipeline = bench.topic_for(workload.signal, 12);
    let count = workload.items() as f64;
    let (gateway, consumer, delivery) = if contender == Floor {
        let (producer, consumer) = floor::run(&pipeline.topic, workload);
        (producer, consumer, None)
    } else {
        let gateway = ingest_in_runs(contender, &pipeline, &workload.requests, workload.requests_per_sender);
        let (consumer, bytes, lost) = drain_and_audit(contender, &pipeline, workload, Reply::Accept);
        (gateway, consumer, Some((bytes, lost)))
    };
    let [ingest, drain] = [&gateway, &consumer]
        .map(|usage| format!("{:.2} µs, {:.0} MiB", usage.cpu_seconds * 1e6 / count, usage.peak_mib));
    eprintln!("{}: gateway {ingest}; consumer {drain}", contender.name());
    let item = workload.signal.item();
    let items = workload.signal.items();
    let mut add = |row: &str, value| figures.add(contender.name(), row, value);
    add(&total_cpu_row(workload.signal), (gateway.cpu_seconds + consumer.cpu_seconds) * 1e6 / count);
    add(&GATEWAY_CPU.replace("span", item), gateway.cpu_seconds * 1e6 / count);
    add(&CONSUMER_CPU.replace("span", item), consumer.cpu_seconds * 1e6 / count);
    add(&format!("Ingest, thousand {items}/s"), count / gateway.wall_seconds / 1e3);
    add(&format!("Drain, thousand {items}/s"), count / consumer.wall_seconds / 1e3);
    add(&format!("Bytes per {item} in Kafka"), bytes_in_kafka(bench, &topic(&pipeline)) as f64 / count);
    if let Some((bytes, lost)) = delivery {
        add(&format!("Bytes per {item} to the backend"), bytes as f64 / count);
        add("Gateway peak memory, MiB", gateway.peak_mib);
        add("Consumer peak memory, MiB", consumer.peak_mib);
        add(if workload.signal == Signal::Traces { LOST } else { "Lost, %" }, lost);
    }
    topic(&pipeline).delete();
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
            figures.add(contender.name(), row, workload.items() as f64 / usage.wall_seconds / 1e3);
        }
        pipeline.topic.delete();
    }
    figures.print(&format!("Drain at {delay:?} per request, thousand spans/s"));
}

pub fn spool(bench: &Bench, workload: &Workload) {
    let (mut figures, spans) = (Figures::default(), workload.items() as f64);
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
