//! What the operator sees of senders that are refused.

use std::io::{Read, Write};
use std::net::TcpStream;

use prost::Message;
use spanferry_integration_tests::audit::spans_mut;
use spanferry_integration_tests::client::{self, JSON, PROTOBUF};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{PATIENCE, RUNTIME, certificates, eventually, generator, legacy};
use spanferry_schema::grpc::EXPORT_PATH;
use spanferry_xtask::net::loopback;
use tonic::Code;

/// The counter stands at `count`, and just one line of the log tells of it, with the cause and the sender.
#[track_caller]
fn assert_reported(gateway: &Node, what: &str, reason: &str, count: u32, cause: &str) {
    let (metric, message) = match what {
        "spans" => ("spans_refused_total".to_owned(), "refused spans".to_owned()),
        _ => (format!("{what}s_refused_total"), format!("refused a {what}")),
    };
    assert_eq!(gateway.metric(&format!("{metric}{{reason={reason:?}}}")), f64::from(count), "{reason}");
    let log = gateway.log();
    let lines = Vec::from_iter(log.lines().filter(|line| line.contains(&format!("{message} reason={reason:?}"))));
    assert!(matches!(lines[..], [line] if line.contains(cause) && line.contains("peer=127.0.0.1:")), "{reason}: {log}");
}

fn preflight(url: &str) -> client::Response {
    let request = client::builder().build().unwrap().request(http::Method::OPTIONS, url);
    let headers = [("origin", "https://other.example"), ("access-control-request-method", "POST")];
    RUNTIME.block_on(client::send(request, &headers)).unwrap()
}

#[test]
fn each_refused_request_is_counted_and_its_cause_logged_once() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--auth-token", "only-for-tests", "--max-request-size", "10KB"]);
    let token = ("authorization", "Bearer only-for-tests");
    let url = |path: &str| format!("http://{}{path}", loopback(gateway.http));
    let good = generator::request(4).encode_to_vec();
    let mut invalid = generator::named("forged\n WARN line");
    spans_mut(&mut invalid).for_each(|span| span.span_id.clear());
    for _ in 0..3 {
        let post = |path, headers: &[_], body: &[u8]| client::post(&url(path), headers, body.to_vec()).status;
        assert_eq!(post("/v1/traces", &[PROTOBUF, ("authorization", "Bearer wrong-secret")], &good), 401);
        assert_eq!(post("/v1/traces", &[JSON, token], b"[]"), 400);
        assert_eq!(post("/v1/traces", &[("content-type", "text/csv"), token], &good), 415);
        assert_eq!(post(EXPORT_PATH, &[PROTOBUF, token], &good), 415);
        assert_eq!(post("/v1/traces", &[PROTOBUF, token], &good.repeat(20)), 413);
        assert_eq!(post("/v1/traces", &[PROTOBUF, token], &invalid.encode_to_vec()), 200);
        assert_eq!(post("/otlp/4f7a-secret/v1/traces?key=query-secret", &[PROTOBUF, token], &good), 404);
        assert_eq!(post("/v1/metrics", &[PROTOBUF, token], b""), 404);
        assert_eq!(client::get(&url("/v1/traces")).unwrap().status, 405);
        assert_eq!(preflight(&url("/v1/traces")).status, 405);
        let jaegers = client::grpc_call(client::builder(), &url("/jaeger.api_v2.CollectorService/PostSpans"), &[], b"");
        assert_eq!(jaegers.unwrap().grpc_status().code(), Code::Unimplemented);
    }
    assert_reported(&gateway, "request", "unauthenticated", 3, "a valid bearer token is required");
    assert_reported(&gateway, "request", "malformed", 3, "expected an object with `resourceSpans`");
    assert_reported(&gateway, "request", "unsupported", 6, "the content type `text/csv`");
    assert_reported(&gateway, "request", "too_large", 3, "exceeds 10000 bytes");
    assert_reported(&gateway, "request", "misdirected", 6, "not POST /otlp/***/v1/traces");
    assert_reported(&gateway, "request", "not_traces", 6, "metrics are turned off here");
    assert_reported(&gateway, "request", "origin", 3, "https://other.example may not send");
    assert_reported(&gateway, "spans", "invalid", 3, "`spanId` is missing");
    assert!(!gateway.log().contains("-secret") && !gateway.log().contains("\n WARN line"));
    assert!(pipeline.topic.records().is_empty());
}

#[test]
fn otlp_at_another_formats_port_and_a_page_of_another_origin_are_reported() {
    let pipeline = Pipeline::shared();
    let (gateway, ports) = legacy::gateway(&pipeline, &["--cors-origin", "https://shop.example"]);
    for flag in ["zipkin-http", "jaeger-http", "jaeger-grpc"] {
        assert_eq!(client::post(&ports.url(flag, "/v1/traces"), &[PROTOBUF], "").status, 404);
        let answer = client::grpc(client::builder(), &ports.url(flag, ""), &[], b"").unwrap();
        assert_eq!(answer.grpc_status().code(), Code::Unimplemented);
    }
    assert!(!preflight(&gateway.url()).headers.contains_key("access-control-allow-origin"));
    assert_reported(&gateway, "request", "misdirected", 6, "this port takes Zipkin spans");
    assert_reported(&gateway, "request", "origin", 1, "https://other.example may not send");
}

/// Sends the bytes, and waits until the gateway closes the connection.
fn speak(port: u16, bytes: &[u8]) {
    let mut stream = TcpStream::connect(loopback(port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes).unwrap();
    // A reset is a way of closing too.
    let _ = stream.read_to_end(&mut Vec::new());
}

#[test]
fn a_connection_that_speaks_the_wrong_protocol_is_counted_and_logged() {
    let pipeline = Pipeline::shared();
    let (gateway, ports) = legacy::gateway(&pipeline, &["--read-timeout", "1s"]);
    let port = |flag| ports.address(flag).rsplit(':').next().unwrap().parse().unwrap();
    let refused = || gateway.metric("connections_refused_total");
    drop(TcpStream::connect(loopback(gateway.http)).unwrap());
    speak(gateway.http, b"");
    assert_eq!(refused(), 0.0);

    for _ in 0..3 {
        assert!(RUNTIME.block_on(client::export(&gateway.url().replace("http", "https"), "".into())).is_err());
    }
    assert_reported(&gateway, "connection", "protocol", 3, "the sender speaks TLS, and this port does not");

    speak(gateway.grpc, &legacy::sample("jaeger-binary.bin"));
    gateway.await_log("it does not speak HTTP or gRPC");
    speak(port("zipkin-http"), b"HELLO");
    gateway.await_log("it sent no whole HTTP request in time");
    speak(port("jaeger-grpc"), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\xff\xff\xff and no frame");
    eventually("all are counted", || refused() == 6.0);

    let [certificate, key] = ["server.pem", "server.key"].map(certificates::path);
    let secured = pipeline.launch_gateway(&["--tls-cert", &certificate, "--tls-key", &key, "--spool-dir", "off"]);
    assert!(RUNTIME.block_on(client::export(&secured.url(), "".into())).is_err());
    assert_reported(&secured, "connection", "tls", 1, "use https:// in its endpoint");
}
