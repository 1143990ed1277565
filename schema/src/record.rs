//! The Kafka record format: the value is an OTLP request with the items that have one [`Key`].

use std::collections::BTreeMap;
use std::slice;

use foldhash::HashMap;

use crate::layout::Item;
use crate::{Batch, Encoding, Key, Parsed, Refusal, Repairs, Signal, SpanId, StoreError, TraceId, key};

/// Traces are cut here even if the topic takes more, so that consumers with default settings can forward a record.
pub const RECORD_BYTES: usize = 1_000_000;
/// Every record repeats its resource, so a small request with a huge resource and many traces could fill a cluster.
const MAX_EXPANDED_BYTES: usize = 1 << 30;

/// One Kafka record.
#[derive(Debug)]
#[non_exhaustive]
pub struct Record<'a> {
    /// The trace of its items, or [`TraceId::NONE`].
    pub trace_id: TraceId,
    /// A protobuf export request.
    pub value: &'a [u8],
    items: &'a [Item],
    signal: Signal,
}

impl Record<'_> {
    /// The spans in it.
    pub fn span_ids(&self) -> impl Iterator<Item = SpanId> + '_ {
        self.items.iter().map(|span| span.span_id)
    }

    /// Where its items stand in the batch.
    pub fn indexes(&self) -> impl Iterator<Item = usize> + '_ {
        self.items.iter().map(|item| item.position as usize)
    }

    /// Its key in this encoding.
    pub fn key(&self, encoding: Encoding) -> Option<Key> {
        Key::new(self.signal, encoding, self.items.first()?.trace_id)
    }
}

/// Cuts a batch into records, one at a time and into one buffer.
#[derive(Debug)]
pub struct Records<'a> {
    batch: &'a Batch,
    /// Each has what its key is made of as its `trace_id`, and its index in the batch as its `position`.
    items: Vec<Item>,
    done: usize,
    max_bytes: usize,
    buffer: Vec<u8>,
}

impl Batch {
    /// One record per key, or several if its value would exceed `max_bytes`. A span that exceeds it alone
    /// gets a record to itself; [`Batch::fit`] removes those.
    pub fn records(&self, max_bytes: usize) -> Records<'_> {
        let keyed = self.items.iter().zip(self.key_ids()).zip(0..);
        let mut items = Vec::from_iter(keyed.map(|((item, trace_id), position)| Item { trace_id, position, ..*item }));
        if self.signal.is_ordered() {
            items.sort_by_key(|item| item.trace_id);
            let resources = items.chunk_by_mut(|a, b| a.trace_id == b.trace_id);
            for points in resources
                .filter(|points| self.bytes.len() > max_bytes && self.envelopes.request_size(points) > max_bytes)
            {
                points.sort_by_cached_key(|point| self.time_of_point(point));
            }
        } else {
            items.sort_unstable_by_key(|item| (item.trace_id, item.group(), item.start));
        }
        Records { batch: self, items, done: 0, max_bytes, buffer: Vec::new() }
    }

    /// The key of each item's record, in order.
    pub fn keys(&self, encoding: Encoding) -> impl Iterator<Item = Option<Key>> + '_ {
        self.key_ids().map(move |id| Key::new(self.signal, encoding, id))
    }

    /// Each item's trace ID, or the hash of a data point's resource.
    fn key_ids(&self) -> impl Iterator<Item = TraceId> + '_ {
        let mut hashes = HashMap::default();
        self.items.iter().map(move |item| {
            let hash = |resource: &u32| TraceId::from_bytes(key::hash_resource(self.envelopes.get(*resource)));
            match self.signal {
                Signal::Metrics => *hashes.entry(item.parents.resource).or_insert_with_key(hash),
                _ => item.trace_id,
            }
        })
    }

    /// The size of a record with just the span at `index`, its resource and its scope.
    pub fn record_bytes(&self, index: usize) -> usize {
        self.items.get(index).map_or(0, |span| self.envelopes.request_size(slice::from_ref(span)))
    }

    /// Leaves out each span that needs a record of more than `max_bytes` for itself, its resource and its scope.
    pub fn fit(&self, max_bytes: usize) -> Parsed {
        Encoding::OtlpProto.fit(self, max_bytes).0
    }
}

