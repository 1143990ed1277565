//! Passes over fields that need no edit, in the forms and the order in which senders write them.
//!
//! Each function takes a message from the start of a field on, and returns it from the first field that it is not sure
//! about. The table-driven walk goes on from there, so an unusual encoding costs only time.

use super::{Editor, Part};
use crate::wire::{DELIMITED, FIXED64, VARINT};

const TRACE_ID: u32 = 1;
const SPAN_ID: u32 = 2;
const PARENT_SPAN_ID: u32 = 4;
pub const SPAN_NAME: u32 = 5;
const SPAN_KIND: u32 = 6;
const START_TIME: u32 = 7;
const END_TIME: u32 = 8;
const SPAN_ATTRIBUTES: u32 = 9;
const SPAN_EVENTS: u32 = 11;
const SPAN_STATUS: u32 = 15;

const EVENT_TIME: u32 = 1;
pub const EVENT_NAME: u32 = 2;
const EVENT_ATTRIBUTES: u32 = 3;

const STATUS_CODE: u32 = 3;

/// Passes over a span's IDs, name, kind, times, attributes, events and a status without a message.
#[inline(never)]
pub fn skip_kept_in_span<'a>(span: &'a [u8], editor: &impl Editor<'a>) -> &'a [u8] {
    let mut rest = skip_id(span, TRACE_ID, 16);
    rest = skip_id(rest, SPAN_ID, 8);
    rest = skip_id(rest, PARENT_SPAN_ID, 8);
    rest = skip_kept_name(rest, SPAN_NAME, editor);
    rest = skip_small_number(rest, SPAN_KIND);
    rest = skip_time(rest, START_TIME);
    rest = skip_time(rest, END_TIME);
    rest = skip_kept_attributes(rest, SPAN_ATTRIBUTES, editor);
    while let Some((event, behind)) = split_delimited(rest, SPAN_EVENTS)
        && skip_kept_in_event(event, editor).is_empty()
    {
        rest = behind;
    }
    match split_delimited(rest, SPAN_STATUS) {
        Some((status, behind)) if skip_small_number(status, STATUS_CODE).is_empty() => behind,
        _ => rest,
    }
}

#[inline(always)]
fn skip_kept_in_event<'a>(event: &'a [u8], editor: &impl Editor<'a>) -> &'a [u8] {
    let mut rest = skip_time(event, EVENT_TIME);
    rest = skip_kept_name(rest, EVENT_NAME, editor);
    skip_kept_attributes(rest, EVENT_ATTRIBUTES, editor)
}

#[inline(always)]
fn skip_kept_name<'a>(rest: &'a [u8], number: u32, editor: &impl Editor<'a>) -> &'a [u8] {
    match split_delimited(rest, number) {
        Some((name, behind)) if editor.surely_keeps(Part::Name, name) => behind,
        _ => rest,
    }
}

/// Passes over the attributes that stand in a row as the field `number`.
#[inline(always)]
fn skip_kept_attributes<'a>(mut rest: &'a [u8], number: u32, editor: &impl Editor<'a>) -> &'a [u8] {
    while let Some((attribute, behind)) = split_delimited(rest, number)
        && editor.surely_keeps(Part::Attribute, attribute)
    {
        rest = behind;
    }
    rest
}

/// What follows the key, if the first field has this one and it takes one byte.
#[inline(always)]
fn behind_key(rest: &[u8], number: u32, wire_type: u32) -> Option<&[u8]> {
    let (&key, behind) = rest.split_first()?;
    (number < 16 && u32::from(key) == number << 3 | wire_type).then_some(behind)
}

#[inline(always)]
fn split_delimited(rest: &[u8], number: u32) -> Option<(&[u8], &[u8])> {
    match behind_key(rest, number, DELIMITED)? {
        [length @ ..0x80, value @ ..] => value.split_at_checked(usize::from(*length)),
        [low, high @ ..0x80, value @ ..] => value.split_at_checked(usize::from(low & 0x7f) | usize::from(*high) << 7),
        _ => None,
    }
}

#[inline(always)]
fn skip_id(rest: &[u8], number: u32, bytes: u8) -> &[u8] {
    let value = behind_key(rest, number, DELIMITED).and_then(|behind| behind.strip_prefix(&[bytes]));
    value.and_then(|value| value.get(usize::from(bytes)..)).unwrap_or(rest)
}

#[inline(always)]
fn skip_small_number(rest: &[u8], number: u32) -> &[u8] {
    if let Some([..0x80, behind @ ..]) = behind_key(rest, number, VARINT) { behind } else { rest }
}

#[inline(always)]
fn skip_time(rest: &[u8], number: u32) -> &[u8] {
    behind_key(rest, number, FIXED64).and_then(|value| value.get(8..)).unwrap_or(rest)
}
