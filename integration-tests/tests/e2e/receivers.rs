//! What the Jaeger, Zipkin and browser receivers answer, and what UDP loses.

use std::net::{TcpStream, UdpSocket};

use axum::Router;
use axum::response::Html;
use axum::routing::get;
use spanferry_integration_tests::audit::spans;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, JSON};
use spanferry_integration_tests::legacy::{self, sample};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, browser, eventually, generator};
use spanferry_xtask::net::{free_port, loopback};

const THRIFT: (&str, &str) = ("content-type", "application/x-thrift");

#[test]
fn one_switch_opens_the_usual_ports() {
    // A loopback address of its own, on which those ports are free.
    let host = format!("127.7.{}.{}", fastrand::u8(..), fastrand::u8(1..255));
    let (pipeline, backend, otlp) = (Pipeline::local(), Backend::start(), format!("{host}:4318"));
    let mut node = pipeline.run_all(&["--otlp-http", &otlp, "--backend", &backend.url()]);
    assert!(TcpStream::connect(format!("{host}:9411")).is_err());
    node.stop();

    let _node = pipeline.run_all(&["--otlp-http", &otlp, "--backend", &backend.url(), "--all-receivers"]);
    for (port, name) in [(6831, "jaeger-compact.bin"), (6832, "jaeger-binary.bin"), (5775, "zipkin-udp.bin")] {
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&sample(name), (&*host, port)).unwrap();
    }
    assert_eq!(
        client::post(
            &format!("http://{host}:14268/api/traces?format=jaeger.thrift"),
            &[THRIFT],
            sample("jaeger-http.bin")
        )
        .status,
        202
    );
    let gzip = [("content-encoding", "gzip")];
    assert_eq!(
        client::post(&format!("http://{host}:9411/api/v2/spans"), &gzip, client::gzip(&sample("zipkin-v2.json")))
            .status,
        202
    );
    assert_eq!(
        client::get(&format!("http://{host}:5778/sampling?service=a")).unwrap().json()["probabilisticSampling"]["samplingRate"],
        1.0
    );
    assert!(TcpStream::connect(format!("{host}:14250")).is_ok());
    assert_eq!(backend.take_requests(13).iter().flat_map(spans).filter(|span| span.name == "größe").count(), 5);

    let refusal = pipeline.run(&["run", "--otlp-http", &otlp, "--all-receivers", "--auth-token", "only-for-tests"]);
    assert!(refusal.errors.contains("UDP has neither tokens nor TLS"), "{refusal:?}");
}

