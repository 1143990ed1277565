//! Finds the parts of a request, and shows each to the editor.

use std::ptr;

use super::fields::{Rewriter, split_first};
use super::skip::{EVENT_NAME, SPAN_NAME, skip_kept_in_span};
use super::{Edit, Editor, Field, Part, RESOURCE_FIELD, fields, rewrite};
use crate::descriptor::traces::{EVENT, SPAN, STATUS};
use crate::descriptor::{ANY_VALUE, Kind, LEGACY_SCOPE_FIELD, Message, Tables, logs};
use crate::wire::{self, DELIMITED};

/// The edited message, or `None` if it stays. Only values nest without end, and those are the editor's to walk.
pub fn edit_message<'a>(
    tables: &Tables,
    schema: &Message,
    message: &'a [u8],
    editor: &mut impl Editor<'a>,
) -> Option<Vec<u8>> {
    if editor.has_given_up() {
        return None;
    }
    let holds_resource = ptr::eq(schema, tables.resource);
    let mut rewriter = Rewriter::new(message);
    let mut rest = message;
    loop {
        if ptr::eq(schema, &SPAN) {
            rest = skip_kept_in_span(rest, editor);
        }
        let Some((Field { number, wire_type, value }, behind)) = split_first(rest) else { break };
        let from_field = std::mem::replace(&mut rest, behind);
        if wire_type != DELIMITED {
            continue;
        }
        let edit = match schema.field(number).map(|known| known.kind) {
            Some(Kind::Attribute) => show(editor, Part::Attribute, value),
            Some(Kind::Message(inner)) if ptr::eq(inner, &ANY_VALUE) => show(editor, Part::Body, value),
            Some(Kind::Message(inner)) => edit_message(tables, inner, value, editor).into(),
            Some(Kind::String) => match text_part(schema, number) {
                Some(part) => show(editor, part, value),
                None => continue,
            },
            None if holds_resource && number == LEGACY_SCOPE_FIELD => {
                edit_message(tables, tables.scope, value, editor).into()
            }
            _ => continue,
        };
        rewriter.apply(edit, number, from_field, behind);
    }
    let edited = rewriter.finish();
    if holds_resource && editor.finishes_resources() {
        return finish_resource(edited.as_deref().unwrap_or(message), editor).or(edited);
    }
    edited
}

#[inline(always)]
fn show<'a>(editor: &mut impl Editor<'a>, part: Part, bytes: &'a [u8]) -> Edit {
    if editor.surely_keeps(part, bytes) { Edit::Keep } else { editor.edit(part, bytes) }
}

#[inline]
fn text_part(schema: &Message, number: u32) -> Option<Part> {
    let is = |other: &Message| ptr::eq(schema, other);
    match number {
        SPAN_NAME if is(&SPAN) => Some(Part::Name),
        EVENT_NAME if is(&EVENT) => Some(Part::Name),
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
