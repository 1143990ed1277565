use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::scalar::{self, Scalar};
use crate::descriptor::{Field, Message, REQUEST};
use crate::{DecodeError, text, wire};

/// Converts an OTLP JSON request to protobuf, without building a tree.
///
/// Beyond the specification, it takes what real tools write: snake_case keys, enum names, base64 IDs and nulls.
/// Unknown keys are ignored, but an object with only those is an error, since success would hide a loss.
pub fn to_protobuf(json: &[u8]) -> Result<Vec<u8>, DecodeError> {
    let json = text::decode(json)?;
    let mut out = Vec::with_capacity(json.len() / 2);
    let mut parser = serde_json::Deserializer::from_str(&json);
    let keys = parser
        .deserialize_map(Object { schema: &REQUEST, out: &mut out })
        .and_then(|keys| parser.end().map(|()| keys))
        .map_err(|error| DecodeError::Json(shorten(error.to_string())))?;
    if keys.unknown && !keys.known { Err(DecodeError::NotTraces) } else { Ok(out) }
}

/// The parser quotes an unexpected string whole, however long it is.
fn shorten(message: String) -> String {
    let length = message.chars().count();
    if length <= 300 {
        return message;
    }
    message.chars().take(150).chain(['…']).chain(message.chars().skip(length - 150)).collect()
}

#[derive(Default)]
struct Keys {
    known: bool,
    unknown: bool,
}

struct Object<'o> {
    schema: &'static Message,
    out: &'o mut Vec<u8>,
}

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Keys;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object with `resourceSpans`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Keys, A::Error> {
        let mut keys = Keys::default();
        while let Some(found) = map.next_key_seed(Key(self.schema))? {
            match found {
                Some((number, field)) => {
                    keys.known = true;
                    map.next_value_seed(Value { number, field, is_list: field.repeated, out: self.out })?;
                }
                None => {
                    keys.unknown = true;
                    map.next_value::<IgnoredAny>()?;
                }
            }
        }
        Ok(keys)
    }
}

struct Key(&'static Message);

impl<'de> DeserializeSeed<'de> for Key {
    type Value = Option<(u32, &'static Field)>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key {
    type Value = Option<(u32, &'static Field)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<Self::Value, E> {
        let fields = || (1..).zip(self.0.0).filter(|(_, field)| !field.name.is_empty());
        let folded = || key.bytes().filter(|&byte| byte != b'_').map(|byte| byte.to_ascii_lowercase());
        // The names that scopes had before OTLP 0.15. Ignoring them would drop their spans.
        let key = match key {
            "instrumentationLibrarySpans" | "instrumentation_library_spans" => "scopeSpans",
            "instrumentationLibrary" | "instrumentation_library" => "scope",
            _ => key,
        };
        Ok(fields()
            .find(|(_, field)| field.name == key)
            .or_else(|| fields().find(|(_, field)| folded().eq(field.name.bytes().map(|b| b.to_ascii_lowercase())))))
    }
}

struct Value<'o> {
    number: u32,
    field: &'static Field,
    is_list: bool,
    out: &'o mut Vec<u8>,
}

impl Value<'_> {
    fn scalar<E: de::Error>(self, value: Scalar<'_>) -> Result<(), E> {
        let written = if self.is_list { None } else { scalar::write(self.out, self.number, self.field.kind, value) };
        written.ok_or_else(|| E::invalid_value(value.into(), &self))
    }
}

impl<'de> DeserializeSeed<'de> for Value<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let expected = if self.is_list { "an array" } else { scalar::expected(self.field.kind) };
        write!(f, "{expected} for `{}`", self.field.name)
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.scalar(Scalar::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.scalar(Scalar::Signed(value))
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.scalar(Scalar::Unsigned(value))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.scalar(Scalar::Float(value))
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<(), E> {
        self.scalar(Scalar::Text(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if !self.is_list {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        while items.next_element_seed(Value { is_list: false, out: self.out, ..self })?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<(), A::Error> {
        let Some(schema) = self.field.kind.message().filter(|_| !self.is_list) else {
            return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
        };
        // The length is known only afterwards, so the prefix is written behind the message and rotated in front.
        let start = self.out.len();
        Object { schema, out: self.out }.visit_map(map)?;
        let length = self.out.len() - start;
        wire::put_prefix(self.out, self.number, length);
        self.out[start..].rotate_left(length);
        Ok(())
    }
}
