//! Checks protobuf against the OTLP tables without building anything.

use crate::descriptor::traces::SPAN;
use crate::descriptor::{self, KEY_VALUE, Kind, Message, logs};
use crate::limits::MAX_DEPTH;
use crate::wire::{DELIMITED, Field, Reader};
use crate::{DecodeError, SpanId, TraceId};

/// That of a span, a log record and a metric.
pub const ITEM_DEPTH: u32 = 3;

pub fn message(schema: &Message, bytes: &[u8], depth: u32) -> Result<(), DecodeError> {
    if depth > MAX_DEPTH {
        return Err(DecodeError::TooDeep);
    }
    walk(schema, bytes, depth, |_| {})
}

/// Validates a span and returns its IDs.
pub fn span(bytes: &[u8]) -> Result<(TraceId, SpanId), DecodeError> {
    let (mut trace_id, mut span_id) = ([0; 16], [0; 8]);
    walk(&SPAN, bytes, ITEM_DEPTH, |id| match id.number {
        1 => trace_id = id.value.try_into().unwrap_or_default(),
        2 => span_id = id.value.try_into().unwrap_or_default(),
        _ => {}
    })?;
    if trace_id == [0; 16] {
        return Err(DecodeError::MissingId("traceId"));
    }
    if span_id == [0; 8] {
        return Err(DecodeError::MissingId("spanId"));
    }
    Ok((TraceId::from_bytes(trace_id), SpanId::from_bytes(span_id)))
}

/// Validates a log record and returns its IDs, which are zeros where it has none.
pub fn log_record(bytes: &[u8]) -> Result<(TraceId, SpanId), DecodeError> {
    let mut trace_id = [0; 16];
    let mut span_id = [0; 8];
    walk(&logs::LOG_RECORD, bytes, ITEM_DEPTH, |id| match id.number {
        logs::TRACE_ID_FIELD => trace_id = id.value.try_into().unwrap_or_default(),
        logs::SPAN_ID_FIELD => span_id = id.value.try_into().unwrap_or_default(),
        _ => {}
    })?;
    Ok((TraceId::from_bytes(trace_id), SpanId::from_bytes(span_id)))
}

/// For a field without the wire type of its kind, which only a packed list may be.
#[inline(never)]
fn packed(known: &descriptor::Field, field: Field<'_>) -> Result<(), DecodeError> {
    if !known.is_packable() || field.wire_type != DELIMITED {
        return Err(DecodeError::WrongType(known.name));
    }
    let mut values = Reader::new(field.value, 0);
    while values.packed(known.kind.wire_type())?.is_some() {}
    Ok(())
}

#[inline(always)]
fn walk(schema: &Message, bytes: &[u8], depth: u32, mut found_id: impl FnMut(Field<'_>)) -> Result<(), DecodeError> {
    let mut reader = Reader::new(bytes, depth);
    let mut try_shortcut = depth + 2 <= MAX_DEPTH;
    loop {
        let rest = reader.rest();
        let Some(field) = reader.field()? else { return Ok(()) };
        let Some(known) = schema.field(field.number) else { continue };
        if field.wire_type != known.kind.wire_type() {
            packed(known, field)?;
            continue;
        }
        let value = field.value;
        match known.kind {
            Kind::Attribute => match try_shortcut.then(|| plain_attributes(rest)).flatten() {
                Some(length @ 1..) => reader = Reader::new(&rest[length..], depth),
                declined => {
                    // Scanning the same run again for each of its attributes would take quadratic time.
                    try_shortcut = declined.is_some();
                    message(&KEY_VALUE, value, depth + 1)?;
                }
            },
            Kind::Message(_) if value.is_empty() && depth < MAX_DEPTH => {}
            Kind::Message(inner) => message(inner, value, depth + 1)?,
            Kind::String if !value.is_ascii() && str::from_utf8(value).is_err() => {
                return Err(DecodeError::NotUtf8(known.name));
            }
            Kind::Id(expected) if !value.is_empty() && value.len() != expected => {
                return Err(DecodeError::IdLength { field: known.name, expected, actual: value.len() });
            }
            Kind::Id(_) => found_id(field),
            _ => {}
        }
    }
}

/// The length of the leading run of attributes that are `{key, stringValue}` or `{key, intValue}` with one-byte
/// lengths, as most are. Their framing is ASCII too, so one scan checks all their strings; `None` if it fails.
fn plain_attributes(bytes: &[u8]) -> Option<usize> {
    let field_key = *bytes.first()?;
    let (mut checked, mut end) = (0, 0);
    while let [key @ ..0x80, length @ ..0x80, rest @ ..] = &bytes[end..]
        && *key == field_key
        && let Some([0x0a, name_length, attribute @ ..]) = rest.get(..usize::from(*length))
        && let Some([0x12, value_length, value @ ..]) = attribute.get(usize::from(*name_length)..)
        && usize::from(*value_length) == value.len()
    {
        let behind = end + 2 + usize::from(*length);
        match value {
            [0x0a, text_length, text @ ..] if usize::from(*text_length) == text.len() => {}
            [0x18, more @ .., ..0x80] if more.len() < 9 && more.iter().all(|byte| *byte >= 0x80) => {
                bytes[checked..behind - value.len()].is_ascii().then_some(())?;
                checked = behind;
            }
            _ => break,
        }
        end = behind;
    }
    bytes[checked..end].is_ascii().then_some(end)
}
