//! The OTLP trace messages (opentelemetry-proto 1.11) as tables, which drive validation and both JSON directions.

use crate::wire;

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
    Enum(&'static [&'static str]),
    Fixed32,
    Fixed64,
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
            Self::Fixed32 => wire::FIXED32,
            Self::Fixed64 | Self::Double => wire::FIXED64,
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

impl Message {
    #[inline]
    pub fn field(&self, number: u32) -> Option<&'static Field> {
        self.0.get(number as usize - 1).filter(|field| !matches!(field.kind, Kind::Reserved))
    }
}

pub const fn one(name: &'static str, kind: Kind) -> Field {
    Field { name, kind, repeated: false }
}

pub const fn many(name: &'static str, kind: Kind) -> Field {
    Field { name, kind, repeated: true }
}

pub static REQUEST: Message = Message(&[many("resourceSpans", Kind::Message(&RESOURCE_SPANS))]);

/// Where OTLP 0.15 to 0.18 let senders put a resource's scopes instead. It has the same wire format.
pub const LEGACY_SCOPE_FIELD: u32 = 1000;

pub static RESOURCE_SPANS: Message = Message(&[
    one("resource", Kind::Message(&RESOURCE)),
    many("scopeSpans", Kind::Message(&SCOPE_SPANS)),
    one("schemaUrl", Kind::String),
]);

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

pub static SCOPE_SPANS: Message = Message(&[
    one("scope", Kind::Message(&SCOPE)),
    many("spans", Kind::Message(&SPAN)),
    one("schemaUrl", Kind::String),
]);

static SCOPE: Message = Message(&[
    one("name", Kind::String),
    one("version", Kind::String),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
]);

const SPAN_KINDS: &[&str] = &[
    "SPAN_KIND_UNSPECIFIED",
    "SPAN_KIND_INTERNAL",
    "SPAN_KIND_SERVER",
    "SPAN_KIND_CLIENT",
    "SPAN_KIND_PRODUCER",
    "SPAN_KIND_CONSUMER",
];

pub static SPAN: Message = Message(&[
    one("traceId", Kind::Id(16)),
    one("spanId", Kind::Id(8)),
    one("traceState", Kind::String),
    one("parentSpanId", Kind::Id(8)),
    one("name", Kind::String),
    one("kind", Kind::Enum(SPAN_KINDS)),
    one("startTimeUnixNano", Kind::Fixed64),
    one("endTimeUnixNano", Kind::Fixed64),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
    many("events", Kind::Message(&EVENT)),
    one("droppedEventsCount", Kind::Uint32),
    many("links", Kind::Message(&LINK)),
    one("droppedLinksCount", Kind::Uint32),
    one("status", Kind::Message(&STATUS)),
    one("flags", Kind::Fixed32),
]);

static EVENT: Message = Message(&[
    one("timeUnixNano", Kind::Fixed64),
    one("name", Kind::String),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
]);

static LINK: Message = Message(&[
    one("traceId", Kind::Id(16)),
    one("spanId", Kind::Id(8)),
    one("traceState", Kind::String),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
    one("flags", Kind::Fixed32),
]);

static STATUS: Message = Message(&[
    one("", Kind::Reserved),
    one("message", Kind::String),
    one("code", Kind::Enum(&["STATUS_CODE_UNSET", "STATUS_CODE_OK", "STATUS_CODE_ERROR"])),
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