#[test]
fn nothing_is_acknowledged_that_was_not_stored() {
    let pipeline = Pipeline::on(&loopback(free_port()));
    let (gateway, ports) = legacy::gateway(&pipeline, &["--spool-dir", "off", "--kafka-timeout", "200ms"]);
    let zipkin = |ports: &legacy::Ports, headers: &[(&str, &str)], body: &[u8]| {
        client::post(&ports.url("zipkin-http", "/api/v2/spans"), headers, body.to_vec())
    };
    assert_eq!(zipkin(&ports, &[JSON], &sample("zipkin-v2.json")).status, 503);
    assert_eq!(
        client::post(&ports.url("jaeger-http", "/api/traces"), &[THRIFT], sample("jaeger-http.bin")).status,
        503
    );
    let span = [&b"\x0a\x1e\x0a\x1c\x0a\x10"[..], &[1; 16], b"\x12\x08", &[2; 8]].concat();
    assert_eq!(ports.grpc("CollectorService/PostSpans", &[], &span).grpc_status().code(), tonic::Code::Unavailable);
    ports.datagram("jaeger-compact", &sample("jaeger-compact.bin"));
    eventually("the loss is counted", || gateway.metric("udp_packets_dropped_total{reason=\"unavailable\"}") == 1.0);

    let (pipeline, backend, token) = (Pipeline::local(), Backend::start(), ("authorization", "Bearer only-for-tests"));
    let (_node, ports) = legacy::gateway(&pipeline, &["--backend", &backend.url(), "--auth-token", "only-for-tests"]);
    assert_eq!(zipkin(&ports, &[], b"[]").status, 401);
    assert_eq!(ports.grpc("CollectorService/PostSpans", &[], &span).grpc_status().code(), tonic::Code::Unauthenticated);
    assert_eq!(
        [&b""[..], b"[]", b"{}", b"[{", br#"{"resourceSpans": []}"#].map(|body| zipkin(&ports, &[token], body).status),
        [202, 202, 400, 400, 400]
    );
    let partly =
        zipkin(&ports, &[token], br#"[{"traceId": "a", "id": "b", "name": "good"}, {"traceId": "a", "name": "bad"}]"#);
    assert!(partly.status == 400 && partly.text().contains("refused 1 of the spans"), "{partly:?}");
    assert_eq!(spans(&backend.take_requests(1)[0]).next().unwrap().name, "good");
}

#[test]
fn every_datagram_is_delivered_or_counted_as_dropped() {
    let (pipeline, backend) = (Pipeline::local(), Backend::start());
    let (mut node, ports) = legacy::gateway(&pipeline, &["--backend", &backend.url(), "--sample-ratio", "1"]);
    let dropped = |node: &spanferry_integration_tests::pipeline::Node, reason| {
        node.metric(&format!("udp_packets_dropped_total{{reason=\"{reason}\"}}")) as usize
    };
    ports.datagram("jaeger-compact", &sample("jaeger-compact.bin")[..100]);
    eventually("the damaged one is counted", || dropped(&node, "malformed") == 1);

    // 42 MB, which is more than the socket can hold while the process is frozen.
    let batch = String::from_utf8(sample("jaeger-batch.json")).unwrap().replace("checkout-7", &"x".repeat(60_000));
    let datagram = legacy::filter(&mut legacy::go("encode", "jaeger-compact"), batch.as_bytes());
    node.signal("STOP").unwrap();
    (0..700).for_each(|_| ports.datagram("jaeger-compact", &datagram));
    node.signal("CONT").unwrap();
    eventually("the overflow is counted", || dropped(&node, "socket_full") > 0);
    let expected = 3 * (700 - dropped(&node, "socket_full"));
    assert_eq!(backend.take_requests(expected).iter().flat_map(spans).count(), expected);
    assert!(browser::load(&node.admin_url("/?paused"), "dropped-packets").contains("<td>socket_full</td>"));
}

#[test]
fn a_browser_sends_only_from_a_listed_origin() {
    let (pipeline, backend, origins) = (Pipeline::local(), Backend::start(), [(); 2].map(|()| loopback(free_port())));
    let node = pipeline.run_all(&["--backend", &backend.url(), "--cors-origin", &format!("http://{}", origins[1])]);
    let [unlisted, listed] = origins.map(|origin| {
        let page = format!(
            "<body><script>const post = new XMLHttpRequest(); post.open('POST', '{}', false); post.withCredentials = true;
             post.setRequestHeader('content-type', 'application/json');
             try {{ post.send(JSON.stringify({})) }} finally {{ document.body.textContent = 'status ' + post.status }}</script>",
            node.url(),
            serde_json::to_string(&generator::named(&origin)).unwrap()
        );
        let listener = RUNTIME.block_on(tokio::net::TcpListener::bind(&origin)).unwrap();
        let server = RUNTIME.spawn(axum::serve(listener, Router::new().route("/", get(Html(page)))).into_future());
        let shown = browser::load(&format!("http://{origin}/"), "cors");
        server.abort();
        (origin, shown)
    });
    assert!(unlisted.1.contains("<body>status 0") && listed.1.contains("<body>status 200"), "{unlisted:?} {listed:?}");
    assert_eq!(Vec::from_iter(backend.take_requests(1).iter().flat_map(spans).map(|span| &span.name)), [&listed.0]);
}
