//! Protobuf's wire format: fields in, fields out.

use crate::DecodeError;
use crate::limits::MAX_DEPTH;

pub const VARINT: u32 = 0;
pub const FIXED64: u32 = 1;
pub const DELIMITED: u32 = 2;
const GROUP_START: u32 = 3;
const GROUP_END: u32 = 4;
pub const FIXED32: u32 = 5;

/// One occurrence of a field in a protobuf message.
#[derive(Clone, Copy)]
pub struct Field<'a> {
    /// Its number in the message's definition.
    pub number: u32,
    /// How its value is encoded.
    pub wire_type: u32,
    /// Without the key and the length prefix.
    pub value: &'a [u8],
}

pub struct Reader<'a> {
    rest: &'a [u8],
    depth: u32,
}

impl<'a> Reader<'a> {
    pub fn new(message: &'a [u8], depth: u32) -> Self {
        Self { rest: message, depth }
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    #[inline(always)]
    pub fn field(&mut self) -> Result<Option<Field<'a>>, DecodeError> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let (number, wire_type) = self.key()?;
        Ok(Some(Field { number, wire_type, value: self.value(number, wire_type)? }))
    }

    #[inline(always)]
    fn key(&mut self) -> Result<(u32, u32), DecodeError> {
        match u32::try_from(self.varint()?) {
            Ok(key) if key >= 8 => Ok((key >> 3, key & 7)),
            _ => Err(DecodeError::NotProtobuf("a field number is out of range")),
        }
    }

    #[inline(always)]
    fn value(&mut self, number: u32, wire_type: u32) -> Result<&'a [u8], DecodeError> {
        let start = self.rest;
        let length = match wire_type {
            DELIMITED => usize::try_from(self.varint()?).unwrap_or(usize::MAX),
            FIXED64 => 8,
            FIXED32 => 4,
            VARINT => return self.varint().map(|_| &start[..start.len() - self.rest.len()]),
            GROUP_START => return self.skip_group(number).map(|()| &start[..0]),
            _ => return Err(DecodeError::NotProtobuf("a field has an unknown wire type")),
        };
        let (value, rest) = self.rest.split_at_checked(length).ok_or(DecodeError::Truncated)?;
        self.rest = rest;
        Ok(value)
    }

    /// The next value of a packed list.
    pub fn packed(&mut self, wire_type: u32) -> Result<Option<&'a [u8]>, DecodeError> {
        (!self.rest.is_empty()).then(|| self.value(0, wire_type)).transpose()
    }

    #[cold]
    fn skip_group(&mut self, group: u32) -> Result<(), DecodeError> {
        if self.depth >= MAX_DEPTH {
            return Err(DecodeError::TooDeep);
        }
        self.depth += 1;
        loop {
            match self.key()? {
                (number, GROUP_END) if number == group => break,
                (number, wire_type) => self.value(number, wire_type)?,
            };
        }
        self.depth -= 1;
        Ok(())
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, DecodeError> {
        match *self.rest {
            [byte @ ..0x80, ref rest @ ..] => {
                self.rest = rest;
                Ok(byte.into())
            }
            [low, high @ ..0x80, ref rest @ ..] => {
                self.rest = rest;
                Ok(u64::from(low & 0x7f) | u64::from(high) << 7)
            }
            _ => self.long_varint(),
        }
    }

    fn long_varint(&mut self) -> Result<u64, DecodeError> {
        let mut value = 0;
        for (index, &byte) in self.rest.iter().enumerate() {
            if index == 9 && byte > 1 {
                return Err(DecodeError::NotProtobuf("a number has more than 64 bits"));
            }
            value |= u64::from(byte & 0x7f) << (7 * index);
            if byte < 0x80 {
                self.rest = &self.rest[index + 1..];
                return Ok(value);
            }
        }
        Err(DecodeError::Truncated)
    }
}

/// The last value of the field `number`, as far as the message can be read.
pub fn find(message: &[u8], number: u32) -> Option<&[u8]> {
    let mut reader = Reader::new(message, 0);
    let fields = std::iter::from_fn(|| reader.field().ok()?);
    fields.filter(|field| field.number == number).last().map(|field| field.value)
}

/// Like [`find`], for a `fixed64`, which is 0 if it is absent.
pub fn find_fixed64(message: &[u8], number: u32) -> u64 {
    find(message, number).and_then(|value| value.try_into().ok()).map_or(0, u64::from_le_bytes)
}

#[inline]
pub fn put_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub fn put_key(out: &mut Vec<u8>, number: u32, wire_type: u32) {
    put_varint(out, u64::from(number << 3 | wire_type));
}

/// Writes what precedes a delimited field's `length` bytes.
#[inline]
pub fn put_prefix(out: &mut Vec<u8>, number: u32, length: usize) {
    put_key(out, number, DELIMITED);
    put_varint(out, length as u64);
}

pub fn put_delimited(out: &mut Vec<u8>, number: u32, value: &[u8]) {
    put_prefix(out, number, value.len());
    out.extend_from_slice(value);
}

/// Makes a delimited field of what was written from `start` on, for when its length is known only afterwards.
pub fn insert_prefix(out: &mut Vec<u8>, start: usize, number: u32) {
    let length = out.len() - start;
    put_prefix(out, number, length);
    out[start..].rotate_left(length);
}

/// Makes one packed field of the fields that were written from `start` on.
pub fn pack(out: &mut Vec<u8>, start: usize, number: u32) {
    let fields = out.split_off(start);
    let mut reader = Reader::new(&fields, 0);
    while let Ok(Some(field)) = reader.field() {
        out.extend_from_slice(field.value);
    }
    if out.len() > start {
        insert_prefix(out, start, number);
    }
}

/// The size of a delimited field with a number below 16.
#[inline]
pub fn delimited_size(length: usize) -> usize {
    1 + ((length | 1).ilog2() / 7 + 1) as usize + length
}
