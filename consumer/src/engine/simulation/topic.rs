//! Partitions of records whose spans are numbered.

use spanferry_schema::{Forwarded, Signal};

use super::encoding::encode;

pub const PARTITIONS: usize = 4;
pub const TENANTS: u8 = 3;

/// A span's ID. Its lowest bits say what the backend thinks of it.
pub type SpanNumber = u64;
const QUALITY_BITS: u32 = 2;
const SPANS_PER_TRACE: u64 = 4;
const GOOD: u64 = 0;
/// Draws 400.
pub const REJECTED: u64 = 1;
/// Draws 503.
pub const POISON: u64 = 2;
/// Draws 429.
pub const OVERSIZED: u64 = 3;

pub fn quality(span: SpanNumber) -> u64 {
    span % (1 << QUALITY_BITS)
}

/// Spans that are written one after the other share a trace, across records.
pub fn trace(span: SpanNumber) -> u64 {
    (span >> QUALITY_BITS) / SPANS_PER_TRACE
}

/// The numbers that the trace's spans may have.
pub fn spans_of(trace: u64) -> std::ops::Range<SpanNumber> {
    (trace * SPANS_PER_TRACE) << QUALITY_BITS..((trace + 1) * SPANS_PER_TRACE) << QUALITY_BITS
}

pub fn is_good(span: SpanNumber) -> bool {
    quality(span) == GOOD
}

pub fn tenant(name: u8) -> Forwarded {
    Forwarded::new((name > 0).then_some(("tenant", &[b'0' + name][..]))).unwrap()
}

pub struct Written {
    pub tenant: Forwarded,
    pub value: Vec<u8>,
    pub spans: Vec<SpanNumber>,
    /// Whether the record itself has to become a dead letter.
    pub is_flawed: bool,
    pub has_invalid_header: bool,
}

#[derive(Default)]
pub struct Topic {
    pub partitions: [Vec<Written>; PARTITIONS],
    spans: u64,
    pub has_tenants: bool,
    pub signal: Signal,
}

impl Topic {
    fn next_span(&mut self, quality: u64) -> SpanNumber {
        self.spans += 1;
        self.spans << QUALITY_BITS | quality
    }

    pub fn write(&mut self, rng: &mut fastrand::Rng, may_be_bad: bool) {
        let tenant = tenant(if self.has_tenants { rng.u8(..TENANTS) } else { 0 });
        let mut record =
            Written { tenant, value: Vec::new(), spans: Vec::new(), is_flawed: false, has_invalid_header: false };
        // A record of metrics has one resource, which decides its partition. Others have several, which merging reorders.
        let only_resource = self.signal.is_ordered().then(|| rng.u8(..2 * PARTITIONS as u8));
        for _ in 0..rng.u8(1..6) {
            let quality = if may_be_bad && rng.u8(..100) == 0 { rng.u64(REJECTED..=OVERSIZED) } else { GOOD };
            let span = self.next_span(quality);
            record.value.extend(encode(self.signal, span, only_resource.unwrap_or_else(|| rng.u8(..3))));
            record.spans.push(span);
        }
        if may_be_bad && rng.u8(..50) == 0 {
            record.is_flawed = true;
            record.value.extend(encode(self.signal, 0, 0));
            if rng.bool() {
                record.value = b"\0garbage".into();
                record.spans.clear();
                record.has_invalid_header = record.tenant.is_empty();
            }
        }
        let partition =
            only_resource.map_or_else(|| rng.usize(..PARTITIONS), |resource| usize::from(resource) % PARTITIONS);
        self.partitions[partition].push(record);
    }

    /// Writes a record with a span that draws 503 between two good ones, and returns that span.
    pub fn write_poison(&mut self, partition: usize) -> SpanNumber {
        let spans = [GOOD, POISON, GOOD].map(|quality| self.next_span(quality));
        let value = spans.iter().flat_map(|&span| encode(self.signal, span, partition as u8)).collect();
        self.partitions[partition].push(Written {
            tenant: tenant(0),
            value,
            spans: spans.into(),
            is_flawed: false,
            has_invalid_header: false,
        });
        spans[1]
    }

    pub fn ends(&self) -> [i64; PARTITIONS] {
        self.partitions.each_ref().map(|records| records.len() as i64)
    }
}
