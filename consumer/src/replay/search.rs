//! Narrows a replay to some traces: which partitions can hold them, and what a record has of them.

use std::collections::BTreeSet;

use spanferry_buffer::kafka::KeyHash;
use spanferry_schema::{Batch, Encoding, Signal, TraceId, formats};

use crate::engine::Record;

/// The traces that a [`Replay`](super::Replay) is to deliver.
#[derive(Debug, Clone)]
pub struct TraceSearch {
    traces: BTreeSet<TraceId>,
    hash: Option<KeyHash>,
}

/// What a search has come across so far.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub found: BTreeSet<TraceId>,
    /// Records with the key of a wanted trace that cannot be read in full.
    pub undeliverable: u64,
    /// Other such records.
    pub unreadable: u64,
}

impl TraceSearch {
    /// Looks in the partitions that `hash` picks for these traces' keys, or without one, in all.
    pub fn new(traces: impl IntoIterator<Item = TraceId>, hash: Option<KeyHash>) -> Self {
        Self { traces: traces.into_iter().collect(), hash }
    }

    /// Those of the topic's partitions that must be read.
    pub(super) fn partitions(&self, signal: Signal, all: Vec<i32>) -> Vec<i32> {
        let Some(hash) = self.hash.filter(|_| !all.is_empty()) else { return all };
        // Jaeger's encodings have a shorter key for a 64-bit ID, and a topic may hold both kinds.
        let encodings = [Encoding::OtlpProto, Encoding::JaegerProto];
        let mut partitions = BTreeSet::new();
        for encoding in encodings.into_iter().filter(|encoding| encoding.carries(signal)) {
            let partition_of = |trace: &TraceId| (hash(encoding.key(&trace.key())) as usize % all.len()) as i32;
            partitions.extend(self.traces.iter().map(partition_of));
        }
        partitions.into_iter().collect()
    }

    /// The record's items of the wanted traces, if it has any. Whatever its key says, it may hold several traces.
    pub(super) fn select(&self, signal: Signal, record: &Record<'_>, findings: &mut Findings) -> Option<Batch> {
        let value = record.value.to_vec();
        let parsed = match record.encoding {
            Some(encoding) => encoding.decode_as(signal, value),
            None => formats::detect_as(signal, value).map(|(_, parsed)| parsed),
        };
        let parsed = parsed.inspect_err(|error| self.note_flaw(record, &error.to_string(), findings)).ok()?;
        if let Some(refusal) = &parsed.refused {
            self.note_flaw(record, &refusal.reason, findings);
        }
        let wanted = Vec::from_iter(parsed.batch.ids().map(|(trace, _)| self.traces.get(&trace)));
        findings.found.extend(wanted.iter().flatten().copied());
        wanted.iter().any(Option::is_some).then(|| parsed.batch.filter(|index| wanted[index].is_some()))
    }

    /// The wanted traces of which nothing has turned up.
    pub(super) fn missing(&self, findings: &Findings) -> Vec<TraceId> {
        self.traces.difference(&findings.found).copied().collect()
    }

    fn note_flaw(&self, record: &Record<'_>, reason: &str, findings: &mut Findings) {
        let Some(trace) = record.key.and_then(TraceId::from_key).filter(|trace| self.traces.contains(trace)) else {
            findings.unreadable += 1;
            return;
        };
        tracing::warn!(partition = record.partition, offset = record.offset, %trace, "not delivered: {reason}");
        findings.found.insert(trace);
        findings.undeliverable += 1;
    }
}
