//! What large searches and large traces cost `spanferry run` on SQLite.

use std::time::Instant;

use bytes::Bytes;
use prost::Message;
use spanferry_integration_tests::generator::Generator;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{audit, client, sleep};

use super::figures::Figures;
use super::throughput::send_all;
use super::workload::Workload;

const LIMIT: usize = 1500;
const LARGE_SPANS: usize = 120_000;
const LARGE_ID: u128 = 0xabc;
const PERIOD: &str = "query.startTimeMin=1970-01-01T00:00:01Z&query.startTimeMax=2100-01-01T00:00:00Z";

pub fn run(workload: &Workload, runs: u16) {
    let pipeline = Pipeline::local();
    let mut node = pipeline.run_all(&[]);
    let mut figures = Figures::default();
    let mut measure = |node: &mut Node, name: &str, path: &str, clients: usize, expected: &str| {
        for _ in 0..runs {
            let cost = cost(node, path, clients, expected);
            figures.add("Time, ms", name, cost.millis);
            figures.add("Memory added, MiB", name, cost.added_mib);
            figures.add("Answer, MiB", name, cost.answer_mib);
        }
    };

    store(&node, &workload.requests, workload.items());
    let service = service_with_the_most_spans(&node);
    let search = format!("/api/traces?service={service}&start=1000000&limit={LIMIT}");
    let v3 = format!("{PERIOD}&query.serviceName={service}&query.searchDepth={LIMIT}");
    let total = format!("\"total\":{LIMIT},");
    measure(&mut node, "1,500 traces", &search, 1, &total);
    measure(&mut node, "The same for 8 clients at once", &search, 8, &total);
    measure(&mut node, "1,500 traces from `/api/v3`", &format!("/api/v3/traces?{v3}"), 1, "spanId");
    measure(&mut node, "1,500 summaries", &format!("/api/v3/trace-summaries?{v3}"), 1, "spanCount");
    measure(&mut node, "The search page", "/traces", 1, "trace?id=");

    store(&node, &large_trace(), LARGE_SPANS);
    let count = format!("<td>{LARGE_SPANS}</td>");
    measure(&mut node, "The search page, once the newest trace has 120,000 spans", "/traces", 1, &count);
    measure(&mut node, "That trace from the API", &format!("/api/traces/{LARGE_ID:x}"), 1, "processID");
    measure(&mut node, "That trace in the viewer", &format!("/trace?id={LARGE_ID:x}"), 1, "</html>");
    for _ in 0..runs {
        node.get("/traces");
        let started = Instant::now();
        assert!(node.get("/traces").text().contains(&count));
        figures.add("Time, ms", "That search page a second time", started.elapsed().as_secs_f64() * 1000.0);
    }
    figures.print(&format!("Searching {} spans", workload.items()));
}

fn store(node: &Node, requests: &[Bytes], spans: usize) {
    let before = node.metric("spans_delivered_total");
    send_all(&node.url(), requests);
    while node.metric("spans_delivered_total") < before + spans as f64 {
        sleep(0.05);
    }
}

/// Of those that have enough traces, the one whose search gives the largest answer.
fn service_with_the_most_spans(node: &Node) -> String {
    let spans = |service: &str| {
        let path = format!("/api/v3/trace-summaries?{PERIOD}&query.serviceName={service}&query.searchDepth={LIMIT}");
        let answer = node.get(&path).json();
        let traces = answer["summaries"].as_array().unwrap();
        (traces.len(), traces.iter().map(|trace| trace["spanCount"].as_u64().unwrap()).sum::<u64>())
    };
    let services = node.get("/api/services").json();
    let names = services["data"].as_array().unwrap().iter().map(|name| name.as_str().unwrap());
    names.max_by_key(|name| spans(name)).unwrap().into()
}

fn large_trace() -> Vec<Bytes> {
    let mut generator = Generator::new(1, 500);
    let request = |_| {
        let mut request = generator.request(500);
        audit::spans_mut(&mut request).for_each(|span| span.trace_id = LARGE_ID.to_be_bytes().into());
        request.encode_to_vec().into()
    };
    (0..LARGE_SPANS / 500).map(request).collect()
}

struct Cost {
    millis: f64,
    added_mib: f64,
    answer_mib: f64,
}

/// In a new process, so that the query cannot use memory that something else has freed.
fn cost(node: &mut Node, path: &str, clients: usize, expected: &str) -> Cost {
    node.stop();
    node.restart();
    sleep(0.5);
    let url = node.admin_url(path);
    let before = node.memory("VmRSS");
    let started = Instant::now();
    let answers = std::thread::scope(|scope| {
        let asking = Vec::from_iter((0..clients).map(|_| scope.spawn(|| client::get(&url).unwrap())));
        Vec::from_iter(asking.into_iter().map(|client| client.join().unwrap()))
    });
    let millis = started.elapsed().as_secs_f64() * 1000.0;
    assert!(answers.iter().all(|answer| answer.status == 200 && answer.text().contains(expected)), "{path}");
    let answer_mib = answers[0].body.len() as f64 / f64::from(1 << 20);
    Cost { millis, added_mib: node.memory("VmHWM") - before, answer_mib }
}
