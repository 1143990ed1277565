use super::{ANY_VALUE, Kind, Message, RESERVED, RESOURCE, SCOPE, Tables, many, one};

pub static TABLES: Tables =
    Tables { request: &REQUEST, resource: &RESOURCE_LOGS, scope: &SCOPE_LOGS, groups: &[], items: &[&LOG_RECORD] };

static REQUEST: Message = Message(&[many("resourceLogs", Kind::Message(&RESOURCE_LOGS))]);

static RESOURCE_LOGS: Message = Message(&[
    one("resource", Kind::Message(&RESOURCE)),
    many("scopeLogs", Kind::Message(&SCOPE_LOGS)),
    one("schemaUrl", Kind::String),
]);

static SCOPE_LOGS: Message = Message(&[
    one("scope", Kind::Message(&SCOPE)),
    many("logRecords", Kind::Message(&LOG_RECORD)),
    one("schemaUrl", Kind::String),
]);

const SEVERITIES: &[&str] = &[
    "SEVERITY_NUMBER_UNSPECIFIED",
    "SEVERITY_NUMBER_TRACE",
    "SEVERITY_NUMBER_TRACE2",
    "SEVERITY_NUMBER_TRACE3",
    "SEVERITY_NUMBER_TRACE4",
    "SEVERITY_NUMBER_DEBUG",
    "SEVERITY_NUMBER_DEBUG2",
    "SEVERITY_NUMBER_DEBUG3",
    "SEVERITY_NUMBER_DEBUG4",
    "SEVERITY_NUMBER_INFO",
    "SEVERITY_NUMBER_INFO2",
    "SEVERITY_NUMBER_INFO3",
    "SEVERITY_NUMBER_INFO4",
    "SEVERITY_NUMBER_WARN",
    "SEVERITY_NUMBER_WARN2",
    "SEVERITY_NUMBER_WARN3",
    "SEVERITY_NUMBER_WARN4",
    "SEVERITY_NUMBER_ERROR",
    "SEVERITY_NUMBER_ERROR2",
    "SEVERITY_NUMBER_ERROR3",
    "SEVERITY_NUMBER_ERROR4",
    "SEVERITY_NUMBER_FATAL",
    "SEVERITY_NUMBER_FATAL2",
    "SEVERITY_NUMBER_FATAL3",
    "SEVERITY_NUMBER_FATAL4",
];

pub const TIME_FIELD: u32 = 1;
pub const TRACE_ID_FIELD: u32 = 9;
pub const SPAN_ID_FIELD: u32 = 10;
pub const OBSERVED_TIME_FIELD: u32 = 11;

pub static LOG_RECORD: Message = Message(&[
    one("timeUnixNano", Kind::Fixed64),
    one("severityNumber", Kind::Enum(SEVERITIES)),
    one("severityText", Kind::String),
    RESERVED,
    one("body", Kind::Message(&ANY_VALUE)),
    many("attributes", Kind::Attribute),
    one("droppedAttributesCount", Kind::Uint32),
    one("flags", Kind::Fixed32),
    one("traceId", Kind::Id(16)),
    one("spanId", Kind::Id(8)),
    one("observedTimeUnixNano", Kind::Fixed64),
    one("eventName", Kind::String),
]);
