//! The `tonic` layers, over loopback.

#[path = "../../examples/common/stock.rs"]
mod stock;

use spanferry_tracer::otlp::trace::v1::Span;
use spanferry_tracer::otlp::trace::v1::span::SpanKind;
use spanferry_tracer::tonic::{client_layer, server_layer};
use spanferry_tracer::tower::TraceLayer;
use tonic::Status;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::{builder, has_failed, record, text};

async fn serve(layer: TraceLayer) -> Channel {
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let stock = stock::Server(|item| match &*item {
        "kettle" => Ok(3),
        "unicorn" => Err(Status::not_found("kein Einhorn übrig")),
        _ => Err(Status::internal("broken")),
    });
    let (reporter, health) = tonic_health::server::health_reporter();
    let serving = Server::builder().layer(layer).add_service(health).add_service(stock).serve_with_incoming(incoming);
    tokio::spawn(async move { (serving.await, reporter) });
    Channel::from_shared(url).unwrap().connect().await.unwrap()
}

fn outcomes(spans: &[Span], kind: SpanKind) -> Vec<String> {
    let outcome = |span: &Span| {
        format!("{} {} {}", span.name, text(&span.attributes, "rpc.response.status_code"), has_failed(span))
    };
    spans.iter().filter(|span| span.kind() == kind).map(outcome).collect()
}

#[test]
fn a_client_fails_on_any_code_and_a_server_on_its_own_faults_and_health_checks_are_left_out() {
    let spans = record(builder(), async |_| {
        let channel = client_layer().wrap(serve(server_layer()).await);
        HealthClient::with_interceptor(channel.clone(), Ok).check(HealthCheckRequest::default()).await.unwrap();
        for item in ["kettle", "unicorn", "other"] {
            assert_eq!(stock::count(channel.clone(), item).await.is_ok(), item == "kettle");
        }
    });
    let expected = |not_found| {
        ["OK false", &format!("NOT_FOUND {not_found}"), "INTERNAL true"].map(|end| format!("shop.Stock/Count {end}"))
    };
    assert_eq!(outcomes(&spans, SpanKind::Client), expected(true));
    assert_eq!(outcomes(&spans, SpanKind::Server), expected(false));
    for server in spans.iter().filter(|span| span.kind() == SpanKind::Server) {
        assert!(spans.iter().any(|client| client.span_id == server.parent_span_id));
        let keys = ["rpc.system.name", "rpc.method", "client.address"];
        assert_eq!(keys.map(|key| text(&server.attributes, key)), ["grpc", "shop.Stock/Count", "127.0.0.1"]);
    }
    assert!(spans.iter().any(|span| span.status.as_ref().unwrap().message == "kein Einhorn übrig"));
}

#[test]
fn a_stream_that_is_dropped_is_cancelled_and_health_checks_can_be_traced() {
    let spans = record(builder(), async |_| {
        let channel = client_layer().skip(|_| false).wrap(serve(server_layer().skip(|_| false)).await);
        let mut changes = HealthClient::new(channel).watch(HealthCheckRequest::default()).await.unwrap().into_inner();
        changes.message().await.unwrap().unwrap();
    });
    assert_eq!(outcomes(&spans, SpanKind::Client), ["grpc.health.v1.Health/Watch CANCELLED true"]);
    assert_eq!(outcomes(&spans, SpanKind::Server), ["grpc.health.v1.Health/Watch CANCELLED false"]);
}
