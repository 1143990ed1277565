//! The messages of zipkin-api, under the names that they have in JSON.

use crate::descriptor::{Kind, Message, many, one};

pub mod protobuf {
    use super::*;

    pub static LIST_OF_SPANS: Message = Message(&[many("spans", Kind::Message(&SPAN))]);

    static SPAN: Message = Message(&[
        one("traceId", Kind::Bytes),
        one("parentId", Kind::Bytes),
        one("id", Kind::Bytes),
        one("kind", Kind::Enum(&["", "CLIENT", "SERVER", "PRODUCER", "CONSUMER"])),
        one("name", Kind::String),
        one("timestamp", Kind::Fixed64),
        one("duration", Kind::Int64),
        one("localEndpoint", Kind::Message(&ENDPOINT)),
        one("remoteEndpoint", Kind::Message(&ENDPOINT)),
        many("annotations", Kind::Message(&ANNOTATION)),
        many("tags", Kind::Message(&TAG)),
    ]);

    static ENDPOINT: Message = Message(&[
        one("serviceName", Kind::String),
        one("ipv4", Kind::Bytes),
        one("ipv6", Kind::Bytes),
        one("port", Kind::Int32),
    ]);

    static ANNOTATION: Message = Message(&[one("timestamp", Kind::Fixed64), one("value", Kind::String)]);

    static TAG: Message = Message(&[one("key", Kind::String), one("value", Kind::String)]);
}

pub mod thrift {
    use super::*;

    pub static EMIT_BATCH: Message = Message(&[many("spans", Kind::Message(&SPAN))]);

    pub static SPAN: Message = Message(&[
        one("traceId", Kind::Int64),
        one("", Kind::Reserved),
        one("name", Kind::String),
        one("id", Kind::Int64),
        one("parentId", Kind::Int64),
        many("annotations", Kind::Message(&ANNOTATION)),
        one("", Kind::Reserved),
        many("binaryAnnotations", Kind::Message(&BINARY_ANNOTATION)),
        one("debug", Kind::Bool),
        one("timestamp", Kind::Int64),
        one("duration", Kind::Int64),
        one("traceIdHigh", Kind::Int64),
    ]);

    static ANNOTATION: Message =
        Message(&[one("timestamp", Kind::Int64), one("value", Kind::String), one("host", Kind::Message(&ENDPOINT))]);

    static BINARY_ANNOTATION: Message = Message(&[
        one("key", Kind::String),
        one("value", Kind::Bytes),
        one("annotationType", Kind::Enum(&["BOOL", "BYTES", "I16", "I32", "I64", "DOUBLE", "STRING"])),
        one("host", Kind::Message(&ENDPOINT)),
    ]);

    static ENDPOINT: Message = Message(&[
        one("ipv4", Kind::Int32),
        one("port", Kind::Int32),
        one("serviceName", Kind::String),
        one("ipv6", Kind::Bytes),
    ]);
}
