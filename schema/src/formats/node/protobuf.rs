//! Protobuf by a table. No table that is read this way contains itself, which bounds the nesting.

use std::borrow::Cow;

use super::{Count, Node};
use crate::DecodeError;
use crate::descriptor::{Kind, Message};
use crate::json::scalar;
use crate::wire::{self, Reader};

pub fn read<'a>(schema: &Message, bytes: &'a [u8]) -> Result<Node<'a>, DecodeError> {
    message(schema, bytes, &mut Count::default())
}

fn message<'a>(schema: &Message, bytes: &'a [u8], count: &mut Count) -> Result<Node<'a>, DecodeError> {
    let (mut reader, mut fields) = (Reader::new(bytes, 0), Vec::<(Cow<'a, str>, Node<'a>)>::new());
    while let Some(found) = reader.field()? {
        let Some(field) = schema.field(found.number) else { continue };
        if found.wire_type != field.kind.wire_type() {
            return Err(DecodeError::WrongType(field.name));
        }
        count.add()?;
        let value = value(field.kind, found.value, count)?;
        match fields.iter_mut().find(|(name, _)| name == field.name) {
            Some((_, Node::List(items))) => items.push(value),
            Some((_, earlier)) => *earlier = value,
            None => fields.push((field.name.into(), if field.repeated { Node::List(vec![value]) } else { value })),
        }
    }
    fields.shrink_to_fit();
    Ok(Node::Object(fields))
}

fn value<'a>(kind: Kind, bytes: &'a [u8], count: &mut Count) -> Result<Node<'a>, DecodeError> {
    let varint = || Reader::new(bytes, 0).varint().map(|number| number as i64);
    let fixed = || i64::from_le_bytes(bytes.try_into().unwrap_or_default());
    Ok(match kind {
        Kind::Message(inner) => message(inner, bytes, count)?,
        Kind::String => Node::Text(String::from_utf8_lossy(bytes)),
        Kind::Bool => Node::Bool(varint()? != 0),
        Kind::Int32 | Kind::Int64 | Kind::Uint32 | Kind::Enum(_) => super::integer(kind, varint()?),
        Kind::Fixed64 => Node::Int(fixed()),
        Kind::Double => Node::Float(f64::from_bits(fixed() as u64)),
        _ => bytes.into(),
    })
}

pub fn write(schema: &Message, node: &Node<'_>) -> Vec<u8> {
    let mut out = Vec::new();
    for (number, field) in (1..).zip(schema.0) {
        let items = match node.get(field.name) {
            Node::Null => continue,
            Node::List(items) => &items[..],
            one => std::slice::from_ref(one),
        };
        for item in items {
            match (field.kind, item) {
                (Kind::Message(inner), _) => wire::put_delimited(&mut out, number, &write(inner, item)),
                (_, Node::Bytes(bytes)) => wire::put_delimited(&mut out, number, bytes),
                (kind, _) => _ = item.scalar().and_then(|value| scalar::write(&mut out, number, kind, value)),
            }
        }
    }
    out
}
