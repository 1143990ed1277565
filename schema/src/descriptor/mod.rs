//! The OTLP messages (opentelemetry-proto 1.11) as tables, which drive validation and both JSON directions.

pub mod logs;
pub mod metrics;
pub mod traces;

use crate::{Signal, wire};

/// The messages of one signal that enclose its items, which have the same field numbers in every signal.
pub struct Tables {
    pub request: &'static Message,
    pub resource: &'static Message,
    pub scope: &'static Message,
    /// What lies between a scope and its items.
    pub groups: &'static [&'static Message],
    pub items: &'static [&'static Message],
}

impl Tables {
    pub fn is_item(&self, schema: &Message) -> bool {
        self.items.iter().any(|&item| std::ptr::eq(schema, item))
    }

    /// Whether it is an item, or something within the request that has items in it.
    pub fn holds_items(&self, schema: &Message) -> bool {
        let mut holders = [&self.resource, &self.scope].into_iter().chain(self.groups).chain(self.items);
        holders.any(|&holder| std::ptr::eq(schema, holder))
    }
}

impl Signal {
    pub(crate) fn tables(self) -> &'static Tables {
        self.pick([&traces::TABLES, &logs::TABLES, &metrics::TABLES])
    }
}

/// A message's fields, where field number `n` stands at index `n - 1`.
pub struct Message(pub &'static [Field]);

pub struct Field {
    /// As OTLP JSON spells it.
    pub name: &'static str,
    pub kind: Kind,
    pub repeated: bool,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Reserved,
    String,
    Bytes,
    /// Empty, or this many bytes.
    Id(usize),
    Bool,
    Int32,
    Int64,
    Uint32,
    Uint64,
    Sint32,
    Enum(&'static [&'static str]),
    Fixed32,
    Fixed64,
    Sfixed64,
    Double,
    Message(&'static Message),
    /// A `KeyValue`. Most of a span's bytes are these, so validation has a shortcut for them.
    Attribute,
}

impl Kind {
    #[inline]
    pub fn wire_type(self) -> u32 {
        match self {
            Self::Bool | Self::Int32 | Self::Int64 | Self::Uint32 | Self::Enum(_) | Self::Reserved => wire::VARINT,
            Self::Uint64 | Self::Sint32 => wire::VARINT,
            Self::Fixed32 => wire::FIXED32,
            Self::Fixed64 | Self::Sfixed64 | Self::Double => wire::FIXED64,
            Self::String | Self::Bytes | Self::Id(_) | Self::Message(_) | Self::Attribute => wire::DELIMITED,
        }
    }

    pub fn message(self) -> Option<&'static Message> {
        match self {
            Self::Message(message) => Some(message),
            Self::Attribute => Some(&KEY_VALUE),
            _ => None,
        }
    }
}

impl Field {
    /// Whether its values may stand together in one delimited field, which is how senders write lists of numbers.
    pub fn is_packable(&self) -> bool {
        self.repeated && self.kind.wire_type() != wire::DELIMITED
    }
}

impl Message {
    /// The name of the field `number`, or none.
    pub fn name_of(&self, number: u32) -> &'static str {
        self.field(number).map_or("", |field| field.name)
    }

    #[inline]
    pub fn field(&self, number: u32) -> Option<&'static Field> {
        self.0.get(number as usize - 1).filter(|field| !matches!(field.kind, Kind::Reserved))
    }
}

pub const fn one(name: &'static str, kind: Kind) -> Field {
    Field { name, kind, repeated: false }
}

/// A field number that is not in use.
const RESERVED: Field = one("", Kind::Reserved);

pub const fn many(name: &'static str, kind: Kind) -> Field {
    Field { name, kind, repeated: true }
}

/// Where OTLP 0.15 to 0.18 let senders put a resource's scopes instead. It has the same wire format.
pub const LEGACY_SCOPE_FIELD: u32 = 1000;

static RESOURCE: Message = Message(&[
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
    many("entityRefs", Kind::Message(&ENTITY_REF)),
]);

static ENTITY_REF: Message = Message(&[
    one("schemaUrl", Kind::String),
    one("type", Kind::String),
    many("idKeys", Kind::String),
    many("descriptionKeys", Kind::String),
]);

static SCOPE: Message = Message(&[
    one("name", Kind::String),
    one("version", Kind::String),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
]);

pub static KEY_VALUE: Message =
    Message(&[one("key", Kind::String), one("value", Kind::Message(&ANY_VALUE)), one("keyStrindex", Kind::Int32)]);

/// All its fields form one `oneof`.
pub static ANY_VALUE: Message = Message(&[
    one("stringValue", Kind::String),
    one("boolValue", Kind::Bool),
    one("intValue", Kind::Int64),
    one("doubleValue", Kind::Double),
    one("arrayValue", Kind::Message(&ARRAY_VALUE)),
    one("kvlistValue", Kind::Message(&KEY_VALUE_LIST)),
    one("bytesValue", Kind::Bytes),
    one("stringValueStrindex", Kind::Int32),
]);

static ARRAY_VALUE: Message = Message(&[many("values", Kind::Message(&ANY_VALUE))]);

static KEY_VALUE_LIST: Message = Message(&[many("values", Kind::Attribute)]);
