//! Reading a format that is known.

use bytes::Bytes;

use super::json_keys::encoding_of;
use super::node::{Node, json, protobuf, thrift};
use super::request::Request;
use super::{Encoding, flat, jaeger, zipkin};
use crate::{DecodeError, Parsed, Signal, SpanBatch, text};

/// The first byte of a list of structs. Zipkin's oldest clients send a single span instead.
const THRIFT_LIST: u8 = 12;

impl Encoding {
    /// Converts a message to OTLP. An invalid span is left out and costs no other; an error means that the
    /// message as a whole cannot be read.
    pub fn decode(self, message: impl Into<Bytes>) -> Result<Parsed, DecodeError> {
        let bytes: Bytes = message.into();
        let binary = thrift::Reader::binary(&bytes);
        match self {
            _ if bytes.is_empty() => SpanBatch::parse(bytes),
            Self::OtlpProto => SpanBatch::parse(bytes),
            Self::OtlpJson | Self::JaegerJson | Self::ZipkinJson | Self::SpanJson => {
                let json = text::decode_json(&bytes);
                Ok(self.decode_json(&json.text)?.with_repaired_text(json.is_repaired))
            }
            Self::JaegerProto => self.convert(&protobuf::read(&jaeger::tables::protobuf::SPAN, &bytes)?),
            Self::JaegerThrift => self.convert(&binary.only_struct(&jaeger::tables::thrift::BATCH)?),
            Self::ZipkinProto => {
                self.convert(protobuf::read(&zipkin::tables::protobuf::LIST_OF_SPANS, &bytes)?.get("spans"))
            }
            Self::ZipkinThrift if bytes[0] == THRIFT_LIST => {
                self.convert(&binary.only_list(&zipkin::tables::thrift::SPAN)?)
            }
            Self::ZipkinThrift => self.convert(&binary.only_struct(&zipkin::tables::thrift::SPAN)?),
        }
    }

    /// The same for any signal that it [carries](Encoding::carries).
    pub fn decode_as(self, signal: Signal, message: impl Into<Bytes>) -> Result<Parsed, DecodeError> {
        let bytes: Bytes = message.into();
        match self {
            _ if signal == Signal::Traces => self.decode(bytes),
            Self::OtlpJson if !bytes.is_empty() => {
                let json = text::decode_json(&bytes);
                Ok(decode_otlp_json(signal, &json.text)?.with_repaired_text(json.is_repaired))
            }
            Self::OtlpProto | Self::OtlpJson => SpanBatch::parse_as(signal, bytes),
            _ => Err(DecodeError::OnlyTraces(self, signal)),
        }
    }

    fn decode_json(self, text: &str) -> Result<Parsed, DecodeError> {
        if self == Self::OtlpJson {
            return decode_otlp_json(Signal::Traces, text);
        }
        let tree = json::read(text)?;
        // Their IDs are spelt alike, so the one would pass for a bare span of the other.
        match encoding_of(&tree) {
            Ok(Some(other)) if other != self => {
                Err(DecodeError::Malformed { format: self.name(), cause: format!("it is {other}") })
            }
            _ => self.convert(&tree),
        }
    }

    pub(super) fn convert(self, node: &Node<'_>) -> Result<Parsed, DecodeError> {
        let mut request = Request::default();
        // The readers of the binary formats copy a text only to repair it.
        request.has_repaired_text = !self.is_text() && node.has_copied_text();
        match self {
            Self::JaegerProto | Self::JaegerJson | Self::JaegerThrift => jaeger::read(node, &mut request),
            Self::ZipkinProto | Self::ZipkinJson | Self::ZipkinThrift => zipkin::read(node, &mut request),
            _ => flat::read(node, &mut request),
        }
        request.finish()
    }
}

fn decode_otlp_json(signal: Signal, text: &str) -> Result<Parsed, DecodeError> {
    match crate::json::read_document(signal, text)? {
        (_, keys) if keys.are_all_unknown() => Err(DecodeError::not_of(signal)),
        (request, _) => request.parse(),
    }
}

/// Converts the request of Jaeger's gRPC method `PostSpans`.
pub fn jaeger_post_spans(request: &[u8]) -> Result<Parsed, DecodeError> {
    match protobuf::read(&jaeger::tables::protobuf::POST_SPANS, request)?.get("batch") {
        Node::Object(fields) if fields.is_empty() => SpanBatch::parse(Vec::new()),
        Node::Null if request.is_empty() => SpanBatch::parse(Vec::new()),
        batch => Encoding::JaegerProto.convert(batch),
    }
}

/// Converts a datagram for Jaeger's agent: `emitBatch` or `emitZipkinBatch`, in compact or binary Thrift.
pub fn agent_datagram(datagram: &[u8]) -> Result<Parsed, DecodeError> {
    match thrift::Reader::call(datagram)? {
        (b"emitBatch", arguments) => {
            Encoding::JaegerThrift.convert(&arguments.only_struct(&jaeger::tables::thrift::EMIT_BATCH)?)
        }
        (b"emitZipkinBatch", arguments) => {
            Encoding::ZipkinThrift.convert(arguments.only_struct(&zipkin::tables::thrift::EMIT_BATCH)?.get("spans"))
        }
        _ => Err(DecodeError::Malformed {
            format: "Thrift",
            cause: "it calls neither emitBatch nor emitZipkinBatch".into(),
        }),
    }
}
