//! A row of `otel_logs`.

use spanferry_schema::edit::fields;

use super::attributes::{self, Value};
use super::binary::{put_id, put_string, put_u64};
use super::{RowWriter, enumeration, fixed64, text};

/// How the table of an older Collector differs.
#[derive(Debug, Clone, Copy, Default)]
pub struct LogColumns {
    /// `TraceFlags` has four bytes instead of one.
    pub has_wide_flags: bool,
    /// The same for `SeverityNumber`.
    pub has_wide_severity: bool,
    pub lacks_event_name: bool,
}

#[derive(Default)]
struct Log<'a> {
    time: u64,
    observed: u64,
    severity: u32,
    severity_text: &'a [u8],
    body: Value<'a>,
    flags: u32,
    trace_id: &'a [u8],
    span_id: &'a [u8],
    event_name: &'a [u8],
}

pub fn time(stated: u64, observed: u64) -> u64 {
    if stated == 0 { observed } else { stated }
}

impl<'a> RowWriter<'a> {
    pub(super) fn write_log(&mut self, out: &mut Vec<u8>, message: &'a [u8]) {
        let log = self.read_log(message);
        put_u64(out, time(log.time, log.observed));
        put_id(out, log.trace_id);
        put_id(out, log.span_id);
        put_number(out, log.flags, self.log_columns.has_wide_flags);
        put_string(out, log.severity_text);
        put_number(out, log.severity, self.log_columns.has_wide_severity);
        out.extend_from_slice(&self.resource.service);
        text::put(out, log.body);
        put_string(out, self.resource.schema_url);
        out.extend_from_slice(&self.resource.attributes);
        put_string(out, self.scope.schema_url);
        put_string(out, self.scope.name);
        put_string(out, self.scope.version);
        out.extend_from_slice(&self.scope.attributes);
        self.attributes.drain_into(out);
        if !self.log_columns.lacks_event_name {
            put_string(out, log.event_name);
        }
    }

    /// Leaves its attributes in the writer.
    fn read_log(&mut self, message: &'a [u8]) -> Log<'a> {
        let mut log = Log::default();
        for field in fields(message) {
            match field.number {
                1 => log.time = fixed64(field.value),
                2 => log.severity = enumeration(field),
                3 => log.severity_text = field.value,
                5 => log.body = attributes::value(field.value).or(log.body),
                6 => self.attributes.add(field.value),
                8 => log.flags = field.value.try_into().map_or(0, u32::from_le_bytes),
                9 => log.trace_id = field.value,
                10 => log.span_id = field.value,
                11 => log.observed = fixed64(field.value),
                12 => log.event_name = field.value,
                _ => {}
            }
        }
        log
    }
}

fn put_number(out: &mut Vec<u8>, number: u32, is_wide: bool) {
    out.extend_from_slice(&number.to_le_bytes()[..if is_wide { 4 } else { 1 }]);
}
