//! A stored span, and its attributes seen as Jaeger's tags.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use prost::Message;
use spanferry_schema::{SpanParts, TraceId};

use crate::Error;
use crate::otlp::common::v1::any_value::Value;
use crate::otlp::common::v1::{AnyValue, InstrumentationScope, KeyValue};
use crate::otlp::resource::v1::Resource;
use crate::otlp::trace::v1::span::Event;
use crate::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span};

#[derive(Debug)]
pub(crate) struct Origin {
    resource: Resource,
    scope: InstrumentationScope,
    bytes: [Vec<u8>; 2],
}

impl Origin {
    pub fn decode(resource: &[u8], scope: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            resource: ResourceSpans::decode(resource).map_err(Error::database)?.resource.unwrap_or_default(),
            scope: ScopeSpans::decode(scope).map_err(Error::database)?.scope.unwrap_or_default(),
            bytes: [resource.into(), scope.into()],
        })
    }

    pub fn service(&self) -> &str {
        let name = self.resource.attributes.iter().find(|attribute| attribute.key == "service.name");
        match name.and_then(|name| name.value.as_ref()?.value.as_ref()) {
            Some(Value::StringValue(name)) if !name.is_empty() => name,
            _ => "unknown_service",
        }
    }
}

/// A span with its resource and scope.
#[derive(Debug, Clone)]
pub struct StoredSpan {
    /// The span itself.
    pub span: Span,
    pub(crate) origin: Arc<Origin>,
    pub(crate) bytes: Vec<u8>,
    pub(crate) row: i64,
    /// Its start and its duration, as they stand in their columns.
    pub(crate) sort_keys: [i64; 2],
}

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

impl StoredSpan {
    /// Its trace.
    pub fn trace_id(&self) -> TraceId {
        TraceId::from_bytes(self.span.trace_id[..].try_into().unwrap_or_default())
    }

    /// What produced it.
    pub fn resource(&self) -> &Resource {
        &self.origin.resource
    }

    /// The library that produced it.
    pub fn scope(&self) -> &InstrumentationScope {
        &self.origin.scope
    }

    /// The resource's `service.name`, or `unknown_service`.
    pub fn service(&self) -> &str {
        self.origin.service()
    }

    /// Its parent's ID, unless it is a root.
    pub fn parent_id(&self) -> Option<&[u8]> {
        Some(&self.span.parent_span_id[..]).filter(|id| id.iter().any(|byte| *byte != 0))
    }

    /// Zero without an end.
    pub fn duration(&self) -> Duration {
        Duration::from_nanos(self.span.end_time_unix_nano.saturating_sub(self.span.start_time_unix_nano))
    }

    /// Whether it has an end.
    pub fn is_finished(&self) -> bool {
        self.span.end_time_unix_nano != 0
    }

    /// Whether its status is an error.
    pub fn is_error(&self) -> bool {
        self.span.status.as_ref().is_some_and(|status| status.code == 2)
    }

    /// Its attributes, and the tags in which Jaeger shows its scope, kind, status and trace state.
    pub fn tags(&self) -> Vec<Tag<'_>> {
        let status = self.span.status.as_ref();
        let derived = [
            ("otel.scope.name", self.scope().name.as_str()),
            ("otel.scope.version", &self.scope().version),
            ("span.kind", kind_name(self.span.kind)),
            (
                "otel.status_code",
                status.and_then(|status| ["", "OK", "ERROR"].get(status.code as usize)).unwrap_or(&""),
            ),
            ("otel.status_description", status.map_or("", |status| &status.message)),
            ("w3c.tracestate", &self.span.trace_state),
        ];
        let derived = derived
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
            .map(|(key, text)| (key, TagValue::Text(text.into())));
        tags(&self.span.attributes)
            .chain(derived)
            .chain(self.is_error().then_some(("error", TagValue::Bool(true))))
            .collect()
    }

    /// Its resource's attributes.
    pub fn resource_tags(&self) -> impl Iterator<Item = Tag<'_>> {
        tags(&self.resource().attributes)
    }

    /// Each event's time in nanoseconds since 1970, and its fields, with its name as `event`.
    pub fn logs(&self) -> impl Iterator<Item = (u64, Vec<Tag<'_>>)> {
        fn fields(event: &Event) -> Vec<Tag<'_>> {
            let named = !event.name.is_empty() && event.attributes.iter().all(|attribute| attribute.key != "event");
            named
                .then(|| ("event", TagValue::Text(event.name.clone())))
                .into_iter()
                .chain(tags(&event.attributes))
                .collect()
        }
        self.span.events.iter().map(|event| (event.time_unix_nano, fields(event)))
    }

    /// The span under its resource and scope as an OTLP protobuf request, with every byte that they came with.
    pub fn otlp(&self) -> Vec<u8> {
        SpanParts::request(&self.origin.bytes[0], &self.origin.bytes[1], &self.bytes)
    }
}

pub(crate) fn kind_name(kind: i32) -> &'static str {
    ["", "internal", "server", "client", "producer", "consumer"].get(kind as usize).unwrap_or(&"")
}

fn tags(attributes: &[KeyValue]) -> impl Iterator<Item = Tag<'_>> {
    attributes.iter().map(|attribute| (attribute.key.as_str(), TagValue::of(attribute.value.as_ref())))
}

impl TagValue {
    fn of(any: Option<&AnyValue>) -> Self {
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

fn to_json(any: Option<&AnyValue>) -> serde_json::Value {
    match any.and_then(|any| any.value.as_ref()) {
        Some(Value::ArrayValue(array)) => array.values.iter().map(|item| to_json(Some(item))).collect(),
        Some(Value::KvlistValue(map)) => {
            map.values.iter().map(|entry| (entry.key.clone(), to_json(entry.value.as_ref()))).collect()
        }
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
