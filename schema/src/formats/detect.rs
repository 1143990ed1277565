//! Telling the formats apart. A format counts only if it finds spans, and two that do make the message ambiguous.

use bytes::Bytes;

use super::json_keys::encoding_of;
use super::node::json;
use super::{Encoding, agent_datagram, jaeger_post_spans};
use crate::{DecodeError, Parsed, Signal, SpanBatch, text};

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
        let json = text::decode_json(&bytes);
        let (encoding, parsed) = detect_json(&json.text)?;
        return Ok((encoding, parsed.with_repaired_text(json.is_repaired)));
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

/// The same for a message whose signal is known.
pub fn detect_as(signal: Signal, message: impl Into<Bytes>) -> Result<(Encoding, Parsed), DecodeError> {
    let bytes: Bytes = message.into();
    if signal == Signal::Traces {
        return detect(bytes);
    }
    let protobuf = SpanBatch::parse_as(signal, bytes.clone());
    if protobuf.as_ref().is_ok_and(|parsed| !parsed.batch.is_empty()) || text::json_charset(&bytes).is_none() {
        return protobuf.map(|parsed| (Encoding::OtlpProto, parsed));
    }
    Encoding::OtlpJson.decode_as(signal, bytes).map(|parsed| (Encoding::OtlpJson, parsed))
}

/// Reads a message of whichever signal it has, in `encoding` or else in whichever encoding it has.
///
/// Nothing in protobuf names the signal, so a reading that needs neither a refusal nor a repair goes before one that does.
pub fn detect_signal(encoding: Option<Encoding>, message: impl Into<Bytes>) -> Result<(Encoding, Parsed), DecodeError> {
    let bytes: Bytes = message.into();
    let read = |signal| match encoding {
        Some(encoding) => encoding.decode_as(signal, bytes.clone()).map(|parsed| (encoding, parsed)),
        None => detect_as(signal, bytes.clone()),
    };
    let rank = |reading: &Result<(Encoding, Parsed), DecodeError>| match reading {
        Ok((_, parsed)) if parsed.batch.is_empty() => Rank::NoItems,
        Ok((_, parsed)) if parsed.refused.is_some() || parsed.repairs.any() => Rank::Flawed,
        Ok(_) => Rank::Clean,
        Err(
            DecodeError::OtherSignal
            | DecodeError::NotTraces
            | DecodeError::NotOfSignal(_)
            | DecodeError::OnlyTraces(..),
        ) => Rank::OtherSignal,
        Err(_) => Rank::Unreadable,
    };
    let traces = read(Signal::Traces);
    if rank(&traces) == Rank::Clean {
        return traces;
    }
    let [logs, metrics] = [Signal::Logs, Signal::Metrics].map(read);
    if rank(&logs) == Rank::Clean && rank(&metrics) == Rank::Clean {
        return Err(DecodeError::AmbiguousSignal(Signal::Logs, Signal::Metrics));
    }
    [logs, metrics].into_iter().fold(traces, |best, other| if rank(&other) > rank(&best) { other } else { best })
}

/// How well a message reads as some signal, from the worst.
#[derive(PartialEq, PartialOrd)]
enum Rank {
    OtherSignal,
    Unreadable,
    NoItems,
    Flawed,
    Clean,
}

fn detect_json(text: &str) -> Result<(Encoding, Parsed), DecodeError> {
    let otlp = match crate::json::read_document(Signal::Traces, text) {
        // Spares OTLP the tree.
        Ok((request, keys)) if !keys.unknown => return Ok((Encoding::OtlpJson, request.parse()?)),
        otlp => otlp,
    };
    let tree = json::read(text)?;
    match (encoding_of(&tree)?, otlp) {
        (Some(Encoding::OtlpJson), otlp) => Ok((Encoding::OtlpJson, otlp?.0.parse()?)),
        (Some(encoding), _) => Ok((encoding, encoding.convert(&tree)?)),
        (None, _) if tree.has("resourceLogs") || tree.has("resourceMetrics") => Err(DecodeError::OtherSignal),
        (None, _) => Err(DecodeError::Unrecognised("the JSON has none of their keys".into())),
    }
}
