//! Reading and rewriting the fields of one protobuf message.

pub use crate::wire::Field;
use crate::wire::{self, Reader};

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
        Reader::new(self.value, 0).varint().ok().filter(|_| self.wire_type == wire::VARINT)
    }
}

/// The message's fields, as far as it can be read.
#[inline]
pub fn fields(message: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let mut reader = Reader::new(message, 0);
    std::iter::from_fn(move || reader.field().ok()?)
}

/// The message with each field edited, or `None` if all were kept. Bytes that cannot be read stay as they are.
#[inline]
pub fn rewrite<'a>(message: &'a [u8], mut edit: impl FnMut(Field<'a>) -> Edit) -> Option<Vec<u8>> {
    let mut reader = Reader::new(message, 0);
    let mut out = Vec::new();
    let mut copied = 0;
    loop {
        let start = message.len() - reader.rest().len();
        let Ok(Some(field)) = reader.field() else { break };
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
        copied = message.len() - reader.rest().len();
    }
    if copied == 0 {
        return None;
    }
    out.extend_from_slice(&message[copied..]);
    Some(out)
}
