//! The Kafka record format: the key is the trace ID, the value an OTLP request with that trace's spans.

use std::slice;

use crate::layout::Span;
use crate::{Parsed, Refusal, SpanBatch, TraceId};

/// One Kafka record.
#[derive(Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// [`TraceId::key`] gives the record's key.
    pub trace_id: TraceId,
    /// A protobuf `ExportTraceServiceRequest`.
    pub value: &'a [u8],
}

/// Cuts a batch into records, one at a time and into one buffer.
#[derive(Debug)]
pub struct Records<'a> {
    batch: &'a SpanBatch,
    spans: Vec<Span>,
    done: usize,
    max_bytes: usize,
    buffer: Vec<u8>,
}

impl SpanBatch {
    /// One record per trace, or several if its value would exceed `max_bytes`. A span that exceeds it alone
    /// gets a record to itself; [`SpanBatch::fit`] removes those.
    pub fn records(&self, max_bytes: usize) -> Records<'_> {
        let mut spans = self.spans.to_vec();
        spans.sort_unstable_by_key(|span| (span.trace_id, span.group(), span.start));
        Records { batch: self, spans, done: 0, max_bytes, buffer: Vec::new() }
    }

    /// The size of a record with just the span at `index`, its resource and its scope.
    pub fn record_bytes(&self, index: usize) -> usize {
        self.spans.get(index).map_or(0, |span| self.envelopes.request_size(slice::from_ref(span)))
    }

    /// Leaves out each span that needs a record of more than `max_bytes` for itself, its resource and its scope.
    pub fn fit(&self, max_bytes: usize) -> Parsed {
        let size = |index| self.record_bytes(index);
        if self.bytes.len() <= max_bytes || (0..self.len()).all(|index| size(index) <= max_bytes) {
            return Parsed { batch: self.clone(), refused: None };
        }
        let mut refused = None;
        let batch = self.filter(|index| {
            let size = size(index);
            if size > max_bytes {
                Refusal::count(&mut refused, || {
                    let span = self.describe(index).unwrap_or_default();
                    format!(
                        "{span} takes {size} bytes, but a record holds {max_bytes}; \
                         shorten its attributes, or raise the topic's max.message.bytes and restart the gateway"
                    )
                });
            }
            size <= max_bytes
        });
        Parsed { batch, refused }
    }
}

impl Records<'_> {
    /// The size of all remaining values together. Each repeats its resources, so this can far exceed the batch.
    pub fn total_bytes(&self) -> usize {
        let (mut rest, mut total) = (&self.spans[self.done..], 0);
        while !rest.is_empty() {
            let (record, others) = rest.split_at(self.record_length(rest));
            total += self.batch.envelopes.request_size(record);
            rest = others;
        }
        total
    }

    /// The next record. It borrows the buffer, which is why this is no [`Iterator`].
    pub fn next_record(&mut self) -> Option<Record<'_>> {
        let rest = &self.spans[self.done..];
        let trace_id = rest.first()?.trace_id;
        let spans = &rest[..self.record_length(rest)];
        self.done += spans.len();
        self.buffer.clear();
        self.batch.envelopes.write(&self.batch.bytes, spans, &mut self.buffer, |_| {});
        Some(Record { trace_id, value: &self.buffer })
    }

    /// How many of the leading spans go into one record.
    fn record_length(&self, spans: &[Span]) -> usize {
        let fits = |count: usize| {
            spans.get(count - 1).is_some_and(|last| last.trace_id == spans[0].trace_id)
                && (self.batch.bytes.len() <= self.max_bytes
                    || self.batch.envelopes.request_size(&spans[..count]) <= self.max_bytes)
        };
        // Doubling, then bisecting, keeps the work near the record's own size however long the trace is.
        let (mut low, mut high) = (1, 2);
        while fits(high) {
            (low, high) = (high, high * 2);
        }
        while high - low > 1 {
            let middle = low.midpoint(high);
            if fits(middle) { low = middle } else { high = middle }
        }
        low
    }
}
