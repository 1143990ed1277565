//! Rows of the Collector's tables as spans and log records. Every attribute comes back as text.

use std::sync::Arc;

use prost::Message;
use spanferry_schema::tags::SERVICE_NAME;

use super::row_binary::{Reader, text_value};
use crate::cells::{bytes, hash};
use crate::database::Cell;
use crate::origin::{Origin, OriginDecoder};
use crate::otlp::common::v1::{InstrumentationScope, KeyValue};
use crate::otlp::logs::v1::LogRecord;
use crate::otlp::resource::v1::Resource;
use crate::otlp::trace::v1::span::{Event, Link};
use crate::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use crate::{Cursor, Error, StoredLog, StoredSpan};

pub const TIME: &str = "toUnixTimestamp64Nano(Timestamp)";

/// What [`span`] reads, after the row's hash.
pub const SPAN_COLUMNS: &str = "toUnixTimestamp64Nano(Timestamp), toUInt64(Duration), TraceId, SpanId, ParentSpanId, \
    TraceState, SpanName, SpanKind, SpanAttributes, StatusCode, StatusMessage, \
    arrayZip(arrayMap(time -> toUnixTimestamp64Nano(time), Events.Timestamp), Events.Name, Events.Attributes), \
    arrayZip(Links.TraceId, Links.SpanId, Links.TraceState, Links.Attributes), \
    ServiceName, ResourceAttributes, ScopeName, ScopeVersion";

/// The same with no more than a summary needs. A 0 stands for an empty text, map or array.
pub const OUTLINE_COLUMNS: &str = "toUnixTimestamp64Nano(Timestamp), toUInt64(Duration), TraceId, SpanId, \
    ParentSpanId, 0, SpanName, SpanKind, 0, StatusCode, 0, 0, 0, ServiceName, 0, 0, 0";

/// What [`log`] reads, after the row's hash.
pub fn log_columns(event_name: &str) -> String {
    format!(
        "{TIME}, TraceId, SpanId, toInt64(TraceFlags), SeverityText, toInt64(SeverityNumber), Body, LogAttributes, \
         {event_name}, ScopeAttributes, ServiceName, ResourceAttributes, ScopeName, ScopeVersion"
    )
}

/// The number of a kind or a status, in either of the Collector's spellings.
fn number_of(name: &[u8], prefix: &str, names: &[&str]) -> i32 {
    let name = name.strip_prefix(prefix.as_bytes()).unwrap_or(name);
    names.iter().position(|known| known.as_bytes().eq_ignore_ascii_case(name)).unwrap_or(0) as i32
}

pub fn kind(name: &[u8]) -> i32 {
    number_of(name, "SPAN_KIND_", &["Unspecified", "Internal", "Server", "Client", "Producer", "Consumer"])
}

fn event(row: &mut Reader<'_>) -> Result<Event, Error> {
    Ok(Event {
        time_unix_nano: row.int()? as u64,
        name: row.text()?,
        attributes: row.attributes()?,
        ..Event::default()
    })
}

fn link(row: &mut Reader<'_>) -> Result<Link, Error> {
    Ok(Link {
        trace_id: row.id()?,
        span_id: row.id()?,
        trace_state: row.text()?,
        attributes: row.attributes()?,
        ..Link::default()
    })
}

fn status(row: &mut Reader<'_>) -> Result<Option<Status>, Error> {
    let code = number_of(row.bytes()?, "STATUS_CODE_", &["Unset", "Ok", "Error"]);
    Ok(Some(Status { code, message: row.text()? }).filter(|status| *status != Status::default()))
}

fn origin(
    row: &mut Reader<'_>,
    scope_attributes: Vec<KeyValue>,
    origins: &mut OriginDecoder,
) -> Result<Arc<Origin>, Error> {
    let service = row.text()?;
    let mut attributes = row.attributes()?;
    // Not every writer repeats it there.
    if !service.is_empty() && attributes.iter().all(|attribute| attribute.key != SERVICE_NAME) {
        attributes.push(KeyValue { key: SERVICE_NAME.into(), value: text_value(service), ..KeyValue::default() });
    }
    let resource = Some(Resource { attributes, ..Resource::default() });
    let scope = InstrumentationScope {
        name: row.text()?,
        version: row.text()?,
        attributes: scope_attributes,
        ..InstrumentationScope::default()
    };
    let scope = Some(scope).filter(|scope| *scope != InstrumentationScope::default());
    let resource = ResourceSpans { resource, ..ResourceSpans::default() }.encode_to_vec();
    let scope = ScopeSpans { scope, ..ScopeSpans::default() }.encode_to_vec();
    origins.decode(bytes(hash(&[&resource, &scope])), &Cell::Bytes(resource), &Cell::Bytes(scope))
}

pub fn span(row: &mut Reader<'_>, origins: &mut OriginDecoder) -> Result<StoredSpan, Error> {
    let number = row.int()?;
    let start = row.int()?;
    let duration = row.int()? as u64;
    let span = Span {
        start_time_unix_nano: start as u64,
        // The Collector's subtraction wraps around, so this gives a span without an end its 0 back.
        end_time_unix_nano: (start as u64).wrapping_add(duration),
        trace_id: row.id()?,
        span_id: row.id()?,
        parent_span_id: row.id()?,
        trace_state: row.text()?,
        name: row.text()?,
        kind: kind(row.bytes()?),
        attributes: row.attributes()?,
        status: status(row)?,
        events: row.array(event)?,
        links: row.array(link)?,
        ..Span::default()
    };
    let origin = origin(row, Vec::new(), origins)?;
    let sort_keys = [start, (duration as i64).max(0)];
    Ok(StoredSpan { bytes: span.encode_to_vec(), span, origin, row: number, sort_keys })
}

pub fn log(row: &mut Reader<'_>, origins: &mut OriginDecoder) -> Result<StoredLog, Error> {
    let number = row.int()?;
    let time = row.int()?;
    let record = LogRecord {
        time_unix_nano: time as u64,
        trace_id: row.id()?,
        span_id: row.id()?,
        flags: row.int()? as u32,
        severity_text: row.text()?,
        severity_number: row.int()? as i32,
        body: text_value(row.text()?),
        attributes: row.attributes()?,
        event_name: row.text()?,
        ..LogRecord::default()
    };
    let scope_attributes = row.attributes()?;
    let origin = origin(row, scope_attributes, origins)?;
    Ok(StoredLog { bytes: record.encode_to_vec(), record, origin, place: Cursor { key: time, row: number } })
}
