//! Merges records into batches.

use std::time::{Duration, Instant, SystemTime};

use spanferry_schema::{DecodeError, Encoding, Forwarded, Merger, Parsed, Refusal, Signal, formats};

use super::Record;
use super::batch::{Lane, Origin, Repeat, TrackedBatch};

/// Fills one batch, of one lane and one tenant.
#[derive(Debug)]
pub struct Batcher {
    merger: Merger,
    origins: Vec<Origin>,
    repeats: Vec<(Origin, Repeat)>,
    /// When the first record was read, and when it was written.
    opened: Option<(Instant, Option<SystemTime>)>,
}

/// What a record held.
pub struct Contents {
    pub spans: usize,
    /// The size of its spans as OTLP.
    pub bytes: usize,
    /// What cannot be delivered: some spans, or with a count of 0, a record that cannot be read at all.
    pub refused: Option<Refusal>,
}

impl Contents {
    pub fn unreadable(cause: impl ToString) -> Self {
        Self { spans: 0, bytes: 0, refused: Some(Refusal { spans: 0, reason: cause.to_string() }) }
    }
}

pub fn decode(signal: Signal, record: &Record<'_>) -> Result<Parsed, DecodeError> {
    match record.encoding {
        Some(encoding) => encoding.decode_as(signal, record.value.to_vec()),
        None => formats::detect_as(signal, record.value.to_vec()).map(|(_, parsed)| parsed),
    }
}

/// Has `read` validate the record as OTLP protobuf, which it is converted to only if need be.
pub fn read_as_otlp(
    signal: Signal,
    record: &Record<'_>,
    mut read: impl FnMut(&[u8]) -> Result<Contents, DecodeError>,
) -> Contents {
    if record.encoding == Some(Encoding::OtlpProto) {
        return read(record.value).unwrap_or_else(Contents::unreadable);
    }
    // Jaeger's records start with the same field as OTLP's, but with 16 bytes of ID in it.
    let is_likely_otlp = record.encoding.is_none() && matches!(record.value, [b'\n', length, ..] if *length != 16);
    // Detection would say the same, only more slowly.
    if is_likely_otlp
        && let Ok(otlp) = read(record.value)
        && otlp.spans > 0
    {
        return otlp;
    }
    let read_converted = |parsed: Parsed| Ok(Contents { refused: parsed.refused, ..read(parsed.batch.otlp())? });
    decode(signal, record).and_then(read_converted).unwrap_or_else(Contents::unreadable)
}

impl Batcher {
    pub fn new(signal: Signal) -> Self {
        Self { merger: Merger::new(signal), origins: Vec::new(), repeats: Vec::new(), opened: None }
    }

    /// A batch of just this record, if it has valid spans.
    pub fn alone(
        signal: Signal,
        origin: Origin,
        record: &Record<'_>,
        forwarded: &Forwarded,
        now: Instant,
    ) -> (Contents, Option<TrackedBatch>) {
        let mut batcher = Self::new(signal);
        let contents = batcher.push(origin, record, now);
        (contents, batcher.finish(Lane::Backlog, forwarded))
    }

    pub fn push(&mut self, origin: Origin, record: &Record<'_>, now: Instant) -> Contents {
        let contents = read_as_otlp(self.merger.signal(), record, |request| self.merge_otlp(request));
        if contents.spans > 0 {
            self.origins.push(origin);
            self.repeats.extend(record.repeat.map(|repeat| (origin, repeat)));
            self.opened.get_or_insert((now, record.written));
        }
        contents
    }

    fn merge_otlp(&mut self, request: &[u8]) -> Result<Contents, DecodeError> {
        self.merger.push(request).map(|merged| Contents {
            spans: merged.spans,
            bytes: request.len(),
            refused: merged.refused,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.opened.is_none()
    }

    pub fn bytes(&self) -> usize {
        self.merger.bytes()
    }

    /// How much longer the batch may wait for more records, if it has any.
    pub fn time_left(&self, linger: Duration, now: Instant) -> Option<Duration> {
        self.opened.map(|(opened, _)| linger.saturating_sub(now - opened))
    }

    pub fn finish(&mut self, lane: Lane, forwarded: &Forwarded) -> Option<TrackedBatch> {
        let batch = self.merger.finish().with_forwarded(forwarded.clone());
        self.opened.take().map(|(_, written)| TrackedBatch {
            batch,
            origins: self.origins.drain(..).collect(),
            repeats: self.repeats.drain(..).collect(),
            first_part: 0,
            lane,
            written,
        })
    }
}
