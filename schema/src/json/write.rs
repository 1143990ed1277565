use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value};

use crate::Batch;
use crate::descriptor::metrics::VALUE_NAMES;
use crate::descriptor::{ANY_VALUE, Kind, Message};
use crate::wire::{DELIMITED, Reader};

/// The batch as OTLP JSON. Unknown protobuf fields have no name there and are left out.
pub fn from_batch(batch: &Batch) -> Value {
    let mut request = Map::new();
    // Regrouping brings scopes under their current field number.
    merge(batch.signal().tables().request, batch.filter(|_| true).otlp(), &mut request);
    request.into()
}

/// Follows protobuf's rules for a field that occurs twice. A batch is valid, so reading cannot fail.
fn merge(schema: &'static Message, bytes: &[u8], object: &mut Map<String, Value>) {
    let mut reader = Reader::new(bytes, 0);
    while let Ok(Some(found)) = reader.field() {
        let Some(field) = schema.field(found.number) else { continue };
        if std::ptr::eq(schema, &ANY_VALUE) {
            object.retain(|name, _| name == field.name);
        } else if VALUE_NAMES.contains(&field.name) {
            object.retain(|name, _| !VALUE_NAMES.contains(&name.as_str()));
        }
        let mut slot =
            object.entry(field.name).or_insert_with(|| if field.repeated { Value::Array(vec![]) } else { Value::Null });
        if let Value::Array(items) = slot {
            if field.is_packable() && found.wire_type == DELIMITED {
                let mut values = Reader::new(found.value, 0);
                while let Ok(Some(value)) = values.packed(field.kind.wire_type()) {
                    items.push(scalar(field.kind, value));
                }
                continue;
            }
            let index = items.len();
            items.push(Value::Null);
            slot = &mut items[index];
        }
        *slot = match field.kind.message() {
            Some(inner) => {
                let mut fields = if let Value::Object(earlier) = slot.take() { earlier } else { Map::new() };
                merge(inner, found.value, &mut fields);
                fields.into()
            }
            None => scalar(field.kind, found.value),
        };
    }
}

fn scalar(kind: Kind, bytes: &[u8]) -> Value {
    let varint = || Reader::new(bytes, 0).varint().unwrap_or_default();
    let fixed64 = || u64::from_le_bytes(bytes.try_into().unwrap_or_default());
    match kind {
        Kind::String => String::from_utf8_lossy(bytes).into(),
        Kind::Bytes => STANDARD.encode(bytes).into(),
        Kind::Id(_) => hex::encode(bytes).into(),
        Kind::Bool => (varint() != 0).into(),
        Kind::Int32 | Kind::Enum(_) => (varint() as i32).into(),
        Kind::Int64 => (varint() as i64).to_string().into(),
        Kind::Uint32 => (varint() as u32).into(),
        Kind::Uint64 => varint().to_string().into(),
        Kind::Sint32 => ((varint() as u32 >> 1).cast_signed() ^ -(varint() as i32 & 1)).into(),
        Kind::Sfixed64 => fixed64().cast_signed().to_string().into(),
        Kind::Fixed32 => u32::from_le_bytes(bytes.try_into().unwrap_or_default()).into(),
        Kind::Fixed64 => fixed64().to_string().into(),
        Kind::Double => double(f64::from_bits(fixed64())),
        Kind::Reserved | Kind::Message(_) | Kind::Attribute => Value::Null,
    }
}

/// JSON has no numbers for what is not finite.
pub fn double(value: f64) -> Value {
    match value {
        f64::INFINITY => "Infinity".into(),
        f64::NEG_INFINITY => "-Infinity".into(),
        _ if value.is_nan() => "NaN".into(),
        _ => value.into(),
    }
}
