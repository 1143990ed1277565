//! Checks protobuf against the OTLP tables without building anything.

use crate::descriptor::{KEY_VALUE, Kind, Message, SPAN};
use crate::wire::{Field, Reader};
use crate::{DecodeError, SpanId, TraceId};

/// Just under the 100 at which protobuf libraries give up, so that what passes here decodes in a backend.
pub const MAX_DEPTH: u32 = 96;
const SPAN_DEPTH: u32 = 3;

pub fn message(schema: &Message, bytes: &[u8], depth: u32) -> Result<(), DecodeError> {
    if depth > MAX_DEPTH {
        return Err(DecodeError::TooDeep);
    }
    let mut reader = Reader::new(bytes, depth);
    while let Some(field) = reader.field()? {
        check(schema, field, depth)?;
    }
    Ok(())
}

/// Validates a span and returns its IDs.
pub fn span(bytes: &[u8]) -> Result<(TraceId, SpanId), DecodeError> {
    let (mut trace_id, mut span_id) = ([0; 16], [0; 8]);
    let mut reader = Reader::new(bytes, SPAN_DEPTH);
    while let Some(field) = reader.field()? {
        check(&SPAN, field, SPAN_DEPTH)?;
        match field.number {
            1 => trace_id = field.value.try_into().unwrap_or_default(),
            2 => span_id = field.value.try_into().unwrap_or_default(),
            _ => {}
        }
    }
    if trace_id == [0; 16] {
        return Err(DecodeError::MissingId("traceId"));
    }
    if span_id == [0; 8] {
        return Err(DecodeError::MissingId("spanId"));
    }
    Ok((TraceId::from_bytes(trace_id), SpanId::from_bytes(span_id)))
}

#[inline(always)]
fn check(schema: &Message, field: Field<'_>, depth: u32) -> Result<(), DecodeError> {
    let Some(known) = schema.field(field.number) else { return Ok(()) };
    if field.wire_type != known.kind.wire_type() {
        return Err(DecodeError::WrongType(known.name));
    }
    let value = field.value;
    match known.kind {
        Kind::Attribute if depth + 2 <= MAX_DEPTH && is_short_ascii_attribute(value) => Ok(()),
        Kind::Attribute => message(&KEY_VALUE, value, depth + 1),
        Kind::Message(inner) => message(inner, value, depth + 1),
        Kind::String if !value.is_ascii() && str::from_utf8(value).is_err() => Err(DecodeError::NotUtf8(known.name)),
        Kind::Id(expected) if !value.is_empty() && value.len() != expected => {
            Err(DecodeError::IdLength { field: known.name, expected, actual: value.len() })
        }
        _ => Ok(()),
    }
}

/// Recognises `{key: "text", value: {stringValue: "text"}}` with one-byte lengths. Its framing is ASCII too,
/// so one scan covers the lengths and both strings.
#[inline(always)]
fn is_short_ascii_attribute(bytes: &[u8]) -> bool {
    let [0x0a, key_length, rest @ ..] = bytes else { return false };
    let Some([0x12, value_length, 0x0a, text_length, text @ ..]) = rest.get(usize::from(*key_length)..) else {
        return false;
    };
    usize::from(*text_length) == text.len() && usize::from(*value_length) == text.len() + 2 && bytes.is_ascii()
}
