//! The fields of OTLP's `KeyValue` and `AnyValue`.

use std::borrow::Cow;

use spanferry_schema::edit::{Field, fields};

pub const KEY: u32 = 1;
pub const VALUE: u32 = 2;

pub const STRING: u32 = 1;
const BOOL: u32 = 2;
const INT: u32 = 3;
const DOUBLE: u32 = 4;
pub const ARRAY: u32 = 5;
pub const MAP: u32 = 6;
pub const BYTES: u32 = 7;

/// That of an array's values, a map's entries and a resource's attributes.
pub const ENTRIES: u32 = 1;

/// The values of every occurrence of a field.
#[inline]
pub fn all(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    fields(message).filter(move |field| field.number == number).map(|field| field.value)
}

/// The key of a `KeyValue`, as a backend reads it.
#[inline]
pub fn key_of(attribute: &[u8]) -> &[u8] {
    match split_plain(attribute) {
        Some((key, _)) => key,
        None => all(attribute, KEY).last().unwrap_or_default(),
    }
}

/// The key and the `AnyValue` of a `KeyValue` that is just those two, each shorter than 128 bytes. Nearly all are.
#[inline]
pub fn split_plain(attribute: &[u8]) -> Option<(&[u8], &[u8])> {
    let [0x0a, key_length @ ..0x80, rest @ ..] = attribute else { return None };
    let (key, rest) = rest.split_at_checked(usize::from(*key_length))?;
    let [0x12, value_length @ ..0x80, value @ ..] = rest else { return None };
    (value.len() == usize::from(*value_length)).then_some((key, value))
}

/// The text of an `AnyValue` that is just one short string. One that is just an integer has an empty text.
#[inline]
pub fn plain_text(value: &[u8]) -> Option<&[u8]> {
    match value {
        [0x0a, length @ ..0x80, text @ ..] if text.len() == usize::from(*length) => Some(text),
        [0x18, leading @ .., ..0x80] if leading.iter().all(|&byte| byte >= 0x80) => Some(&[]),
        _ => None,
    }
}

/// Whether a `KeyValue`'s value is wanted as text, or is an array with such an element.
pub fn has_text(attribute: &[u8], wanted: impl Fn(&[u8]) -> bool) -> bool {
    let is_wanted = |field| as_text(field).is_some_and(|text| wanted(&text));
    match kind_of(all(attribute, VALUE)) {
        Some(array) if array.number == ARRAY => {
            all(array.value, ENTRIES).filter_map(|element| kind_of([element])).any(is_wanted)
        }
        other => other.is_some_and(is_wanted),
    }
}

/// The field that counts in the pieces of an `AnyValue`.
fn kind_of<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Option<Field<'a>> {
    pieces.into_iter().flat_map(fields).filter(|field| field.number <= BYTES).last()
}

/// A field of an `AnyValue` as text, so that the number 42 and the string "42" are alike.
pub fn as_text(field: Field<'_>) -> Option<Cow<'_, [u8]>> {
    let text = match field.number {
        STRING | BYTES => return Some(field.value.into()),
        BOOL => (field.varint()? != 0).to_string(),
        INT => field.varint()?.cast_signed().to_string(),
        DOUBLE => f64::from_le_bytes(field.value.try_into().ok()?).to_string(),
        _ => return None,
    };
    Some(text.into_bytes().into())
}
