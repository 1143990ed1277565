//! Changing the attributes and texts of a batch in place of decoding it. What is not changed keeps its bytes, unknown
//! fields included, and nothing is copied before the first change.

mod fields;

use std::ptr;

pub use self::fields::{Edit, Field, fields, rewrite};
use crate::descriptor::traces::{EVENT, SPAN, STATUS};
use crate::descriptor::{ANY_VALUE, Kind, LEGACY_SCOPE_FIELD, Message, Tables, logs};
use crate::wire::{self, DELIMITED};
use crate::{Batch, DecodeError};

/// That of the `Resource` in the message that holds its scopes.
pub const RESOURCE_FIELD: u32 = 1;

/// What an [`Editor`] is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    /// A `KeyValue` of a resource, scope, span, event, link, log record, metric, data point or exemplar.
    Attribute,
    /// The `AnyValue` that is a log record's body.
    Body,
    /// The name of a span or an event, or a log record's event name.
    Name,
    /// The message of a span's status.
    StatusMessage,
}

/// Decides what becomes of each part of a batch that lives for `'a`.
pub trait Editor<'a> {
    /// A field that occurs twice is shown twice.
    fn edit(&mut self, part: Part, bytes: &'a [u8]) -> Edit;

    /// Whether [`Editor::finish_resource`] is to be called.
    fn finishes_resources(&self) -> bool;

    /// Takes a `Resource` whose attributes have been edited, or no bytes for a missing one, and may return another.
    fn finish_resource(&mut self, resource: &[u8]) -> Option<Vec<u8>>;
}

impl Batch {
    /// The batch after the editor's changes, or `None` if it made none. It is an error to make an item invalid.
    ///
    /// The editor also sees resources, scopes and metrics that have no items, since their bytes are in the batch too.
    pub fn edit<'a>(&'a self, editor: &mut impl Editor<'a>) -> Result<Option<Self>, DecodeError> {
        let tables = self.signal.tables();
        let Some(request) = edit_message(tables, tables.request, &self.bytes, editor) else { return Ok(None) };
        let edited = Self::parse_as(self.signal, request)?.batch;
        if edited.len() != self.len() {
            return Err(DecodeError::NotProtobuf("an edit made an item invalid"));
        }
        Ok(Some(edited.with_forwarded(self.forwarded().clone())))
    }
}

/// Only values nest without end, and those are the editor's to walk.
fn edit_message<'a>(
    tables: &Tables,
    schema: &Message,
    message: &'a [u8],
    editor: &mut impl Editor<'a>,
) -> Option<Vec<u8>> {
    let holds_resource = ptr::eq(schema, tables.resource);
    let edited = rewrite(message, |field| {
        if field.wire_type != DELIMITED {
            return Edit::Keep;
        }
        match schema.field(field.number).map(|known| known.kind) {
            Some(Kind::Attribute) => editor.edit(Part::Attribute, field.value),
            Some(Kind::Message(inner)) if ptr::eq(inner, &ANY_VALUE) => editor.edit(Part::Body, field.value),
            Some(Kind::Message(inner)) => edit_message(tables, inner, field.value, editor).into(),
            Some(Kind::String) => {
                text_part(schema, field.number).map_or(Edit::Keep, |part| editor.edit(part, field.value))
            }
            None if holds_resource && field.number == LEGACY_SCOPE_FIELD => {
                edit_message(tables, tables.scope, field.value, editor).into()
            }
            _ => Edit::Keep,
        }
    });
    if holds_resource && editor.finishes_resources() {
        return finish_resource(edited.as_deref().unwrap_or(message), editor).or(edited);
    }
    edited
}

#[inline]
fn text_part(schema: &Message, number: u32) -> Option<Part> {
    let is = |other: &Message| ptr::eq(schema, other);
    match number {
        5 if is(&SPAN) => Some(Part::Name),
        2 if is(&EVENT) => Some(Part::Name),
        12 if is(&logs::LOG_RECORD) => Some(Part::Name),
        2 if is(&STATUS) => Some(Part::StatusMessage),
        _ => None,
    }
}

fn finish_resource<'a>(holder: &[u8], editor: &mut impl Editor<'a>) -> Option<Vec<u8>> {
    // Protobuf merges the occurrences of a message, which is what joining their bytes does.
    let pieces = fields(holder).filter(|field| field.number == RESOURCE_FIELD);
    let resource = Vec::from_iter(pieces.map(|field| field.value)).concat();
    let finished = editor.finish_resource(&resource)?;
    let others = rewrite(holder, |field| if field.number == RESOURCE_FIELD { Edit::Remove } else { Edit::Keep });
    let mut out = Vec::new();
    wire::put_delimited(&mut out, RESOURCE_FIELD, &finished);
    out.extend_from_slice(others.as_deref().unwrap_or(holder));
    Some(out)
}
