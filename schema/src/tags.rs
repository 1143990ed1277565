//! An OTLP span as the formats see it that have only flat tags: Jaeger's, Zipkin's and the flat JSON span.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::otlp::common::v1::any_value::Value;
use crate::otlp::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use crate::otlp::trace::v1::Span;
use crate::otlp::trace::v1::span::Event;

/// The resource attribute that names a service.
pub const SERVICE_NAME: &str = "service.name";
/// The link attribute that says `child_of` or `follows_from`.
pub const REFERENCE_TYPE: &str = "opentracing.ref_type";
pub(crate) const KINDS: [&str; 6] = ["", "internal", "server", "client", "producer", "consumer"];
pub(crate) const STATUS_OK: i32 = 1;
pub(crate) const STATUS_ERROR: i32 = 2;

/// A key with its value.
pub type Tag<'a> = (&'a str, TagValue);

/// An attribute's value, with arrays and maps as JSON text.
#[derive(Debug, Clone, PartialEq)]
#[allow(missing_docs)]
pub enum TagValue {
    Text(String),
    Bool(bool),
    Int(i64),
    Double(f64),
    Bytes(Vec<u8>),
}

/// A span's parent, or a span that it links to.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Reference<'a> {
    /// `CHILD_OF` or `FOLLOWS_FROM`.
    pub kind: &'static str,
    /// As it stands in OTLP.
    pub trace_id: &'a [u8],
    /// As it stands in OTLP.
    pub span_id: &'a [u8],
}

/// The attributes as they are.
pub fn of_attributes(attributes: &[KeyValue]) -> impl Iterator<Item = Tag<'_>> {
    attributes.iter().map(|attribute| (attribute.key.as_str(), TagValue::of(attribute.value.as_ref())))
}

/// A span's attributes, and the tags in which Jaeger shows its scope, kind, status and trace state.
pub fn of_span<'a>(span: &'a Span, scope: &InstrumentationScope) -> Vec<Tag<'a>> {
    let status = span.status.as_ref();
    let derived = [
        ("otel.scope.name", scope.name.as_str()),
        ("otel.scope.version", &scope.version),
        ("span.kind", kind_name(span.kind)),
        ("otel.status_code", status.and_then(|status| ["", "OK", "ERROR"].get(status.code as usize)).unwrap_or(&"")),
        ("otel.status_description", status.map_or("", |status| &status.message)),
        ("w3c.tracestate", &span.trace_state),
    ];
    let derived =
        derived.into_iter().filter(|(_, text)| !text.is_empty()).map(|(key, text)| (key, TagValue::Text(text.into())));
    of_attributes(&span.attributes)
        .chain(derived)
        .chain(is_error(span).then_some(("error", TagValue::Bool(true))))
        .collect()
}

/// An event's attributes, with its name as `event`.
pub fn of_event(event: &Event) -> Vec<Tag<'_>> {
    let named = !event.name.is_empty() && event.attributes.iter().all(|attribute| attribute.key != "event");
    let name = named.then(|| ("event", TagValue::Text(event.name.clone())));
    name.into_iter().chain(of_attributes(&event.attributes)).collect()
}

/// The parent, then the links. A link to the parent only says what kind of parent it is.
pub fn references(span: &Span) -> Vec<Reference<'_>> {
    let parent = parent_id(span).map(|span_id| Reference { kind: "CHILD_OF", trace_id: &span.trace_id, span_id });
    let mut all = Vec::from_iter(parent);
    for link in &span.links {
        let kind = if text(&link.attributes, REFERENCE_TYPE) == Some("child_of") { "CHILD_OF" } else { "FOLLOWS_FROM" };
        let linked = Reference { kind, trace_id: &link.trace_id, span_id: &link.span_id };
        if link.trace_id == span.trace_id && parent_id(span) == Some(&link.span_id) {
            all[0] = linked;
        } else {
            all.push(linked);
        }
    }
    all
}

/// The parent's ID, unless the span is a root.
pub fn parent_id(span: &Span) -> Option<&[u8]> {
    Some(&span.parent_span_id[..]).filter(|id| id.iter().any(|byte| *byte != 0))
}

/// Whether the span's status is an error.
pub fn is_error(span: &Span) -> bool {
    span.status.as_ref().is_some_and(|status| status.code == STATUS_ERROR)
}

/// A resource's `service.name`, or `unknown_service`.
pub fn service(resource: &[KeyValue]) -> &str {
    text(resource, SERVICE_NAME).filter(|name| !name.is_empty()).unwrap_or("unknown_service")
}

/// A span kind in lowercase, or nothing if it is unspecified.
pub fn kind_name(kind: i32) -> &'static str {
    KINDS.get(kind as usize).unwrap_or(&"")
}

/// The first attribute of this name.
pub(crate) fn find<'a>(attributes: &'a [KeyValue], key: &str) -> Option<&'a Value> {
    attributes.iter().find(|attribute| attribute.key == key)?.value.as_ref()?.value.as_ref()
}

pub(crate) fn text<'a>(attributes: &'a [KeyValue], key: &str) -> Option<&'a str> {
    if let Value::StringValue(text) = find(attributes, key)? { Some(text) } else { None }
}

impl TagValue {
    /// An absent or empty value is an empty text.
    pub fn of(any: Option<&AnyValue>) -> Self {
        match any.and_then(|any| any.value.as_ref()) {
            Some(Value::StringValue(text)) => Self::Text(text.clone()),
            Some(Value::BoolValue(value)) => Self::Bool(*value),
            Some(Value::IntValue(value)) => Self::Int(*value),
            Some(Value::DoubleValue(value)) => Self::Double(*value),
            Some(Value::BytesValue(bytes)) => Self::Bytes(bytes.clone()),
            Some(Value::ArrayValue(_) | Value::KvlistValue(_)) => Self::Text(to_json(any).to_string()),
            _ => Self::Text(String::new()),
        }
    }
}

pub(crate) fn json_object(attributes: &[KeyValue]) -> serde_json::Value {
    serde_json::Value::Object(
        attributes.iter().map(|entry| (entry.key.clone(), to_json(entry.value.as_ref()))).collect(),
    )
}

fn to_json(any: Option<&AnyValue>) -> serde_json::Value {
    match any.and_then(|any| any.value.as_ref()) {
        Some(Value::ArrayValue(array)) => array.values.iter().map(|item| to_json(Some(item))).collect(),
        Some(Value::KvlistValue(map)) => json_object(&map.values),
        Some(Value::BoolValue(value)) => (*value).into(),
        Some(Value::IntValue(value)) => (*value).into(),
        Some(Value::DoubleValue(value)) => (*value).into(),
        Some(_) => TagValue::of(any).to_string().into(),
        None => serde_json::Value::Null,
    }
}

impl fmt::Display for TagValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Bool(value) => value.fmt(f),
            Self::Int(value) => value.fmt(f),
            Self::Double(value) => value.fmt(f),
            Self::Bytes(bytes) => f.write_str(&STANDARD.encode(bytes)),
        }
    }
}
