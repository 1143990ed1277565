//! Both halves running, at a rate that all contenders sustain.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use spanferry_integration_tests::audit::{Key, key, spans};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::{RUNTIME, Request, client, eventually, generator, sleep};

use super::Bench;
use super::contender::Contender::{self, Collector, Defaults, Spanferry};
use super::figures::Figures;
use super::throughput::{LOST, audit, send_all};
use super::usage::Meter;
use super::workload::{self, Workload};

const SPANS_PER_SECOND: u32 = 10_000;

fn keys(body: &Bytes) -> Vec<Key> {
    spans(&Request::decode(workload::plain(body)).unwrap()).map(key).collect()
}

/// Sends each request when it is due, whatever became of the others. Returns when each was due and answered.
fn send_on_schedule(url: &str, workload: &Workload) -> Vec<(Instant, Instant)> {
    let mut next = Instant::now();
    let sends = workload.requests.iter().zip(&workload.item_counts).map(|(request, &spans)| {
        let (due, url, request) = (next, url.to_owned(), request.clone());
        next += Duration::from_secs(spans as u64) / SPANS_PER_SECOND;
        RUNTIME.spawn(async move {
            tokio::time::sleep_until(due.into()).await;
            assert!(client::export(&url, request).await.unwrap().is_acknowledgement());
            (due, Instant::now())
        })
    });
    sends.collect::<Vec<_>>().into_iter().map(|send| RUNTIME.block_on(send).unwrap()).collect()
}

fn measure(bench: &Bench, contender: Contender, workload: &Workload, figures: &mut Figures) {
    let (pipeline, backend) = (bench.topic(12), Backend::start());
    let arrived = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&arrived);
    backend.script(move |request| {
        log.lock().push((Instant::now(), request.body.clone()));
        Reply::Accept
    });
    let ((gateway, url), consumer) = (contender.gateway(&pipeline), contender.consumer(&pipeline, &backend.url()));
    send_all(&url, &[(); 24].map(|()| generator::request(100).encode_to_vec().into()));
    eventually("the pipeline is warm", || !arrived.lock().is_empty());
    sleep(0.7);

    let meters = [gateway.id(), consumer.id()].map(Meter::start);
    let times = send_on_schedule(&url, workload);
    let cpu_seconds: f64 = meters.iter().map(|meter| meter.read().cpu_seconds).sum();
    sleep(0.5);
    pipeline.await_commits();

    let (arrivals, bodies): (Vec<Instant>, Vec<Bytes>) = arrived.lock().drain(..).unzip();
    let lost = audit(contender, workload, &bodies);
    let each_span = |(body, at)| keys(body).into_iter().map(move |key| (key, at));
    let due: HashMap<Key, Instant> =
        workload.requests.iter().zip(times.iter().map(|(due, _)| *due)).flat_map(each_span).collect();
    let end_to_end = bodies.iter().zip(arrivals).flat_map(each_span).filter_map(|(key, at)| Some(at - *due.get(&key)?));
    let acknowledgements = times.iter().map(|(due, answered)| *answered - *due);
    for (what, mut latencies) in
        [("Acknowledgement", acknowledgements.collect::<Vec<_>>()), ("End to end", end_to_end.collect())]
    {
        latencies.sort_unstable();
        for percentile in [50, 99] {
            let latency = latencies[latencies.len() * percentile / 100];
            figures.add(contender.name(), &format!("{what} p{percentile}, ms"), latency.as_secs_f64() * 1e3);
        }
    }
    figures.add(contender.name(), "CPU, µs per span", cpu_seconds * 1e6 / workload.items() as f64);
    figures.add(contender.name(), LOST, lost);
    drop((gateway, consumer));
    pipeline.topic.delete();
}

pub fn run(bench: &Bench, workload: &Workload) {
    let mut figures = Figures::default();
    for contender in bench.turns(&[Spanferry, Collector, Defaults]) {
        measure(bench, contender, workload, &mut figures);
    }
    figures.print(&format!("At {SPANS_PER_SECOND} spans/s"));
}
