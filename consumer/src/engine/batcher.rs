//! Merges records into batches.

use std::time::{Duration, Instant, SystemTime};

use spanferry_schema::{DecodeError, Encoding, Forwarded, Merger, Refusal, Signal, formats};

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
        let contents = self.merge(record.value, record.encoding).unwrap_or_else(Contents::unreadable);
        if contents.spans > 0 {
            self.origins.push(origin);
            self.repeats.extend(record.repeat.map(|repeat| (origin, repeat)));
            self.opened.get_or_insert((now, record.written));
        }
        contents
    }

    fn merge(&mut self, value: &[u8], encoding: Option<Encoding>) -> Result<Contents, DecodeError> {
        // Jaeger's records start with the same field as OTLP's, but with 16 bytes of ID in it.
        let is_likely_otlp = matches!(value, [b'\n', length, ..] if *length != 16);
        let signal = self.merger.signal();
        let parsed = match encoding {
            Some(Encoding::OtlpProto) => return self.merge_otlp(value),
            Some(encoding) => encoding.decode_as(signal, value.to_vec())?,
            None => match is_likely_otlp.then(|| self.merge_otlp(value)) {
                // Detection would say the same, only more slowly.
                Some(Ok(otlp)) if otlp.spans > 0 => return Ok(otlp),
                _ => formats::detect_as(signal, value.to_vec())?.1,
            },
        };
        Ok(Contents { refused: parsed.refused, ..self.merge_otlp(parsed.batch.otlp())? })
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
