//! Thrift's binary and compact protocols, by a table. Nothing is allocated for a length before its bytes are there.

use super::{Count, Node};
use crate::DecodeError;
use crate::descriptor::{Kind, Message};
use crate::wire;

/// Apache Thrift's own limit. Spans nest 6 deep.
const MAX_DEPTH: u32 = 64;
const UNKNOWN: Message = Message(&[]);

// The types, as the binary protocol numbers them.
const STOP: u8 = 0;
const BOOL: u8 = 2;
const BYTE: u8 = 3;
const DOUBLE: u8 = 4;
const I16: u8 = 6;
const I32: u8 = 8;
const I64: u8 = 10;
const STRING: u8 = 11;
const STRUCT: u8 = 12;
const MAP: u8 = 13;
const SET: u8 = 14;
const LIST: u8 = 15;
const UUID: u8 = 16;
/// By the compact protocol's numbers.
const COMPACT_TYPES: [u8; 14] = [STOP, BOOL, BOOL, BYTE, I16, I32, I64, DOUBLE, STRING, LIST, SET, MAP, STRUCT, UUID];

pub struct Reader<'a> {
    rest: &'a [u8],
    compact: bool,
    count: Count,
}

fn malformed(cause: &str) -> DecodeError {
    DecodeError::Malformed { format: "Thrift", cause: cause.into() }
}

impl<'a> Reader<'a> {
    pub fn binary(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, compact: false, count: Count::default() }
    }

    /// Reads the start of a call in either protocol, and returns the method. Its arguments follow as a struct.
    pub fn call(bytes: &'a [u8]) -> Result<(&'a [u8], Self), DecodeError> {
        let mut reader = Self { compact: bytes.first() == Some(&0x82), ..Self::binary(bytes) };
        // Before and after the name stand the version, the type of message and its sequence number.
        let (before, after) = match bytes {
            [0x82, ..] => (2, 0),
            [0x80, 0x01, ..] => (4, 4),
            _ => (0, 5),
        };
        reader.take(before)?;
        if reader.compact {
            reader.varint()?;
        }
        let method = reader.string()?;
        reader.take(after)?;
        Ok((method, reader))
    }

    /// The struct that makes up the rest.
    pub fn only_struct(self, schema: &'static Message) -> Result<Node<'a>, DecodeError> {
        self.only(STRUCT, schema)
    }

    /// The list of structs that makes up the rest.
    pub fn only_list(self, schema: &'static Message) -> Result<Node<'a>, DecodeError> {
        self.only(LIST, schema)
    }

    fn only(mut self, wire_type: u8, schema: &'static Message) -> Result<Node<'a>, DecodeError> {
        let node = self.value(wire_type, Kind::Message(schema), 0)?;
        if self.rest.is_empty() { Ok(node) } else { Err(malformed("bytes follow the end of the message")) }
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], DecodeError> {
        self.rest.split_off(..length).ok_or_else(|| malformed("it ends in the middle of a value"))
    }

    fn big_endian(&mut self, length: usize) -> Result<i64, DecodeError> {
        let unused = 64 - 8 * length;
        Ok(self.take(length)?.iter().fold(0, |number, byte| number << 8 | i64::from(*byte)) << unused >> unused)
    }

    fn byte(&mut self) -> Result<u8, DecodeError> {
        Ok(self.big_endian(1)? as u8)
    }

    fn varint(&mut self) -> Result<u64, DecodeError> {
        let mut reader = wire::Reader::new(self.rest, 0);
        let number = reader.varint().map_err(|_| malformed("a number is cut short or too long"))?;
        self.rest = reader.rest();
        Ok(number)
    }

    fn integer(&mut self, length: usize) -> Result<i64, DecodeError> {
        if !self.compact {
            return self.big_endian(length);
        }
        self.varint().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    /// Every element takes a byte at least, so a false length is refused at once.
    fn length(&mut self) -> Result<usize, DecodeError> {
        let length = if self.compact { self.varint()? } else { self.big_endian(4)? as u64 };
        let length = usize::try_from(length).ok().filter(|&length| length <= self.rest.len());
        length.ok_or_else(|| malformed("a length exceeds the message"))
    }

    fn string(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.length()?;
        self.take(length)
    }

    fn wire_type(&self, header: u8) -> u8 {
        if self.compact { COMPACT_TYPES.get(usize::from(header & 0xf)).copied().unwrap_or(u8::MAX) } else { header }
    }

    fn value(&mut self, wire_type: u8, kind: Kind, depth: u32) -> Result<Node<'a>, DecodeError> {
        self.count.add()?;
        if depth > MAX_DEPTH {
            return Err(malformed("it is nested more than 64 deep"));
        }
        Ok(match wire_type {
            BOOL => Node::Bool(self.byte()? == 1),
            BYTE => Node::Int(self.big_endian(1)?),
            I16 => Node::Int(self.integer(2)?),
            I32 => super::integer(kind, self.integer(4)?),
            I64 => Node::Int(self.integer(8)?),
            DOUBLE => {
                let bits = self.big_endian(8)? as u64;
                Node::Float(f64::from_bits(if self.compact { bits.swap_bytes() } else { bits }))
            }
            // Clients cut long tags at any byte, and that must not cost the span.
            STRING if matches!(kind, Kind::String) => Node::Text(String::from_utf8_lossy(self.string()?)),
            STRING => self.string()?.into(),
            UUID => self.take(16)?.into(),
            STRUCT => self.fields(kind.message().unwrap_or(&UNKNOWN), depth + 1)?,
            LIST | SET => self.items(kind, depth + 1)?,
            MAP => self.skip_map(depth + 1)?,
            _ => return Err(malformed("a value has an unknown type")),
        })
    }

    fn fields(&mut self, schema: &Message, depth: u32) -> Result<Node<'a>, DecodeError> {
        let (mut fields, mut id) = (Vec::new(), 0i64);
        while let header @ 1.. = self.byte()? {
            id = if self.compact && header > 0xf { id.wrapping_add((header >> 4).into()) } else { self.integer(2)? };
            let field = u32::try_from(id).ok().filter(|&id| id > 0).and_then(|id| schema.field(id));
            let value = match self.wire_type(header) {
                BOOL if self.compact => self.count.add().map(|()| Node::Bool(header & 0xf == 1))?,
                wire_type => self.value(wire_type, field.map_or(Kind::Bytes, |field| field.kind), depth)?,
            };
            fields.extend(field.map(|field| (field.name.into(), value)));
        }
        fields.shrink_to_fit();
        Ok(Node::Object(fields))
    }

    fn items(&mut self, kind: Kind, depth: u32) -> Result<Node<'a>, DecodeError> {
        let header = self.byte()?;
        let length = if self.compact && header < 0xf0 { usize::from(header >> 4) } else { self.length()? };
        (0..length).map(|_| self.value(self.wire_type(header), kind, depth)).collect()
    }

    /// No span format has one, but a later version might.
    fn skip_map(&mut self, depth: u32) -> Result<Node<'a>, DecodeError> {
        let (types, length) = if self.compact {
            let length = self.length()?;
            let both = if length > 0 { self.byte()? } else { 0 };
            ([both >> 4, both], length)
        } else {
            ([self.byte()?, self.byte()?], self.length()?)
        };
        for header in std::iter::repeat_n(types, length).flatten() {
            self.value(self.wire_type(header), Kind::Bytes, depth)?;
        }
        Ok(Node::Null)
    }
}

