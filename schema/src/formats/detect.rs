//! Telling the formats apart. A format counts only if it finds spans, and two that do make the message ambiguous.

use bytes::Bytes;

use super::node::{Node, json};
use super::{Encoding, agent_datagram, jaeger_post_spans};
use crate::{DecodeError, Parsed, SpanBatch, text};

/// Reads a message in whichever encoding it has.
///
/// A valid OTLP span is longer than the IDs that the other binary formats have in its place, so OTLP protobuf that
/// has one is taken without trying further.
pub fn detect(message: impl Into<Bytes>) -> Result<(Encoding, Parsed), DecodeError> {
    let bytes: Bytes = message.into();
    let otlp = SpanBatch::parse(bytes.clone());
    if otlp.as_ref().is_ok_and(|parsed| !parsed.batch.is_empty()) {
        return otlp.map(|parsed| (Encoding::OtlpProto, parsed));
    }
    if text::json_charset(&bytes).is_some() {
        return detect_json(&text::decode_json(&bytes)?);
    }
    let records = [Encoding::JaegerProto, Encoding::JaegerThrift, Encoding::ZipkinProto, Encoding::ZipkinThrift];
    let calls = [(Encoding::JaegerProto, jaeger_post_spans(&bytes)), (Encoding::JaegerThrift, agent_datagram(&bytes))];
    let attempts = records.into_iter().map(|encoding| (encoding, encoding.decode(bytes.clone()))).chain(calls);
    let mut readings = attempts
        .filter_map(|(encoding, parsed)| Some((encoding, parsed.ok().filter(|parsed| !parsed.batch.is_empty())?)));
    match (readings.next(), readings.next(), otlp) {
        (Some((one, _)), Some((other, _)), _) => Err(DecodeError::Ambiguous(one, other)),
        (Some(reading), ..) => Ok(reading),
        (None, _, Ok(parsed)) => Ok((Encoding::OtlpProto, parsed)),
        (None, _, Err(error)) => Err(DecodeError::Unrecognised(format!("as OTLP, {error}"))),
    }
}

fn detect_json(text: &str) -> Result<(Encoding, Parsed), DecodeError> {
    let otlp = match crate::json::read_document(text) {
        // Spares OTLP the tree.
        Ok((request, keys)) if !keys.unknown => return Ok((Encoding::OtlpJson, SpanBatch::parse(request)?)),
        otlp => otlp,
    };
    let tree = json::read(text)?;
    match (encoding_of(&tree)?, otlp) {
        (Some(Encoding::OtlpJson), otlp) => Ok((Encoding::OtlpJson, SpanBatch::parse(otlp?.0)?)),
        (Some(encoding), _) => Ok((encoding, encoding.convert(&tree)?)),
        (None, _) if tree.has("resourceLogs") || tree.has("resourceMetrics") => Err(DecodeError::OtherSignal),
        (None, _) => Err(DecodeError::Unrecognised("the JSON has none of their keys".into())),
    }
}

/// The one encoding whose keys the objects have.
pub fn encoding_of(node: &Node<'_>) -> Result<Option<Encoding>, DecodeError> {
    let agree = |found: Option<Encoding>, next: Option<Encoding>| match found.zip(next) {
        Some((one, other)) if one != other => Err(DecodeError::Ambiguous(one, other)),
        _ => Ok(found.or(next)),
    };
    match node {
        Node::List(items) => return items.iter().try_fold(None, |found, item| agree(found, encoding_of(item)?)),
        Node::Object(_) => {}
        _ => return Ok(None),
    }
    let any = |keys: &[&str]| keys.iter().any(|key| node.has(key));
    let is_span = any(&["traceId", "traceIdLow"]) && any(&["spanId", "id"]);
    let is_wrapped = ["result", "trace"].iter().any(|key| encoding_of(node.get(key)) == Ok(Some(Encoding::OtlpJson)));
    let jaeger_keys: &[&str] =
        if is_span { &["operationName", "process", "processID"] } else { &["data", "batch", "spans"] };
    let claims = [
        (Encoding::OtlpJson, any(&["resourceSpans", "batches"]) || is_wrapped),
        (Encoding::JaegerJson, any(jaeger_keys)),
        (Encoding::ZipkinJson, is_span && node.has("id")),
        (Encoding::SpanJson, is_span && node.has("spanId") && node.has("startTime") && any(&["endTime", "name"])),
    ];
    claims.into_iter().try_fold(None, |found, (encoding, claims)| agree(found, claims.then_some(encoding)))
}
