//! Partitions of records whose spans are numbered.

use spanferry_schema::{Forwarded, Signal};

use super::encoding::encode;
use super::pieces::Schedule;

pub const PARTITIONS: usize = 4;
pub const TENANTS: u8 = 3;

/// A span's ID. Its lowest bits say what the backend thinks of it.
pub type SpanNumber = u64;
pub const QUALITY_BITS: u32 = 2;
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

#[derive(Default)]
pub struct Written {
    pub tenant: Forwarded,
    pub value: Vec<u8>,
    /// Those that have to be delivered.
    pub spans: Vec<SpanNumber>,
    pub millis: u64,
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
    pub millis: u64,
    /// Only with tail sampling.
    pub schedule: Option<Schedule>,
}

impl Topic {
    fn next_span(&mut self, quality: u64) -> SpanNumber {
        self.spans += 1;
        self.spans << QUALITY_BITS | quality
    }

    fn any_span(&mut self, rng: &mut fastrand::Rng, may_be_bad: bool) -> SpanNumber {
        self.next_span(if may_be_bad && rng.u8(..100) == 0 { rng.u64(REJECTED..=OVERSIZED) } else { GOOD })
    }

    /// Starts a trace with the next step.
    fn schedule_trace(&mut self, rng: &mut fastrand::Rng, may_be_bad: bool) {
        self.spans = (self.spans + 1).next_multiple_of(SPANS_PER_TRACE) - 1;
        let spans = [(); SPANS_PER_TRACE as usize].map(|()| self.any_span(rng, may_be_bad));
        let tenant = if self.has_tenants { rng.u8(..TENANTS) } else { 0 };
        let slot = (self.millis + super::STEP.as_millis() as u64, rng.usize(..PARTITIONS), tenant);
        self.schedule.as_mut().unwrap().add(&spans, slot, rng);
    }

    /// Writes the pieces whose time has come.
    pub fn write_due(&mut self, rng: &mut fastrand::Rng, may_be_bad: bool) {
        let Some(schedule) = &mut self.schedule else { return };
        for ((millis, partition, name), mut spans) in schedule.take_due(self.millis) {
            let is_flawed = may_be_bad && rng.u8(..50) == 0;
            let all = spans.iter().copied().chain(is_flawed.then_some(0));
            let value = all.flat_map(|span| encode(self.signal, span, 0)).collect();
            spans.retain(|span| schedule.kept.contains(span));
            let record = Written { tenant: tenant(name), value, spans, millis, is_flawed, ..Written::default() };
            self.partitions[partition].push(record);
        }
    }

    pub fn write(&mut self, rng: &mut fastrand::Rng, may_be_bad: bool) {
        if self.schedule.is_some() {
            return (0..3).for_each(|_| self.schedule_trace(rng, may_be_bad));
        }
        let tenant = tenant(if self.has_tenants { rng.u8(..TENANTS) } else { 0 });
        let mut record = Written { tenant, ..Written::default() };
        // A record of metrics has one resource, which decides its partition. Others have several, which merging reorders.
        let only_resource = self.signal.is_ordered().then(|| rng.u8(..2 * PARTITIONS as u8));
        for _ in 0..rng.u8(1..6) {
            let span = self.any_span(rng, may_be_bad);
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
        self.partitions[partition].push(Written { value, spans: spans.into(), ..Written::default() });
        spans[1]
    }

    pub fn ends(&self) -> [i64; PARTITIONS] {
        self.partitions.each_ref().map(|records| records.len() as i64)
    }
}