/// A struct in the binary protocol.
pub fn write(schema: &Message, node: &Node<'_>, out: &mut Vec<u8>) {
    for (id, field) in (1i16..).zip(schema.0).filter(|(_, field)| node.has(field.name)) {
        out.push(if field.repeated { LIST } else { type_of(field.kind) });
        out.extend(id.to_be_bytes());
        write_value(field.kind, node.get(field.name), out);
    }
    out.push(STOP);
}

fn type_of(kind: Kind) -> u8 {
    match kind {
        Kind::Bool => BOOL,
        Kind::Double => DOUBLE,
        Kind::Int32 | Kind::Enum(_) => I32,
        Kind::Int64 => I64,
        Kind::Message(_) => STRUCT,
        _ => STRING,
    }
}

fn write_value(kind: Kind, node: &Node<'_>, out: &mut Vec<u8>) {
    let small = |number: usize| (number as i32).to_be_bytes();
    match (kind, node) {
        (_, Node::List(items)) => {
            out.push(type_of(kind));
            out.extend(small(items.len()));
            items.iter().for_each(|item| write_value(kind, item, out));
        }
        (Kind::Message(inner), _) => write(inner, node, out),
        (Kind::Enum(names), Node::Text(text)) => {
            out.extend(small(names.iter().position(|name| name == text).unwrap_or(0)))
        }
        (Kind::Int32, Node::Int(number)) => out.extend(small(*number as usize)),
        (_, Node::Int(number)) => out.extend(number.to_be_bytes()),
        (_, Node::Float(number)) => out.extend(number.to_be_bytes()),
        (_, Node::Bool(value)) => out.push((*value).into()),
        (_, Node::Text(text)) => out.extend(small(text.len()).iter().chain(text.as_bytes())),
        (_, Node::Bytes(bytes)) => out.extend(small(bytes.len()).iter().chain(&**bytes)),
        (_, Node::Null | Node::Object(_)) => {}
    }
}
