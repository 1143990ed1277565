//! JSON's strings, numbers and booleans as protobuf fields.

use std::fmt;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use serde::de::Unexpected;

use crate::descriptor::Kind;
use crate::wire;

#[derive(Clone, Copy)]
pub enum Scalar<'a> {
    Bool(bool),
    Signed(i64),
    Unsigned(u64),
    Float(f64),
    Text(&'a str),
}

impl<'a> From<Scalar<'a>> for Unexpected<'a> {
    fn from(value: Scalar<'a>) -> Self {
        match value {
            Scalar::Bool(value) => Self::Bool(value),
            Scalar::Signed(value) => Self::Signed(value),
            Scalar::Unsigned(value) => Self::Unsigned(value),
            Scalar::Float(value) => Self::Float(value),
            Scalar::Text(value) => Self::Str(value),
        }
    }
}

impl fmt::Display for Scalar<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => write!(f, "{value}"),
            Self::Signed(value) => write!(f, "{value}"),
            Self::Unsigned(value) => write!(f, "{value}"),
            // This form has an exponent where the other has hundreds of digits.
            Self::Float(value) => write!(f, "{value:?}"),
            Self::Text(text) => f.write_str(text),
        }
    }
}

pub fn expected(kind: Kind) -> &'static str {
    match kind {
        Kind::String | Kind::Reserved => "a string",
        Kind::Bytes => "base64",
        Kind::Id(_) => "hex digits",
        Kind::Bool => "true or false",
        Kind::Int32 | Kind::Sint32 | Kind::Enum(_) => "a 32-bit integer",
        Kind::Int64 | Kind::Sfixed64 => "a 64-bit integer",
        Kind::Uint32 | Kind::Fixed32 => "an unsigned 32-bit integer",
        Kind::Uint64 | Kind::Fixed64 => "an unsigned 64-bit integer",
        Kind::Double => "a number",
        Kind::Message(_) | Kind::Attribute => "an object",
    }
}

/// Writes the field, or writes nothing and returns `None` if `value` is no `kind`.
pub fn write(out: &mut Vec<u8>, number: u32, kind: Kind, value: Scalar<'_>) -> Option<()> {
    let start = out.len();
    wire::put_key(out, number, kind.wire_type());
    let written = write_value(out, kind, value);
    if written.is_none() {
        out.truncate(start);
    }
    written
}

fn write_value(out: &mut Vec<u8>, kind: Kind, value: Scalar<'_>) -> Option<()> {
    match (kind, value) {
        (Kind::String, Scalar::Text(text)) => put_bytes(out, text.as_bytes()),
        (Kind::Bytes, Scalar::Text(text)) => put_bytes(out, &base64(text)?),
        (Kind::Id(length), Scalar::Text(text)) => put_bytes(out, &id(text, length)?),
        (Kind::Bool, Scalar::Bool(value)) => out.push(value.into()),
        (Kind::Enum(names), Scalar::Text(text)) if names.contains(&text) => {
            wire::put_varint(out, names.iter().position(|name| *name == text)? as u64);
        }
        (Kind::Int32 | Kind::Enum(_), _) => wire::put_varint(out, i64::from(integer::<i32>(value)?) as u64),
        (Kind::Int64, _) => wire::put_varint(out, integer::<i64>(value)? as u64),
        (Kind::Uint32, _) => wire::put_varint(out, integer::<u32>(value)?.into()),
        (Kind::Uint64, _) => wire::put_varint(out, integer::<u64>(value)?),
        (Kind::Sint32, _) => {
            let number = integer::<i32>(value)?;
            wire::put_varint(out, ((number << 1) ^ (number >> 31)).cast_unsigned().into());
        }
        (Kind::Sfixed64, _) => out.extend(integer::<i64>(value)?.to_le_bytes()),
        (Kind::Fixed32, _) => out.extend(integer::<u32>(value)?.to_le_bytes()),
        (Kind::Fixed64, _) => out.extend(integer::<u64>(value)?.to_le_bytes()),
        (Kind::Double, _) => out.extend(float(value)?.to_le_bytes()),
        _ => return None,
    }
    Some(())
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    wire::put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Hex of the wrong length passes here, so that validation refuses just its span.
pub fn id(text: &str, length: usize) -> Option<Vec<u8>> {
    if !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return base64(text).filter(|bytes| bytes.len() == length);
    }
    if text.len().is_multiple_of(2) { hex::decode(text).ok() } else { hex::decode(format!("0{text}")).ok() }
}

pub fn base64(text: &str) -> Option<Vec<u8>> {
    let text = text.trim_end_matches('=');
    STANDARD_NO_PAD.decode(text).or_else(|_| URL_SAFE_NO_PAD.decode(text)).ok()
}

pub fn integer<T: TryFrom<i128>>(value: Scalar<'_>) -> Option<T> {
    let whole = |value: f64| (value.fract() == 0.0).then_some(value as i128);
    let wide = match value {
        Scalar::Signed(value) => value.into(),
        Scalar::Unsigned(value) => value.into(),
        Scalar::Float(value) => whole(value)?,
        Scalar::Text(text) => match text.parse() {
            Ok(value) => value,
            Err(_) => match split_decimal(text) {
                Some((digits, fraction)) if fraction.bytes().all(|digit| digit == b'0') => digits,
                Some(_) => return None,
                None => whole(text.parse().ok()?)?,
            },
        },
        Scalar::Bool(_) => return None,
    };
    wide.try_into().ok()
}

/// The whole part of a number such as `12.50`, and the digits after its point. As a float, a time would lose digits.
pub fn split_decimal(text: &str) -> Option<(i128, &str)> {
    let (whole, fraction) = text.split_once('.')?;
    fraction.bytes().all(|byte| byte.is_ascii_digit()).then_some((whole.parse().ok()?, fraction))
}

pub fn float(value: Scalar<'_>) -> Option<f64> {
    match value {
        Scalar::Signed(value) => Some(value as f64),
        Scalar::Unsigned(value) => Some(value as f64),
        Scalar::Float(value) => Some(value),
        Scalar::Text(text) => text.parse().ok(),
        Scalar::Bool(_) => None,
    }
}
