//! A dead letter as a Kafka record, format version 1: the value is what could not be delivered, and headers that
//! start with `spanferry.` say why and from where. An undecodable record's own key and headers are kept too.
//! Version 2 adds a header with the signal. Only logs and metrics have it, so that no release takes them for spans.

use std::str::FromStr;

use bytes::Bytes;
use rdkafka::Message;
use rdkafka::message::{Header, OwnedHeaders};
use spanferry_backends::MetricsRefusal;
use spanferry_buffer::kafka::read_headers;
use spanferry_schema::{Batch, Encoding, Forwarded, Refusal, Signal, StoreError, formats};

use crate::engine::Record;
use crate::engine::batch::{Origin, TrackedBatch};

const SIGNAL_HEADER: &str = "spanferry.signal";
const OWN_HEADERS: [&str; 8] = [
    "spanferry.version",
    "spanferry.kind",
    "spanferry.reason",
    "spanferry.group",
    "spanferry.topic",
    "spanferry.partition",
    "spanferry.offset",
    "spanferry.spans",
];

/// Why something became a dead letter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A record that cannot be read, byte for byte.
    Undecodable,
    /// A record with invalid spans, byte for byte. Its valid spans were delivered.
    Invalid,
    /// A span that the backend refuses for good.
    Rejected,
    /// A span that the backend finds too large by itself.
    TooLarge,
    /// A span that kept drawing retryable answers while others passed.
    Poison,
    /// A batch of which the backend refused some spans, without saying which.
    Partial,
    /// A record of metrics that is older than what the backend has of one of its series, and is no repeat.
    OutOfOrder,
    /// The same, but it is likely to be a repeat of what the backend has. It is kept only because that is not proven.
    Repeat,
}

impl Kind {
    /// Every kind.
    pub const ALL: &[Self] = &[
        Self::Undecodable,
        Self::Invalid,
        Self::Rejected,
        Self::TooLarge,
        Self::Poison,
        Self::Partial,
        Self::OutOfOrder,
        Self::Repeat,
    ];

    pub(super) fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }

    /// The name in headers and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Undecodable => "undecodable",
            Self::Invalid => "invalid",
            Self::Rejected => "rejected",
            Self::TooLarge => "too_large",
            Self::Poison => "poison",
            Self::Partial => "partial",
            Self::OutOfOrder => "out_of_order",
            Self::Repeat => "repeat",
        }
    }
}

/// Something that a group could not deliver.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct DeadLetter {
    /// What its value holds.
    pub signal: Signal,
    /// The sort of cause.
    pub kind: Kind,
    /// The cause, for people.
    pub reason: String,
    /// The group whose backend it was meant for.
    pub group: String,
    /// The topic that it was read from.
    pub topic: String,
    /// The partition of its record, or of a batch's first.
    pub partition: i32,
    /// That record's offset.
    pub offset: i64,
    /// How many spans were not delivered, as far as is known.
    pub spans: u64,
    /// The record's key, or the trace ID.
    pub key: Option<Vec<u8>>,
    /// The record's value, or an OTLP protobuf request.
    pub value: Bytes,
    /// The record's own headers, or those that were forwarded with the spans.
    pub headers: Vec<(String, Option<Vec<u8>>)>,
}

impl DeadLetter {
    /// The group and the topic are filled in when it is written.
    fn new(signal: Signal, kind: Kind, refusal: Refusal, origin: Origin, key: Option<Vec<u8>>, value: Bytes) -> Self {
        let (Refusal { spans, reason }, Origin { partition, offset, .. }) = (refusal, origin);
        Self {
            signal,
            kind,
            reason,
            group: String::new(),
            topic: String::new(),
            partition,
            offset,
            spans,
            key,
            value,
            headers: Vec::new(),
        }
    }

    pub(crate) fn of_record(signal: Signal, record: Record<'_>, origin: Origin, refusal: Refusal) -> Self {
        let kind = if refusal.spans == 0 { Kind::Undecodable } else { Kind::Invalid };
        let value = Bytes::copy_from_slice(record.value);
        Self { headers: record.headers, ..Self::new(signal, kind, refusal, origin, record.key.map(Vec::from), value) }
    }

    pub(crate) fn of_refused(tracked: &TrackedBatch, error: &StoreError) -> Option<Self> {
        let lasting = MetricsRefusal::of(error).filter(|_| tracked.batch.signal() == Signal::Metrics);
        let kind = match error {
            _ if lasting == Some(MetricsRefusal::OutOfOrder) => Kind::OutOfOrder,
            _ if lasting.is_some() => Kind::Rejected,
            StoreError::Rejected(_) => Kind::Rejected,
            StoreError::TooLarge(_) => Kind::TooLarge,
            StoreError::Unavailable { .. } => Kind::Poison,
        };
        Self::of_batch(kind, tracked, Refusal { spans: tracked.batch.len() as u64, reason: error.to_string() })
    }

    pub(crate) fn of_batch(kind: Kind, tracked: &TrackedBatch, refusal: Refusal) -> Option<Self> {
        let key = tracked.batch.keys(Encoding::OtlpProto).next()?.map(|key| key.to_vec());
        let origin = tracked.span_origins().next()?;
        let letter = Self::new(tracked.batch.signal(), kind, refusal, origin, key, tracked.batch.otlp().clone());
        Some(Self { headers: tracked.batch.forwarded().to_record(), ..letter })
    }

