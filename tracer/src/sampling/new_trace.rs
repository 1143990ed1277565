use std::net::IpAddr;

use http::HeaderMap;
use opentelemetry::trace::{SpanKind, TraceId};
use opentelemetry::{KeyValue, Value};

/// What a server's layer shows the sampler, by way of the parent context.
#[cfg_attr(not(feature = "tower"), allow(dead_code))]
pub struct Request {
    pub headers: HeaderMap,
    pub peer: Option<IpAddr>,
    pub route: Option<String>,
}

/// The first span of a trace, as a sampler sees it. The request is known under the `axum` and `tonic` layers.
pub struct NewTrace<'a> {
    pub(super) id: TraceId,
    pub(super) name: &'a str,
    pub(super) kind: &'a SpanKind,
    pub(super) attributes: &'a [KeyValue],
    pub(super) request: Option<&'a Request>,
    /// By the caller.
    pub(super) is_decided: bool,
}

impl NewTrace<'_> {
    /// The trace's ID.
    pub fn id(&self) -> TraceId {
        self.id
    }

    /// The span's name, such as `GET /orders/{id}`.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The span's kind.
    pub fn kind(&self) -> &SpanKind {
        self.kind
    }

    /// An attribute that the span starts with.
    pub fn attribute(&self, key: &str) -> Option<&Value> {
        self.attributes.iter().find(|attribute| attribute.key.as_str() == key).map(|attribute| &attribute.value)
    }

    /// A header of the request, if it is there and is text.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.request?.headers.get(name)?.to_str().ok()
    }

    /// The address that the request came from, which may be a proxy's.
    pub fn peer(&self) -> Option<IpAddr> {
        self.request?.peer
    }

    /// The route that matched, such as `/orders/{id}`, or a gRPC method's path.
    pub fn route(&self) -> Option<&str> {
        self.request?.route.as_deref()
    }
}
