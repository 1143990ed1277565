use super::{Kind, Message, RESERVED, RESOURCE, SCOPE, Tables, many, one};

pub static TABLES: Tables =
    Tables { request: &REQUEST, resource: &RESOURCE_SPANS, scope: &SCOPE_SPANS, groups: &[], items: &[&SPAN] };

static REQUEST: Message = Message(&[many("resourceSpans", Kind::Message(&RESOURCE_SPANS))]);

static RESOURCE_SPANS: Message = Message(&[
    one("resource", Kind::Message(&RESOURCE)),
    many("scopeSpans", Kind::Message(&SCOPE_SPANS)),
    one("schemaUrl", Kind::String),
]);

static SCOPE_SPANS: Message = Message(&[
    one("scope", Kind::Message(&SCOPE)),
    many("spans", Kind::Message(&SPAN)),
    one("schemaUrl", Kind::String),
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

pub static EVENT: Message = Message(&[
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

pub static STATUS: Message = Message(&[
    RESERVED,
    one("message", Kind::String),
    one("code", Kind::Enum(&["STATUS_CODE_UNSET", "STATUS_CODE_OK", "STATUS_CODE_ERROR"])),
]);
