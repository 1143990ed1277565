//! A server span for each request to an `axum` router.
//!
//! ```
//! use axum::{Router, routing::get};
//!
//! let router: Router = Router::new().route("/orders/{id}", get(|| async { "ok" })).layer(spanferry_tracer::axum::layer());
//! ```
//!
//! The peer's address is known if the router is served by `into_make_service_with_connect_info::<SocketAddr>()`.

use std::net::SocketAddr;

use axum::extract::{ConnectInfo, MatchedPath, OriginalUri};
use http::header::USER_AGENT;
use http::request::Parts;
use opentelemetry::KeyValue;
use tracing::Span;

use super::http::{method, record_cancellation, record_status};
use super::spans;
use super::tower::{Description, Rules, Step, TraceLayer};

/// Names spans by method and route. An answer of 500 or above is an error. The query is left out, as it may hold secrets.
pub fn layer() -> TraceLayer {
    TraceLayer::new(&Rules { is_server: true, describe, record }, |_| false)
}

fn describe(request: &Parts) -> Description {
    let (method, mut attributes) = method(&request.method);
    let route = request.extensions.get::<MatchedPath>().map(MatchedPath::as_str);
    let uri = request.extensions.get().map_or(&request.uri, |OriginalUri(uri)| uri);
    let version = format!("{:?}", request.version);
    let texts = [
        ("http.route", route),
        ("url.path", Some(uri.path())),
        ("url.scheme", Some(uri.scheme_str().unwrap_or("http"))),
        (
            "network.protocol.version",
            version
                .strip_prefix("HTTP/")
                .map(|number| number.strip_suffix(".0").filter(|major| *major != "1").unwrap_or(number)),
        ),
        ("user_agent.original", request.headers.get(USER_AGENT).and_then(|agent| agent.to_str().ok())),
    ];
    attributes.extend(texts.into_iter().filter_map(|(key, text)| Some(KeyValue::new(key, text?.to_owned()))));
    let peer = request.extensions.get::<ConnectInfo<SocketAddr>>().map(|peer| peer.0);
    let name = route.map_or_else(|| method.to_owned(), |route| format!("{method} {route}"));
    Description { name, attributes, peer, route: route.map(String::from) }
}

fn record(span: &Span, step: Step<'_>) -> bool {
    match step {
        Step::Head(status, _) => record_status(span, status, 500),
        Step::NoAnswer(cause) | Step::Broken(cause) => spans::fail(span, "_OTHER", cause.to_string()),
        Step::Dropped => record_cancellation(span),
        Step::Trailers(_) | Step::End => {}
    }
    true
}
