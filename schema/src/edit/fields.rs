//! Reading and rewriting the fields of one protobuf message.

pub use crate::wire::Field;
use crate::wire::{self, DELIMITED, FIXED64, Reader, VARINT};

/// What becomes of a field.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    /// It keeps its bytes.
    Keep,
    /// It is left out.
    Remove,
    /// It gets this string or message as its value.
    Replace(Vec<u8>),
    /// The field of this number, with this string or message, takes its place.
    Become(u32, Vec<u8>),
}

impl From<Option<Vec<u8>>> for Edit {
    #[inline]
    fn from(replacement: Option<Vec<u8>>) -> Self {
        replacement.map_or(Self::Keep, Self::Replace)
    }
}

impl Field<'_> {
    /// Its value, if it is an integer of variable length.
    pub fn varint(&self) -> Option<u64> {
        Reader::new(self.value, 0).varint().ok().filter(|_| self.wire_type == VARINT)
    }
}

/// The message's fields, as far as it can be read.
#[inline]
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || {
        let (field, rest) = split_first(message)?;
        message = rest;
        Some(field)
    })
}

/// The first field and what follows it. The commonest forms are read here, without the cost of a possible error.
#[inline(always)]
fn split_first(message: &[u8]) -> Option<(Field<'_>, &[u8])> {
    let (&key, rest) = message.split_first()?;
    let number = u32::from(key >> 3);
    let wire_type = u32::from(key & 7);
    let (value, rest) = match (number, wire_type, rest) {
        (1..16, DELIMITED, [length @ ..0x80, rest @ ..]) => rest.split_at_checked(usize::from(*length))?,
        (1..16, DELIMITED, [low, high @ ..0x80, rest @ ..]) => {
            rest.split_at_checked(usize::from(low & 0x7f) | usize::from(*high) << 7)?
        }
        (1..16, FIXED64, _) => rest.split_at_checked(8)?,
        (1..16, VARINT, [..0x80, ..]) => rest.split_at(1),
        _ => return split_any(message),
    };
    Some((Field { number, wire_type, value }, rest))
}

#[inline(never)]
fn split_any(message: &[u8]) -> Option<(Field<'_>, &[u8])> {
    let mut reader = Reader::new(message, 0);
    let field = reader.field().ok()??;
    Some((field, reader.rest()))
}

/// The message with each field edited, or `None` if all were kept. Bytes that cannot be read stay as they are.
#[inline]
pub fn rewrite<'a>(message: &'a [u8], mut edit: impl FnMut(Field<'a>) -> Edit) -> Option<Vec<u8>> {
    let mut rest = message;
    let mut out = Vec::new();
    let mut copied = 0;
    while let Some((field, behind)) = split_first(rest) {
        let start = message.len() - rest.len();
        rest = behind;
        let replacement = match edit(field) {
            Edit::Keep => continue,
            Edit::Remove => None,
            Edit::Replace(value) => Some((field.number, value)),
            Edit::Become(number, value) => Some((number, value)),
        };
        if copied == 0 {
            out.reserve(message.len());
        }
        out.extend_from_slice(&message[copied..start]);
        if let Some((number, value)) = replacement {
            wire::put_delimited(&mut out, number, &value);
        }
        copied = message.len() - rest.len();
    }
    if copied == 0 {
        return None;
    }
    out.extend_from_slice(&message[copied..]);
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shortcuts_read_what_the_reader_does() {
        fn plain<'a>((field, rest): (Field<'a>, &[u8])) -> (u32, u32, &'a [u8], usize) {
            (field.number, field.wire_type, field.value, rest.len())
        }
        for start in 0..=u16::MAX {
            for third in [0, 1, 2, 0x80] {
                let message = [&start.to_be_bytes()[..], &[third], &[1; 200]].concat();
                for message in [&message[..2], &message] {
                    assert_eq!(split_first(message).map(plain), split_any(message).map(plain), "{message:?}");
                }
            }
        }
    }
}
