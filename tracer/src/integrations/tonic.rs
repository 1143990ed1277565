//! Spans for gRPC calls, on both sides. Health checks get none, unless [`TraceLayer::skip`] says otherwise.
//!
//! ```no_run
//! use spanferry_tracer::tonic::{client_layer, server_layer};
//! use tonic::transport::{Channel, Server};
//!
//! let server = Server::builder().layer(server_layer());
//! let channel = client_layer().wrap(Channel::from_static("http://127.0.0.1:50051").connect_lazy());
//! // A generated client takes it like any channel: `StockClient::new(channel)`.
//! ```

use http::HeaderMap;
use http::request::Parts;
use opentelemetry::KeyValue;
use percent_encoding::percent_decode;
use tonic::server::NamedService;
use tonic::transport::server::TcpConnectInfo;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::spans;
use super::tower::{Description, Rules, Step, TraceLayer, Traced};

/// By number, each with whether it is the server's fault.
const CODES: [(&str, bool); 17] = [
    ("OK", false),
    ("CANCELLED", false),
    ("UNKNOWN", true),
    ("INVALID_ARGUMENT", false),
    ("DEADLINE_EXCEEDED", true),
    ("NOT_FOUND", false),
    ("ALREADY_EXISTS", false),
    ("PERMISSION_DENIED", false),
    ("RESOURCE_EXHAUSTED", false),
    ("FAILED_PRECONDITION", false),
    ("ABORTED", false),
    ("OUT_OF_RANGE", false),
    ("UNIMPLEMENTED", true),
    ("INTERNAL", true),
    ("UNAVAILABLE", true),
    ("DATA_LOSS", true),
    ("UNAUTHENTICATED", false),
];
const CANCELLED: usize = 1;
const UNKNOWN: usize = 2;
const UNAVAILABLE: usize = 14;

/// For a server. Only codes that are the server's fault, such as `INTERNAL`, are errors.
pub fn server_layer() -> TraceLayer {
    TraceLayer::new(
        &Rules { is_server: true, describe, record: |span, step| record(span, step, false) },
        is_health_check,
    )
}

/// For a channel. Every code but `OK` is an error. The server's address is recorded if the client is made by `with_origin`.
pub fn client_layer() -> TraceLayer {
    TraceLayer::new(
        &Rules { is_server: false, describe, record: |span, step| record(span, step, true) },
        is_health_check,
    )
}

impl<S: NamedService> NamedService for Traced<S> {
    const NAME: &str = S::NAME;
}

fn is_health_check(request: &Parts) -> bool {
    request.uri.path().starts_with("/grpc.health.v1.Health/")
}

fn describe(request: &Parts) -> Description {
    let method = request.uri.path().trim_start_matches('/').to_owned();
    let mut attributes = vec![KeyValue::new("rpc.system.name", "grpc"), KeyValue::new("rpc.method", method.clone())];
    attributes.extend(request.uri.host().map(|host| KeyValue::new("server.address", host.to_owned())));
    attributes.extend(request.uri.port_u16().map(|port| KeyValue::new("server.port", i64::from(port))));
    let peer = request.extensions.get().and_then(TcpConnectInfo::remote_addr);
    Description { name: method, attributes, peer, route: Some(request.uri.path().into()) }
}

fn status(headers: &HeaderMap) -> Option<(usize, String)> {
    let code = headers.get("grpc-status")?.to_str().ok().and_then(|code| code.parse().ok()).unwrap_or(UNKNOWN);
    let message = headers.get("grpc-message").map(|text| percent_decode(text.as_bytes()).decode_utf8_lossy());
    Some((code, message.unwrap_or_default().into_owned()))
}

fn record(span: &Span, step: Step<'_>, is_client: bool) -> bool {
    let (code, message) = match step {
        Step::Head(http, headers) => match status(headers) {
            Some(status) => status,
            None if http.is_success() => return false,
            None => (UNKNOWN, format!("HTTP {http}")),
        },
        Step::Trailers(trailers) => status(trailers).unwrap_or((UNKNOWN, String::new())),
        Step::NoAnswer(cause) => (if is_client { UNAVAILABLE } else { UNKNOWN }, cause.to_string()),
        Step::Broken(cause) => (UNKNOWN, cause.to_string()),
        Step::End => (UNKNOWN, String::new()),
        Step::Dropped => (CANCELLED, String::new()),
    };
    let (name, is_servers_fault) = *CODES.get(code).unwrap_or(&CODES[UNKNOWN]);
    span.set_attribute("rpc.response.status_code", name);
    if is_servers_fault || (is_client && code != 0) {
        spans::fail(span, name, message);
    }
    true
}
