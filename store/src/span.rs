//! A stored span, and its attributes seen as Jaeger's tags.

use std::sync::Arc;
use std::time::Duration;

use spanferry_schema::TraceId;
use spanferry_schema::tags::{self, Tag};

use crate::origin::Origin;
use crate::otlp::common::v1::InstrumentationScope;
use crate::otlp::resource::v1::Resource;
use crate::otlp::trace::v1::Span;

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
        tags::parent_id(&self.span)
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
        tags::is_error(&self.span)
    }

    /// Its place among the spans of its trace.
    pub(crate) fn start_order(&self) -> (u64, i64) {
        (self.span.start_time_unix_nano, self.row)
    }

    /// Its attributes, and the tags in which Jaeger shows its scope, kind, status and trace state.
    pub fn tags(&self) -> Vec<Tag<'_>> {
        tags::of_span(&self.span, self.scope())
    }

    /// Its resource's attributes.
    pub fn resource_tags(&self) -> impl Iterator<Item = Tag<'_>> {
        tags::of_attributes(&self.resource().attributes)
    }

    /// Each event's time in nanoseconds since 1970, and its fields, with its name as `event`.
    pub fn logs(&self) -> impl Iterator<Item = (u64, Vec<Tag<'_>>)> {
        self.span.events.iter().map(|event| (event.time_unix_nano, tags::of_event(event)))
    }

    /// The span under its resource and scope as an OTLP protobuf request, with every byte that they came with.
    pub fn otlp(&self) -> Vec<u8> {
        self.origin.request(&self.bytes)
    }
}