    /// The spans to send again, unless the value cannot be read or the rest of it was delivered.
    pub fn batch(&self) -> Option<Batch> {
        let (_, parsed) = formats::detect_as(self.signal, self.value.clone()).ok()?;
        let is_whole = parsed.refused.is_none() && !parsed.batch.is_empty();
        is_whole.then_some(parsed.batch.with_forwarded(Forwarded::from_record(&self.headers).ok()?))
    }

    /// Roughly what it takes in memory.
    pub(crate) fn size(&self) -> usize {
        let optional = |bytes: &Option<Vec<u8>>| bytes.as_ref().map_or(0, Vec::len);
        let headers: usize =
            self.headers.iter().map(|header| size_of_val(header) + header.0.len() + optional(&header.1)).sum();
        size_of::<Self>() + self.reason.len() + optional(&self.key) + self.value.len() + headers
    }

    /// The oldest version of the format that can hold it.
    pub(super) fn version(&self) -> u32 {
        if self.signal == Signal::Traces { 1 } else { 2 }
    }

    pub(crate) fn kafka_headers(&self) -> OwnedHeaders {
        let numbers = [self.partition.to_string(), self.offset.to_string(), self.spans.to_string()];
        let version = self.version().to_string();
        let signal = (self.signal != Signal::Traces).then(|| (SIGNAL_HEADER, Some(self.signal.name().as_bytes())));
        let texts = [&version, self.kind.name(), &self.reason, &self.group, &self.topic];
        let values = texts.into_iter().chain(numbers.iter().map(String::as_str)).map(|text| Some(text.as_bytes()));
        let kept = self.headers.iter().map(|(key, value)| (key.as_str(), value.as_deref()));
        OWN_HEADERS
            .into_iter()
            .zip(values)
            .chain(signal)
            .chain(kept)
            .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value }))
    }

    /// `None` for a record that is no dead letter of a known version.
    pub(crate) fn from_record(record: &impl Message) -> Option<Self> {
        fn number<T: FromStr>(text: Option<String>) -> Option<T> {
            text?.parse().ok()
        }
        let mut headers = read_headers(record);
        // The first of each name is ours. A later one came with the record.
        let mut take = |name: &str| {
            let (_, value) = headers.remove(headers.iter().position(|(key, _)| key == name)?);
            String::from_utf8(value?).ok()
        };
        let [version, kind, reason, group, topic, partition, offset, spans] = OWN_HEADERS.map(&mut take);
        let signal = match &*version? {
            "1" => Signal::Traces,
            "2" => Signal::from_name(&take(SIGNAL_HEADER)?)?,
            _ => return None,
        };
        Some(Self {
            signal,
            kind: Kind::from_name(&kind?)?,
            reason: reason?,
            group: group?,
            topic: topic?,
            partition: number(partition)?,
            offset: number(offset)?,
            spans: number(spans)?,
            key: record.key().map(Vec::from),
            value: Bytes::copy_from_slice(record.payload().unwrap_or_default()),
            headers,
        })
    }
}

#[cfg(test)]
mod tests {
    use rdkafka::message::{OwnedMessage, Timestamp};

    use super::*;

    /// The fixture of format version 1, which every later release must read.
    const VERSION_1: [(&str, &str); 9] = [
        ("spanferry.version", "1"),
        ("spanferry.kind", "undecodable"),
        ("spanferry.reason", "not protobuf"),
        ("spanferry.group", "jaeger"),
        ("spanferry.topic", "otlp_spans"),
        ("spanferry.partition", "3"),
        ("spanferry.offset", "41"),
        ("spanferry.spans", "0"),
        ("spanferry.group", "forged by the record's writer"),
    ];

    fn record(headers: OwnedHeaders) -> OwnedMessage {
        OwnedMessage::new(
            Some(b"junk".into()),
            Some(b"key".into()),
            "dlq".into(),
            Timestamp::NotAvailable,
            0,
            0,
            Some(headers),
        )
    }

    #[test]
    fn version_2_names_the_signal_and_is_written_back_the_same() {
        let mut fixture = VERSION_1.to_vec();
        fixture[0].1 = "2";
        fixture.insert(8, ("spanferry.signal", "logs"));
        let add = |all: OwnedHeaders, &(key, value): &(&str, &str)| all.insert(Header { key, value: Some(value) });
        let headers = fixture.iter().fold(OwnedHeaders::new(), add);
        let letter = DeadLetter::from_record(&record(headers.clone())).unwrap();
        assert_eq!((letter.signal, letter.headers.len()), (Signal::Logs, 1));
        assert_eq!(read_headers(&record(letter.kafka_headers())), read_headers(&record(headers)));
    }

    #[test]
    fn version_1_is_read_and_written_back_the_same() {
        let headers = VERSION_1
            .iter()
            .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value: Some(*value) }));
        let letter = DeadLetter::from_record(&record(headers)).unwrap();
        assert_eq!(
            (letter.kind, letter.group.as_str(), letter.partition, letter.offset),
            (Kind::Undecodable, "jaeger", 3, 41)
        );
        assert_eq!((&letter.value[..], letter.headers.len()), (&b"junk"[..], 1));
        assert_eq!(DeadLetter::from_record(&record(letter.kafka_headers())), Some(letter));
    }
}
