//! The `axum` layer and the `reqwest` middleware, over loopback.

use std::convert::Infallible;
use std::net::SocketAddr;

use axum::Router;
use axum::body::Body;
use axum::extract::Path;
use axum::routing::any;
use futures_util::{StreamExt, stream};
use http::{HeaderValue, Method, StatusCode};
use spanferry_tracer::otlp::trace::v1::Span;
use spanferry_tracer::otlp::trace::v1::span::SpanKind;
use spanferry_tracer::reqwest::ClientWithMiddleware;
use spanferry_tracer::{Decision, Sampler};

use crate::{builder, has_failed, record, text};

async fn serve() -> String {
    let chunks = || {
        stream::iter(["a", "b"]).then(|chunk| async move {
            tokio::task::yield_now().await;
            tracing::info_span!("chunk").in_scope(|| Ok::<_, Infallible>(chunk))
        })
    };
    let router = Router::new()
        .route("/status/{code}", any(async |Path(code)| StatusCode::from_u16(code).unwrap()))
        .route("/stream", any(async move || Body::from_stream(chunks())))
        .route("/healthz", any(async || tracing::info_span!("ping").in_scope(|| ())))
        .route("/hang", any(std::future::pending::<()>))
        .route("/panic", any(async || assert!(String::new().contains("a handler's bug"))))
        .layer(spanferry_tracer::axum::layer().skip(|request| request.uri.path() == "/healthz"));
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>()).into_future());
    address.to_string()
}

fn plain() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

fn traced() -> ClientWithMiddleware {
    spanferry_tracer::reqwest::client(plain())
}

fn of_kind(spans: &[Span], kind: SpanKind) -> Vec<&Span> {
    spans.iter().filter(|span| span.kind() == kind).collect()
}

#[test]
fn each_side_has_its_span_with_the_conventions_and_without_secrets() {
    let mut address = String::new();
    let spans = record(builder(), async |_| {
        address = serve().await;
        for path in ["status/200", "status/404", "status/503", "nowhere"] {
            traced().get(format!("http://user:hunter2@{address}/{path}?key=hunter2")).send().await.unwrap();
        }
    });
    let (clients, servers) = (of_kind(&spans, SpanKind::Client), of_kind(&spans, SpanKind::Server));
    assert!(
        clients
            .iter()
            .zip(&servers)
            .all(|(client, server)| (&client.trace_id, &client.span_id) == (&server.trace_id, &server.parent_span_id))
    );
    let outcomes = |spans: &[&Span]| {
        Vec::from_iter(
            spans
                .iter()
                .map(|span| format!("{} {} {}", span.name, has_failed(span), text(&span.attributes, "error.type"))),
        )
    };
    assert_eq!(outcomes(&clients), ["GET false ", "GET true 404", "GET true 503", "GET true 404"]);
    assert_eq!(
        outcomes(&servers),
        ["GET /status/{code} false ", "GET /status/{code} false ", "GET /status/{code} true 503", "GET false "]
    );
    let keys = [
        "http.request.method",
        "http.route",
        "url.path",
        "url.scheme",
        "client.address",
        "network.protocol.version",
        "http.response.status_code",
    ];
    assert_eq!(
        keys.map(|key| text(&servers[0].attributes, key)),
        ["GET", "/status/{code}", "/status/200", "http", "127.0.0.1", "1.1", "200"]
    );
    let [url, host, port] = ["url.full", "server.address", "server.port"].map(|key| text(&clients[0].attributes, key));
    assert_eq!((url, format!("{host}:{port}")), (format!("http://{address}/status/200"), address));
    assert!(!format!("{spans:?}").contains("hunter2"));
}

