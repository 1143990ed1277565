//! The keys of Kafka records, which are those that the OpenTelemetry Collector 0.165 writes.

use std::ops::Deref;

use prost::Message;
use twox_hash::XxHash64;

use crate::otlp::common::v1::any_value::Value;
use crate::otlp::common::v1::{AnyValue, KeyValue};
use crate::otlp::metrics::v1::ResourceMetrics;
use crate::{Encoding, Signal, TraceId, wire};

/// A record's key: a trace ID in hex, or for metrics, a hash of the resource's attributes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    bytes: [u8; 32],
    length: usize,
}

impl Key {
    /// `id` is the trace ID or the [hash of the resource](hash_resource). A log record without a trace has no key.
    pub(crate) fn new(signal: Signal, encoding: Encoding, id: TraceId) -> Option<Self> {
        match signal {
            Signal::Metrics => Some(Self::from_slice(&id.to_bytes())),
            Signal::Logs if id == TraceId::NONE => None,
            Signal::Traces | Signal::Logs => Some(Self::from_slice(encoding.key(&id.key()))),
        }
    }

    fn from_slice(key: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes[..key.len()].copy_from_slice(key);
        Self { bytes, length: key.len() }
    }
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// It takes a valid `ResourceMetrics`. The result must never change, or a series would move to another partition.
pub fn hash_resource(envelope: &[u8]) -> [u8; 16] {
    let attributes = ResourceMetrics::decode(envelope).unwrap_or_default().resource.unwrap_or_default().attributes;
    let mut hash = [0; 16];
    if attributes.is_empty() {
        return hash;
    }
    let mut text = Vec::with_capacity(envelope.len());
    put_attributes(&mut text, &attributes);
    hash[..8].copy_from_slice(&XxHash64::oneshot(0, &text).to_le_bytes());
    text.push(0xf3);
    hash[8..].copy_from_slice(&XxHash64::oneshot(0, &text).to_le_bytes());
    hash
}

fn put_attributes(out: &mut Vec<u8>, attributes: &[KeyValue]) {
    let mut sorted = Vec::from_iter(attributes);
    sorted.sort_by_key(|attribute| &attribute.key);
    for attribute in sorted {
        put_sized(out, 0xf4, attribute.key.as_bytes());
        put_value(out, attribute.value.as_ref());
    }
}

fn put_value(out: &mut Vec<u8>, value: Option<&AnyValue>) {
    match value.and_then(|value| value.value.as_ref()) {
        Some(Value::BytesValue(bytes)) => put_sized(out, 0xf6, bytes),
        Some(Value::StringValue(text)) => put_sized(out, 0xf7, text.as_bytes()),
        Some(Value::BoolValue(true)) => out.push(0xf8),
        Some(Value::BoolValue(false)) => out.push(0xf9),
        Some(Value::IntValue(number)) => out.extend([0xfa].into_iter().chain(number.to_le_bytes())),
        Some(Value::DoubleValue(number)) => out.extend([0xfb].into_iter().chain(number.to_le_bytes())),
        Some(Value::KvlistValue(map)) => {
            out.push(0xfc);
            put_attributes(out, &map.values);
            out.push(0xfd);
        }
        Some(Value::ArrayValue(array)) => {
            out.push(0xfe);
            array.values.iter().for_each(|value| put_value(out, Some(value)));
            out.push(0xff);
        }
        _ => out.push(0xf5),
    }
}

fn put_sized(out: &mut Vec<u8>, marker: u8, bytes: &[u8]) {
    out.push(marker);
    wire::put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}
