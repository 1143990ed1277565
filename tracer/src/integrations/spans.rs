//! What the integrations' spans share. Attributes are set directly, since fields would also fill the log.

use opentelemetry::trace::Status;
use opentelemetry::{KeyValue, Value};
use tracing::{Span, info_span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// A span under the current one.
pub fn outgoing(kind: &'static str, name: &str, attributes: Vec<KeyValue>) -> Span {
    described(info_span!("call", otel.name = name, otel.kind = kind), attributes)
}

/// A span that has no parent until it is given one.
#[cfg(any(feature = "kafka", feature = "nats", feature = "tower"))]
pub fn incoming(kind: &'static str, name: &str, attributes: Vec<KeyValue>) -> Span {
    described(info_span!(parent: None, "handle", otel.name = name, otel.kind = kind), attributes)
}

fn described(span: Span, attributes: Vec<KeyValue>) -> Span {
    attributes.into_iter().for_each(|attribute| span.set_attribute(attribute.key, attribute.value));
    span
}

pub fn fail(span: &Span, error_type: impl Into<Value>, description: String) {
    span.set_attribute("error.type", error_type);
    span.set_status(Status::error(description));
}

/// A span ends when it was last left, not when it is dropped.
#[cfg(feature = "tower")]
pub fn extend_to_now(span: &Span) {
    span.in_scope(|| ());
}
