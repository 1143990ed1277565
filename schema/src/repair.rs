//! Mending a request's encoding, where refusing it would lose spans that a backend keeps.

use crate::Signal;
use crate::descriptor::{Kind, LEGACY_SCOPE_FIELD, Message};
use crate::limits::MAX_DEPTH;
use crate::wire::{self, DELIMITED, Reader};

/// What had to be changed in a message so that its spans could be kept.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repairs {
    /// Bytes of a string were not UTF-8, and became U+FFFD.
    pub text: bool,
    /// A value in OTLP JSON did not fit its field's type and was kept as nearly as possible, or a log record or an
    /// exemplar lost an invalid ID.
    pub values: bool,
}

impl Repairs {
    /// Whether anything was changed.
    pub fn any(self) -> bool {
        self != Self::default()
    }
}

/// Whether an invalid ID counts as none, as OTLP asks for log records. A span cannot do without its own.
pub fn drops_bad_ids(signal: Signal) -> bool {
    signal != Signal::Traces
}

/// A copy of a protobuf request in which every string is UTF-8, and without the IDs that can be dropped. Other faults
/// are left for validation to find.
#[cold]
pub fn copy(signal: Signal, request: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(request.len() + 64);
    copy_message(signal, signal.tables().request, request, 0, &mut out);
    out
}

fn copy_message(signal: Signal, schema: &Message, bytes: &[u8], depth: u32, out: &mut Vec<u8>) {
    let mut reader = Reader::new(bytes, depth);
    let mut rest = bytes;
    while let Ok(Some(field)) = reader.field() {
        let whole_field = &rest[..rest.len() - reader.rest().len()];
        rest = reader.rest();
        let kind = kind_of(signal, schema, field.number).filter(|_| field.wire_type == DELIMITED);
        if matches!(kind, Some(Kind::Id(length)) if ![0, length].contains(&field.value.len())) && drops_bad_ids(signal)
        {
            continue;
        }
        if let Some(Kind::String) = kind {
            wire::put_delimited(out, field.number, String::from_utf8_lossy(field.value).as_bytes());
        } else if let Some(inner) = kind.and_then(Kind::message)
            && depth < MAX_DEPTH
        {
            let start = out.len();
            copy_message(signal, inner, field.value, depth + 1, out);
            wire::insert_prefix(out, start, field.number);
        } else {
            out.extend_from_slice(whole_field);
        }
    }
    out.extend_from_slice(rest);
}

fn kind_of(signal: Signal, schema: &Message, number: u32) -> Option<Kind> {
    if number == LEGACY_SCOPE_FIELD && std::ptr::eq(schema, signal.tables().resource) {
        return Some(Kind::Message(signal.tables().scope));
    }
    schema.field(number).map(|field| field.kind)
}
