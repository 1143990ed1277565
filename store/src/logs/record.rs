use std::sync::Arc;

use spanferry_schema::TraceId;
use spanferry_schema::tags::{self, Tag, TagValue};

use crate::origin::Origin;
use crate::otlp::common::v1::InstrumentationScope;
use crate::otlp::logs::v1::LogRecord;
use crate::otlp::resource::v1::Resource;
use crate::{Cursor, Severity};

/// A log record with its resource and scope.
#[derive(Debug, Clone)]
pub struct StoredLog {
    /// The record itself.
    pub record: LogRecord,
    pub(crate) origin: Arc<Origin>,
    pub(crate) bytes: Vec<u8>,
    /// Its time and its row.
    pub(crate) place: Cursor,
}

/// A record's time, or else its observed time.
pub(super) fn own_time(time: u64, observed_time: u64) -> Option<u64> {
    [time, observed_time].into_iter().find(|&time| time != 0)
}

impl StoredLog {
    /// Its time in nanoseconds since 1970. Without one, it is when it was observed, or else when it was stored.
    pub fn time(&self) -> u64 {
        own_time(self.record.time_unix_nano, self.record.observed_time_unix_nano).unwrap_or(self.place.key as u64)
    }

    /// Its trace, if it has one.
    pub fn trace_id(&self) -> Option<TraceId> {
        let id = TraceId::from_bytes(self.record.trace_id[..].try_into().ok()?);
        (id != TraceId::NONE).then_some(id)
    }

    /// Its severity number, or else the severity that its severity text names.
    pub fn severity(&self) -> Option<Severity> {
        Severity::of(self.record.severity_number, &self.record.severity_text)
    }

    /// Its body, with an array or a map as JSON.
    pub fn body(&self) -> String {
        TagValue::of(self.record.body.as_ref()).to_string()
    }

    /// Its attributes.
    pub fn tags(&self) -> impl Iterator<Item = Tag<'_>> {
        tags::of_attributes(&self.record.attributes)
    }

    /// What produced it.
    pub fn resource(&self) -> &Resource {
        &self.origin.resource
    }

    /// The library or the logger that produced it.
    pub fn scope(&self) -> &InstrumentationScope {
        &self.origin.scope
    }

    /// The resource's `service.name`, or `unknown_service`.
    pub fn service(&self) -> &str {
        self.origin.service()
    }

    /// The record under its resource and scope as an OTLP protobuf request, with every byte that they came with.
    pub fn otlp(&self) -> Vec<u8> {
        self.origin.request(&self.bytes)
    }
}