impl Encoding {
    /// Like [`Batch::fit`], for records in this encoding. It also returns the spans that it left out.
    pub fn fit(self, batch: &Batch, max_bytes: usize) -> (Parsed, Option<Batch>) {
        // An empty link, of two bytes, grows most: to some 110 in Jaeger's JSON. Measuring means encoding.
        let sure_to_fit = if self == Self::OtlpProto { max_bytes } else { max_bytes.saturating_sub(1024) / 64 };
        let excess = |index| {
            let size = Some(batch.record_bytes(index)).filter(|&size| size > sure_to_fit)?;
            let alone =
                || Batch::assemble(batch.signal, &batch.bytes, batch.envelopes.clone(), &mut [batch.items[index]]);
            let encoded = || self.encode(&alone()).unwrap_or_default().iter().map(Vec::len).sum();
            Some((index, if size > max_bytes || self == Self::OtlpProto { size } else { encoded() }))
                .filter(|(_, size)| *size > max_bytes)
        };
        let suspects = if batch.bytes.len() <= sure_to_fit { 0 } else { batch.len() };
        let oversized: BTreeMap<usize, usize> = (0..suspects).filter_map(excess).collect();
        let Some((&first, size)) = oversized.first_key_value() else {
            return (Parsed { batch: batch.clone(), refused: None, repairs: Repairs::default() }, None);
        };
        let reason = format!(
            "{} takes {size} bytes, but a record holds {max_bytes}; \
             shorten its attributes, or raise the topic's max.message.bytes",
            batch.describe(first).unwrap_or_default()
        );
        let refused = Some(Refusal { spans: oversized.len() as u64, reason });
        let [fitting, left_out] =
            [false, true].map(|left_out| batch.filter(|index| oversized.contains_key(&index) == left_out));
        (Parsed { batch: fitting, refused, repairs: Repairs::default() }, Some(left_out))
    }

    /// The size of the batch as OTLP, with its resources repeated as often as this encoding's records repeat them.
    pub fn expanded_bytes(self, batch: &Batch) -> usize {
        match self.repeats_resources() {
            true => (0..batch.len()).map(|index| batch.record_bytes(index)).sum(),
            false => batch.records(RECORD_BYTES).total_bytes(),
        }
    }

    /// Refuses a batch whose [expanded size](Encoding::expanded_bytes) is above 1 GiB.
    pub fn check_expansion(self, batch: &Batch) -> Result<(), StoreError> {
        let may_exceed = batch.bytes.len().saturating_mul(batch.len()) > MAX_EXPANDED_BYTES;
        if may_exceed && self.expanded_bytes(batch) > MAX_EXPANDED_BYTES {
            return Err(StoreError::TooLarge(
                "with its resources repeated for each trace or span, the request exceeds 1 GiB; send fewer spans at a time"
                    .into(),
            ));
        }
        Ok(())
    }

    /// The key of a trace's records. Jaeger's encodings leave out an upper half that is zero.
    pub fn key(self, full: &[u8; 32]) -> &[u8] {
        let is_jaegers = matches!(self, Self::JaegerProto | Self::JaegerJson);
        full.strip_prefix(&[b'0'; 16]).filter(|_| is_jaegers).unwrap_or(full)
    }
}

impl Records<'_> {
    /// The size of all remaining values together. Each repeats its resources, so this can far exceed the batch.
    pub fn total_bytes(&self) -> usize {
        let (mut rest, mut total) = (&self.items[self.done..], 0);
        while !rest.is_empty() {
            let (record, others) = rest.split_at(self.record_length(rest));
            total += self.batch.envelopes.request_size(record);
            rest = others;
        }
        total
    }

    /// The next record. It borrows the buffer, which is why this is no [`Iterator`].
    pub fn next_record(&mut self) -> Option<Record<'_>> {
        let rest = &self.items[self.done..];
        let trace_id = self.batch.items.get(rest.first()?.position as usize)?.trace_id;
        let spans = &rest[..self.record_length(rest)];
        self.done += spans.len();
        self.buffer.clear();
        self.batch.envelopes.write(&self.batch.bytes, spans, &mut self.buffer, |_| {});
        Some(Record { trace_id, value: &self.buffer, items: spans, signal: self.batch.signal })
    }

    /// How many of the leading spans go into one record.
    fn record_length(&self, spans: &[Item]) -> usize {
        let all_fit = self.batch.bytes.len() <= self.max_bytes;
        let fits = |count: usize| {
            spans.get(count - 1).is_some_and(|last| last.trace_id == spans[0].trace_id)
                && (all_fit || self.batch.envelopes.request_size(&spans[..count]) <= self.max_bytes)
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
