use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};

use super::key::same_key;
use super::loose;
use super::nearest::{self, Plain, is_any_value};
use super::output::Output;
use super::scalar::{self, Scalar};
use crate::descriptor::{Field, Kind, Message};
use crate::{Batch, DecodeError, Parsed, Signal, repair, text, wire};

impl Batch {
    /// Like [`Batch::parse`], for OTLP JSON. A value that does not fit its type is kept as nearly as possible,
    /// or else makes its span invalid.
    pub fn parse_json(request: &[u8]) -> Result<Parsed, DecodeError> {
        Self::parse_json_as(Signal::Traces, request)
    }

    /// The same for any signal.
    pub fn parse_json_as(signal: Signal, request: &[u8]) -> Result<Parsed, DecodeError> {
        let json = text::decode_json(request);
        Ok(read_request(signal, &json.text)?.parse()?.with_repaired_text(json.is_repaired))
    }
}

/// Converts an OTLP JSON request to protobuf, without building a tree.
///
/// Beyond the specification, it takes what real tools write: snake_case keys, enum names, base64 IDs and nulls.
/// Unknown keys are ignored, but an object with only those is an error, since success would hide a loss. So is a span
/// that cannot be converted, which [`Batch::parse_json`] would leave out and report.
pub fn to_protobuf(json: &[u8]) -> Result<Vec<u8>, DecodeError> {
    let out = read_request(Signal::Traces, &text::decode_json(json).text)?;
    match out.refused {
        Some(refused) => Err(DecodeError::Json(refused.reason)),
        None => Ok(out.bytes),
    }
}

fn read_request(signal: Signal, json: &str) -> Result<Output, DecodeError> {
    match convert(signal, json, false)? {
        (_, keys) if keys.are_all_unknown() => Err(DecodeError::not_of(signal)),
        (request, _) => Ok(request),
    }
}

/// The same for a file or a record, which may also be a list of requests or an API's answer, and have short IDs.
pub fn read_document(signal: Signal, json: &str) -> Result<(Output, Keys), DecodeError> {
    convert(signal, json, true)
}

fn convert(signal: Signal, json: &str, is_document: bool) -> Result<(Output, Keys), DecodeError> {
    let mut out = Output::new(signal, json.len() / 2);
    let converted = match append(json, is_document, &mut out) {
        Ok(keys) => Ok((out, keys)),
        // The first error is kept, since it has the position in the text as it was sent.
        Err(error) if error.is_syntax() => {
            drop(out);
            convert_loosely(signal, json, is_document).ok_or(error)
        }
        Err(error) => Err(error),
    };
    converted.map_err(|error| DecodeError::Json(shorten(error.to_string())))
}

#[cold]
fn convert_loosely(signal: Signal, json: &str, is_document: bool) -> Option<(Output, Keys)> {
    let quoted = loose::quote_non_finite_numbers(json);
    let mut out = Output::new(signal, 0);
    out.has_repaired_value = quoted.len() != json.len();
    let mut keys = Keys::default();
    for request in loose::documents(&quoted) {
        let inner = append(request, is_document, &mut out).ok()?;
        if inner.are_all_unknown() {
            return None;
        }
        keys.add(inner);
    }
    Some((out, keys))
}

fn append(request: &str, is_document: bool, out: &mut Output) -> serde_json::Result<Keys> {
    let mut parser = serde_json::Deserializer::from_str(request);
    let keys = Object { schema: out.signal.tables().request, is_document, out }.deserialize(&mut parser)?;
    parser.end()?;
    Ok(keys)
}

/// The parser quotes an unexpected string whole, however long it is.
fn shorten(message: String) -> String {
    let length = message.chars().count();
    if length <= 300 {
        return message;
    }
    message.chars().take(150).chain(['…']).chain(message.chars().skip(length - 150)).collect()
}

/// Which sorts of keys an object had.
#[derive(Default)]
pub struct Keys {
    pub known: bool,
    pub unknown: bool,
}

impl Keys {
    pub fn are_all_unknown(&self) -> bool {
        self.unknown && !self.known
    }

    fn add(&mut self, inner: Self) {
        (self.known, self.unknown) = (self.known | inner.known, self.unknown | inner.unknown);
    }
}

struct Object<'o> {
    schema: &'static Message,
    is_document: bool,
    out: &'o mut Output,
}

impl<'de> DeserializeSeed<'de> for Object<'_> {
    type Value = Keys;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Keys, D::Error> {
        if self.is_document { deserializer.deserialize_any(self) } else { deserializer.deserialize_map(self) }
    }
}

