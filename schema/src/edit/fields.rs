//! Reading and rewriting the fields of one protobuf message.

use std::ops::Range;

pub use crate::wire::Field;
use crate::wire::{self, DELIMITED, FIXED32, FIXED64, Reader, VARINT};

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

/// The first field and what follows it.
#[inline(always)]
pub(super) fn split_first(message: &[u8]) -> Option<(Field<'_>, &[u8])> {
    if message.is_empty() {
        return None;
    }
    split_common(message).or_else(|| split_any(message))
}

/// The same for the commonest forms only, which are read without the cost of a possible error.
#[inline(always)]
pub(super) fn split_common(message: &[u8]) -> Option<(Field<'_>, &[u8])> {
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
        // The key of a span's flags takes two bytes.
        (16.., FIXED32, [1, rest @ ..]) => rest.split_at_checked(4)?,
        _ => return None,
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
    let mut rewriter = Rewriter::new(message);
    let mut rest = message;
    while let Some((field, behind)) = split_first(rest) {
        let number = field.number;
        rewriter.apply(edit(field), number, rest, behind);
        rest = behind;
    }
    rewriter.finish()
}

/// Builds the edited copy of a message, from its first change on.
pub(super) struct Rewriter<'a> {
    message: &'a [u8],
    out: Vec<u8>,
    /// How many of the message's bytes `out` stands for.
    copied: usize,
}

impl<'a> Rewriter<'a> {
    #[inline]
    pub fn new(message: &'a [u8]) -> Self {
        Self { message, out: Vec::new(), copied: 0 }
    }

    /// Edits the field with which `rest` starts and that `behind` follows. Fields must come in their order.
    #[inline(always)]
    pub fn apply(&mut self, edit: Edit, number: u32, rest: &[u8], behind: &[u8]) {
        if !matches!(edit, Edit::Keep) {
            self.change(edit, number, self.message.len() - rest.len()..self.message.len() - behind.len());
        }
    }

    fn change(&mut self, edit: Edit, number: u32, field: Range<usize>) {
        if self.copied == 0 {
            self.out.reserve(self.message.len());
        }
        self.out.extend_from_slice(&self.message[self.copied..field.start]);
        self.copied = field.end;
        match edit {
            Edit::Keep => self.out.extend_from_slice(&self.message[field]),
            Edit::Remove => {}
            Edit::Replace(value) => wire::put_delimited(&mut self.out, number, &value),
            Edit::Become(number, value) => wire::put_delimited(&mut self.out, number, &value),
        }
    }

    /// The copy, or `None` if all fields were kept.
    #[inline]
    pub fn finish(mut self) -> Option<Vec<u8>> {
        if self.copied == 0 {
            return None;
        }
        self.out.extend_from_slice(&self.message[self.copied..]);
        Some(self.out)
    }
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