#[test]
fn a_refused_connection_is_an_error_with_its_cause() {
    let spans = record(builder(), async |_| {
        // Bound and not listening, so the port stays ours.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}/?key=hunter2", socket.local_addr().unwrap());
        traced().request(Method::from_bytes(b"BREW").unwrap(), url).send().await.unwrap_err();
    });
    assert_eq!(["error.type", "http.request.method"].map(|key| text(&spans[0].attributes, key)), ["connect", "_OTHER"]);
    assert!(spans[0].name == "HTTP" && spans[0].status.as_ref().unwrap().message.contains("refused"));
    assert!(!format!("{spans:?}").contains("hunter2"));
}

#[test]
fn a_servers_span_lasts_until_its_body_ends() {
    let spans = record(builder(), async |_| {
        let answer = plain().get(format!("http://{}/stream", serve().await)).send().await.unwrap();
        assert_eq!(answer.bytes().await.unwrap(), "ab");
    });
    let [first, second, server] = &spans[..] else { panic!("{spans:?}") };
    assert!([first, second].iter().all(|chunk| chunk.parent_span_id == server.span_id));
    assert!(second.end_time_unix_nano <= server.end_time_unix_nano);
}

#[test]
fn a_sampler_sees_the_header_the_route_and_the_peer() {
    let local_streams = Sampler::custom(|trace| match (trace.route(), trace.peer()) {
        (Some("/stream"), Some(peer)) if peer.is_loopback() => Decision::Keep,
        _ => Decision::Pass,
    });
    let spans = record(builder().sampler(Sampler::header("X-Force-Trace").or(local_streams)), async |tracer| {
        let address = serve().await;
        let get = |path: &str| plain().get(format!("http://{address}/{path}"));
        let garbled = HeaderValue::from_bytes(b"00-\xff").unwrap();
        for request in [
            get("status/200"),
            get("status/201")
                .header("x-force-trace", "1")
                .header("traceparent", format!("00-{0}{0}-{0}-00", "1".repeat(16))),
            get("healthz").header("x-force-trace", "1"),
            get("stream").header("traceparent", garbled),
        ] {
            request.send().await.unwrap().bytes().await.unwrap();
        }
        assert_eq!(tracer.stats().bad_contexts, 1);
    });
    let paths = Vec::from_iter(of_kind(&spans, SpanKind::Server).iter().map(|span| text(&span.attributes, "url.path")));
    assert_eq!(paths, ["/status/201", "/stream"]);
}

#[test]
fn a_skipped_request_starts_no_trace_and_breaks_none() {
    let spans = record(builder(), async |_| {
        let url = format!("http://{}/healthz", serve().await);
        plain().get(&url).send().await.unwrap();
        traced().get(&url).send().await.unwrap();
    });
    let [ping, client] = &spans[..] else { panic!("{spans:?}") };
    assert_eq!((&*ping.name, &ping.parent_span_id), ("ping", &client.span_id));
}

#[test]
fn a_request_that_is_given_up_or_panics_is_an_error() {
    let spans = record(builder(), async |tracer| {
        let address = serve().await;
        plain().get(format!("http://{address}/panic")).send().await.unwrap_err();
        let has_arrived = async {
            while tracer.stats().traces_joined == 0 {
                tokio::task::yield_now().await;
            }
        };
        tokio::select! {
            _ = traced().get(format!("http://{address}/hang")).send() => panic!("it answered"),
            () = has_arrived => {}
        }
    });
    let mut outcomes =
        Vec::from_iter(spans.iter().map(|span| format!("{} {}", span.name, text(&span.attributes, "error.type"))));
    outcomes.sort();
    assert_eq!(outcomes, ["GET /hang cancelled", "GET /panic _OTHER", "GET cancelled"]);
}

#[test]
fn a_forwarded_header_of_an_earlier_context_does_not_win() {
    let spans = record(builder().propagation([spanferry_tracer::propagation::Format::B3Multi]), async |_| {
        let request = traced().get(format!("http://{}/status/200", serve().await));
        request.header("b3", "00f067aa0ba902b7-00f067aa0ba902b7-1").send().await.unwrap();
    });
    assert_eq!(of_kind(&spans, SpanKind::Server)[0].parent_span_id, of_kind(&spans, SpanKind::Client)[0].span_id);
}