impl<'de> Visitor<'de> for Object<'_> {
    type Value = Keys;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "an object with `{}`", self.schema.name_of(1))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut requests: A) -> Result<Keys, A::Error> {
        let mut keys = Keys::default();
        while let Some(inner) = requests.next_element_seed(Object { out: self.out, ..self })? {
            if inner.are_all_unknown() {
                return Err(de::Error::custom(format!("an element of the list has no `{}`", self.schema.name_of(1))));
            }
            keys.add(inner);
        }
        Ok(keys)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Keys, A::Error> {
        let mut keys = Keys::default();
        let signal = self.out.signal;
        let is_outermost =
            self.is_document && signal == Signal::Traces && std::ptr::eq(self.schema, signal.tables().request);
        while let Some(found) = map.next_key_seed(Key { signal, schema: self.schema, is_outermost })? {
            match found {
                Found::Field(number, field) => {
                    keys.known = true;
                    let Self { schema: parent, is_document, .. } = self;
                    let is_list = field.repeated;
                    map.next_value_seed(Value { parent, number, field, is_list, is_document, out: self.out })?;
                }
                Found::Wrapper => keys.add(map.next_value_seed(Object { out: self.out, ..self })?),
                Found::Unknown => {
                    keys.unknown = true;
                    map.next_value::<IgnoredAny>()?;
                }
            }
        }
        Ok(keys)
    }
}

struct Key {
    signal: Signal,
    schema: &'static Message,
    is_outermost: bool,
}

enum Found {
    Field(u32, &'static Field),
    Wrapper,
    Unknown,
}

impl<'de> DeserializeSeed<'de> for Key {
    type Value = Found;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Key {
    type Value = Found;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<Self::Value, E> {
        let fields = || (1..).zip(self.schema.0).filter(|(_, field)| !field.name.is_empty());
        let key = match key {
            // The names that scopes had before OTLP 0.15. Ignoring them would drop their spans.
            _ if key.len() > 20 && same_key(key, "instrumentationLibrarySpans") => "scopeSpans",
            _ if key.len() > 20 && same_key(key, "instrumentationLibraryLogs") => "scopeLogs",
            _ if key.len() > 20 && same_key(key, "instrumentationLibraryMetrics") => "scopeMetrics",
            _ if key.len() > 20 && same_key(key, "instrumentationLibrary") => "scope",
            // From Tempo's API, and from version 3 of Jaeger's.
            "batches" if self.is_outermost => "resourceSpans",
            "trace" | "result" if self.is_outermost => return Ok(Found::Wrapper),
            _ => key,
        };
        let found = fields()
            .find(|(_, field)| field.name == key)
            .or_else(|| fields().find(|(_, field)| same_key(key, field.name)));
        match found {
            Some((number, field)) => Ok(Found::Field(number, field)),
            None if !std::ptr::eq(self.schema, self.signal.tables().request) => {
                let (names, place) = keys_with_items(self.signal);
                match names.iter().any(|name| same_key(key, name)) {
                    true => {
                        Err(E::custom(format!("{} belong in {place}, and these would be ignored", self.signal.items())))
                    }
                    false => Ok(Found::Unknown),
                }
            }
            None => Ok(Found::Unknown),
        }
    }
}

/// The keys that hold a signal's items, today or in early versions of OTLP, and where they belong.
fn keys_with_items(signal: Signal) -> (&'static [&'static str], &'static str) {
    match signal {
        Signal::Traces => (&["spans", "scopeSpans"], "`resourceSpans`, `scopeSpans`, `spans`"),
        Signal::Logs => (&["logRecords", "scopeLogs", "logs"], "`resourceLogs`, `scopeLogs`, `logRecords`"),
        Signal::Metrics => (
            &[
                "dataPoints",
                "metrics",
                "scopeMetrics",
                "intGauge",
                "intSum",
                "intHistogram",
                "doubleGauge",
                "doubleSum",
                "doubleHistogram",
                "doubleSummary",
            ],
            "`resourceMetrics`, `scopeMetrics`, `metrics`, a kind such as `gauge`, `dataPoints`",
        ),
    }
}

struct Value<'o> {
    parent: &'static Message,
    number: u32,
    field: &'static Field,
    is_list: bool,
    is_document: bool,
    out: &'o mut Output,
}

