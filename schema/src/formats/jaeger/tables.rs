//! The messages of jaeger-idl, under the names that they have in JSON.

use crate::descriptor::{Kind, Message, many, one};

const REFERENCE_TYPES: Kind = Kind::Enum(&["CHILD_OF", "FOLLOWS_FROM"]);

pub mod protobuf {
    use super::*;

    pub static POST_SPANS: Message = Message(&[one("batch", Kind::Message(&BATCH))]);

    static BATCH: Message = Message(&[many("spans", Kind::Message(&SPAN)), one("process", Kind::Message(&PROCESS))]);

    pub static SPAN: Message = Message(&[
        one("traceId", Kind::Bytes),
        one("spanId", Kind::Bytes),
        one("operationName", Kind::String),
        many("references", Kind::Message(&REFERENCE)),
        one("flags", Kind::Uint32),
        one("startTime", Kind::Message(&TIME)),
        one("duration", Kind::Message(&TIME)),
        many("tags", Kind::Message(&TAG)),
        many("logs", Kind::Message(&LOG)),
        one("process", Kind::Message(&PROCESS)),
    ]);

    static REFERENCE: Message =
        Message(&[one("traceId", Kind::Bytes), one("spanId", Kind::Bytes), one("refType", REFERENCE_TYPES)]);

    static TIME: Message = Message(&[one("seconds", Kind::Int64), one("nanos", Kind::Int32)]);

    pub const TAG_TYPES: [&str; 5] = ["STRING", "BOOL", "INT64", "FLOAT64", "BINARY"];

    static TAG: Message = Message(&[
        one("key", Kind::String),
        one("vType", Kind::Enum(&TAG_TYPES)),
        one("vStr", Kind::String),
        one("vBool", Kind::Bool),
        one("vInt64", Kind::Int64),
        one("vFloat64", Kind::Double),
        one("vBinary", Kind::Bytes),
    ]);

    static LOG: Message = Message(&[one("timestamp", Kind::Message(&TIME)), many("fields", Kind::Message(&TAG))]);

    static PROCESS: Message = Message(&[one("serviceName", Kind::String), many("tags", Kind::Message(&TAG))]);
}

pub mod thrift {
    use super::*;

    pub static EMIT_BATCH: Message = Message(&[one("batch", Kind::Message(&BATCH))]);

    pub static BATCH: Message =
        Message(&[one("process", Kind::Message(&PROCESS)), many("spans", Kind::Message(&SPAN))]);

    static SPAN: Message = Message(&[
        one("traceIdLow", Kind::Int64),
        one("traceIdHigh", Kind::Int64),
        one("spanId", Kind::Int64),
        one("parentSpanId", Kind::Int64),
        one("operationName", Kind::String),
        many("references", Kind::Message(&REFERENCE)),
        one("flags", Kind::Int32),
        one("startTime", Kind::Int64),
        one("duration", Kind::Int64),
        many("tags", Kind::Message(&TAG)),
        many("logs", Kind::Message(&LOG)),
    ]);

    static REFERENCE: Message = Message(&[
        one("refType", REFERENCE_TYPES),
        one("traceIdLow", Kind::Int64),
        one("traceIdHigh", Kind::Int64),
        one("spanId", Kind::Int64),
    ]);

    pub const TAG_TYPES: [&str; 5] = ["STRING", "DOUBLE", "BOOL", "LONG", "BINARY"];

    static TAG: Message = Message(&[
        one("key", Kind::String),
        one("vType", Kind::Enum(&TAG_TYPES)),
        one("vStr", Kind::String),
        one("vDouble", Kind::Double),
        one("vBool", Kind::Bool),
        one("vLong", Kind::Int64),
        one("vBinary", Kind::Bytes),
    ]);

    static LOG: Message = Message(&[one("timestamp", Kind::Int64), many("fields", Kind::Message(&TAG))]);

    static PROCESS: Message = Message(&[one("serviceName", Kind::String), many("tags", Kind::Message(&TAG))]);
}
