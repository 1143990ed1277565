//! Searching ten million spans in ClickHouse.

use std::time::Instant;

use spanferry_integration_tests::clickhouse::{self, Database};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, Signal, client};
use spanferry_schema::{Merger, Storer};

use super::figures::Figures;
use super::workload::Workload;

const SPANS: usize = 10_000_000;
const COPIES_AT_ONCE: usize = 8;
const LOOKUPS: usize = 40;

/// Stores the workload, and has ClickHouse copy it further and further into the past, with fresh trace IDs.
pub fn run(workload: &Workload, runs: u16) {
    let (server, _data) = clickhouse::start();
    let database = Database::on(&server);
    let mut merger = Merger::new(Signal::Traces);
    workload.requests.iter().for_each(|request| _ = merger.push(request).unwrap());
    RUNTIME.block_on(database.store().store(merger.finish())).unwrap();
    database.sql("CREATE TABLE original ENGINE = Memory AS SELECT * FROM otel_traces");
    let copies = SPANS.div_ceil(workload.items());
    for first in (1..copies).step_by(COPIES_AT_ONCE) {
        let fresh = "lower(hex(sipHash128(TraceId, number))) AS TraceId, Timestamp - number * 300 AS Timestamp";
        let numbers = format!("numbers({first}, {})", COPIES_AT_ONCE.min(copies - first));
        database
            .sql(&format!("INSERT INTO otel_traces SELECT original.* REPLACE ({fresh}) FROM original, {numbers} n"));
    }
    // As on a server that has caught up with its merges.
    while database.sql("SELECT count() FROM system.merges") != "0" {
        spanferry_integration_tests::sleep(0.5);
    }

    let pipeline = Pipeline::local();
    let viewer = pipeline.launch(pipeline.command(&["serve", "--backend", &database.url_for("reader")]));
    let lines = |sql: &str| Vec::from_iter(database.sql(sql).lines().map(String::from));
    let traces = lines(&format!("SELECT TraceId FROM otel_traces_trace_id_ts ORDER BY rand() LIMIT {LOOKUPS}"));
    let services = lines("SELECT DISTINCT ServiceName FROM original");
    let mut figures = Figures::default();
    for _ in 0..runs {
        for (row, path, names) in [
            ("A trace, from the API", "/api/traces/", &traces),
            ("A service's latest 20, in the viewer", "/traces?service=", &services),
            ("The same with all their spans, from the API", "/api/traces?start=1&limit=20&service=", &services),
        ] {
            let mut millis = Vec::from_iter(names.iter().map(|name| time(&viewer.admin_url(&format!("{path}{name}")))));
            millis.sort_by(f64::total_cmp);
            figures.add("Median, ms", row, millis[millis.len() / 2]);
            figures.add("Slowest, ms", row, millis[millis.len() - 1]);
        }
    }
    figures.print(&format!("{} spans in ClickHouse", database.count("otel_traces")));
}

fn time(url: &str) -> f64 {
    let started = Instant::now();
    let answer = client::get(url).unwrap();
    let millis = started.elapsed().as_secs_f64() * 1000.0;
    let has_result = ["\"spanID\"", "href=\"trace?"].iter().any(|sign| answer.text().contains(sign));
    assert!(answer.status == 200 && has_result, "{url}: {answer:?}");
    millis
}
