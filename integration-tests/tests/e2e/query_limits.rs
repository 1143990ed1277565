//! Queries are bounded in number, memory and time, whatever their clients do.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::LazyLock;

use opentelemetry_proto::tonic::trace::v1::Span;
use spanferry_integration_tests::generator::text;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{client, eventually};
use spanferry_store::Store;

use crate::store::{of, put, span};

const SPANS: usize = 300;
const SPAN_BYTES: usize = 100_000;
const LARGE: &str = "/api/traces/abc";

static PADDING: LazyLock<String> = LazyLock::new(|| "x".repeat(SPAN_BYTES));

/// Its store has a trace whose answer is far larger than a socket's buffers.
fn serving(flags: &[&str]) -> (Node, Pipeline) {
    let pipeline = Pipeline::local();
    let store = Store::sqlite(pipeline.path("spans.db")).unwrap();
    let padded = |id| Span { attributes: vec![text("padding", &*PADDING)], ..span(0xabc, id, 0, "large", 1) };
    put(&store, &of("web", (1..=SPANS as u64).map(padded).collect()));
    let backend = format!("sqlite:{}", pipeline.path("spans.db"));
    (pipeline.launch(pipeline.command(&[&["serve", "--backend", &backend], flags].concat())), pipeline)
}

/// A client that reads the start of its answer and no more.
fn stalled(node: &Node, path: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", node.admin)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 200");
    stream
}

fn refused(node: &Node, reason: &str) -> f64 {
    node.metric(&format!("admin_queries_refused_total{{reason=\"{reason}\"}}"))
}

fn assert_broken_off(mut stream: TcpStream) {
    let mut rest = Vec::new();
    let _ = stream.read_to_end(&mut rest);
    assert!(rest.len() < SPANS * SPAN_BYTES && !rest.ends_with(b"\r\n0\r\n\r\n"), "the answer looks whole");
}

#[test]
fn the_api_and_the_viewer_share_one_limit_and_a_client_that_goes_frees_its_place() {
    let (node, _pipeline) = serving(&["--max-queries", "2"]);
    let clients = [LARGE, "/api/v3/traces/abc"].map(|path| stalled(&node, path));
    std::thread::scope(|scope| {
        for path in ["/api/services", "/api/v3/services", "/traces", "/trace?id=abc"] {
            let url = node.admin_url(path);
            scope.spawn(move || {
                let answer = client::get(&url).unwrap();
                assert!(answer.status == 503 && answer.text().contains("--max-queries"), "{answer:?}");
                assert_eq!(answer.headers["retry-after"], "1");
            });
        }
    });
    assert_eq!((refused(&node, "too_many"), node.metric("admin_queries_running")), (4.0, 2.0));
    assert_eq!(node.get("/healthz").status, 200);

    drop(clients);
    eventually("the places are free", || node.metric("admin_queries_running") == 0.0);
    assert_eq!(refused(&node, "slow_client") + refused(&node, "timeout"), 0.0);
    assert_eq!(node.get("/api/services").status, 200);
}

#[test]
fn an_answer_may_be_larger_than_the_memory_of_queries_but_a_waterfall_may_not() {
    let (node, _pipeline) = serving(&["--query-memory", "8MiB"]);
    let answer = node.get(LARGE).json();
    let spans = answer["data"][0]["spans"].as_array().unwrap();
    let starts = spans.iter().map(|span| span["startTime"].as_u64().unwrap() / 1_000_000);
    assert!(starts.eq(1..=SPANS as u64));
    assert!(spans.iter().all(|span| span["tags"][0]["value"] == *PADDING));
    assert!(node.get("/traces").text().contains(&format!("<td>{SPANS}</td>")));

    let page = node.get("/trace?id=abc");
    assert!(page.status == 507 && page.text().contains("--query-memory"), "{page:?}");
    let _client = stalled(&node, LARGE);
    let second = node.get("/api/services");
    assert!(second.status == 503 && second.text().contains("--query-memory"), "{second:?}");
    assert_eq!(refused(&node, "memory"), 2.0);
}

#[test]
fn a_query_that_runs_out_of_time_frees_its_place_and_its_answer_is_seen_to_be_broken() {
    let (node, _pipeline) = serving(&["--max-queries", "1", "--query-timeout", "2s"]);
    let client = stalled(&node, LARGE);
    eventually("the query ends", || refused(&node, "timeout") == 1.0);
    assert_eq!(node.get("/api/services").status, 200);
    assert_broken_off(client);
}

#[cfg(feature = "soak")]
#[test]
fn soak_a_client_that_stops_reading_loses_its_place_long_before_the_timeout() {
    let (node, _pipeline) = serving(&["--max-queries", "1", "--query-timeout", "1h"]);
    let client = stalled(&node, LARGE);
    eventually("the query ends", || refused(&node, "slow_client") == 1.0);
    assert_eq!(node.get("/api/services").status, 200);
    assert_broken_off(client);
}

#[cfg(feature = "soak")]
#[test]
fn soak_a_trace_of_more_than_100000_spans_is_counted_whole_and_says_that_it_is_cut() {
    let (node, pipeline) = serving(&[]);
    let spans = (1..=100_001).map(|id| span(0xdef, id, id / 2, "step", 1));
    put(&Store::sqlite(pipeline.path("spans.db")).unwrap(), &of("batch", spans.collect()));
    let list = node.get("/traces").text();
    assert!(list.contains("<td>100001</td>") && list.contains("too large to show whole"), "{list}");
    for (path, per_span, warning) in [
        ("/trace?id=def", "<summary>", "too large to show whole"),
        ("/api/traces/def", "\"operationName\"", "more spans than are shown"),
        ("/api/v3/traces/def", "\"spanId\"", "more spans than are shown"),
    ] {
        let text = node.get(path).text();
        assert_eq!((text.matches(per_span).count(), text.matches(warning).count()), (100_000, 1), "{path}");
    }
}