impl Value<'_> {
    fn scalar<E: de::Error>(self, value: Scalar<'_>) -> Result<(), E> {
        if self.is_list {
            return self.unusable(value.into());
        }
        let Self { parent, number, field, .. } = self;
        if scalar::write(&mut self.out.bytes, number, field.kind, value).is_some() {
            return Ok(());
        }
        let is_dropped = matches!(field.kind, Kind::Id(_)) && repair::drops_bad_ids(self.out.signal);
        if !is_dropped && nearest::write(&mut self.out.bytes, parent, number, field.kind, value).is_none() {
            return self.unusable(value.into());
        }
        self.out.has_repaired_value = true;
        Ok(())
    }

    /// For an array or object that was skipped. An empty one counts as absent: PHP and Lua write the one for the other.
    fn skipped<E: de::Error>(self, found: Unexpected<'_>, is_empty: bool) -> Result<(), E> {
        if !is_empty {
            return self.unusable(found);
        }
        self.out.has_repaired_value = true;
        Ok(())
    }

    /// Refuses the spans that the value belongs to. If it stands in place of an unknown number of them, that is all.
    fn unusable<E: de::Error>(self, found: Unexpected<'_>) -> Result<(), E> {
        let (expected, name) = (self.expected(), self.field.name);
        let tables = self.out.signal.tables();
        let fault = || format!("expected {expected} for `{name}`");
        match self.field.kind.message() {
            Some(schema) if tables.is_item(schema) && !self.is_list => self.out.message(self.number, schema, |out| {
                out.refuse(fault);
                Ok(())
            }),
            Some(schema) if tables.holds_items(schema) => Err(E::invalid_type(found, &self)),
            _ => {
                self.out.refuse(fault);
                Ok(())
            }
        }
    }

    fn expected(&self) -> &'static str {
        if self.is_list { "an array" } else { scalar::expected(self.field.kind) }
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
        write!(f, "{} for `{}`", self.expected(), self.field.name)
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        // Leaving it out of a histogram would move the buckets after it.
        if self.field.is_packable() && !self.is_list {
            return self.unusable(Unexpected::Unit);
        }
        // In an array of values it holds a place. Anywhere else it is the same as nothing.
        if self.field.repeated && !self.is_list && self.field.kind.message().is_some_and(is_any_value) {
            wire::put_delimited(&mut self.out.bytes, self.number, &[]);
        }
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
        match self.field.kind {
            Kind::Id(length) if self.is_document && is_short_hex(value, length) => {
                self.scalar(Scalar::Text(&format!("{value:0>digits$}", digits = 2 * length)))
            }
            _ => self.scalar(Scalar::Text(value)),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if self.is_list {
            let start = self.out.bytes.len();
            while items.next_element_seed(Value { is_list: false, out: self.out, ..self })?.is_some() {}
            if self.field.is_packable() {
                wire::pack(&mut self.out.bytes, start, self.number);
            }
            return Ok(());
        }
        if is_any_value(self.parent) {
            self.out.has_repaired_value = true;
            return Plain(&mut self.out.bytes).visit_seq(items);
        }
        if let Some(schema) = self.field.kind.message().filter(|schema| is_any_value(schema)) {
            self.out.has_repaired_value = true;
            return self.out.message(self.number, schema, |out| Plain(&mut out.bytes).visit_seq(items));
        }
        let is_empty = items.next_element::<IgnoredAny>()?.is_none();
        while !is_empty && items.next_element::<IgnoredAny>()?.is_some() {}
        self.skipped(Unexpected::Seq, is_empty)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let is_document = self.is_document;
        if let Some(schema) = self.field.kind.message().filter(|_| !self.is_list) {
            return self.out.message(self.number, schema, |out| {
                let start = out.bytes.len();
                if (Object { schema, is_document, out }).visit_map(map)?.unknown {
                    out.note_unknown_key(schema, start);
                }
                Ok(())
            });
        }
        if is_any_value(self.parent) {
            self.out.has_repaired_value = true;
            return Plain(&mut self.out.bytes).visit_map(map);
        }
        if let Kind::Attribute = self.field.kind {
            self.out.has_repaired_value = true;
            return nearest::attributes(&mut self.out.bytes, self.number, map);
        }
        let is_empty = map.next_entry::<IgnoredAny, IgnoredAny>()?.is_none();
        while !is_empty && map.next_entry::<IgnoredAny, IgnoredAny>()?.is_some() {}
        self.skipped(Unexpected::Map, is_empty)
    }
}

fn is_short_hex(id: &str, length: usize) -> bool {
    (1..2 * length).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_hexdigit())
}
