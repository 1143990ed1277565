//! Says which records to fetch again, and takes what is kept of them.

use std::time::Instant;

use spanferry_sampling::write_thresholds;
use spanferry_schema::{Batch, Parsed, Signal};

use super::Sampler;
use super::pieces::Verdict;
use crate::engine::tenant::{self, TenantKey};
use crate::engine::{Engine, Record, batcher};

/// A record of which something is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Wanted {
    pub partition: i32,
    pub offset: i64,
    /// When this changes, the offsets may have come to mean other records than were fetched ahead.
    pub generation: u64,
}

impl Sampler {
    fn verdicts(&self, partition: i32, offset: i64) -> impl Iterator<Item = Verdict> + '_ {
        self.windows.get(&partition).into_iter().flat_map(move |window| window.pieces.verdicts(offset))
    }

    /// Whether the second reading has passed over the record.
    pub fn has_dropped(&self, partition: i32, offset: i64) -> bool {
        self.verdicts(partition, offset).next().is_none()
    }

    /// What is to be delivered of a record, unless that is all of it as it is.
    pub fn kept_part(&self, record: &Record<'_>) -> Option<Parsed> {
        if self.verdicts(record.partition, record.offset).all(|verdict| verdict == Verdict::Kept) {
            return None;
        }
        let mut parsed = batcher::decode(Signal::Traces, record).ok()?;
        parsed.batch = self.apply(Vec::from_iter(self.verdicts(record.partition, record.offset)), &parsed.batch);
        Some(parsed)
    }

    fn apply(&self, verdicts: Vec<Verdict>, batch: &Batch) -> Batch {
        let of_spans = Vec::from_iter(batch.ids().map(|(trace, _)| trace));
        let mut traces = of_spans.clone();
        traces.sort_unstable();
        traces.dedup();
        // A trace without one is of another record than was judged, as after a cut, and keeping it loses nothing.
        let verdict = |trace| {
            let position = traces.binary_search(&trace).ok();
            position.and_then(|position| verdicts.get(position)).copied().unwrap_or(Verdict::Kept)
        };
        let kept = batch.filter(|index| verdict(of_spans[index]) != Verdict::Dropped);
        let has_thresholds = verdicts.iter().any(|verdict| matches!(verdict, Verdict::KeptAt(_)));
        if has_thresholds { write_thresholds(&kept, |trace| self.judge.threshold(verdict(trace))) } else { kept }
    }
}

impl Engine {
    /// Moves the second reading over what is dropped, and returns the record at which it stops if that is kept.
    pub(super) fn skip_dropped(&mut self, partition: i32) -> Option<Wanted> {
        let window = self.sampler.as_mut()?.windows.get_mut(&partition)?;
        let generation = self.ledger.sampled_generation(partition)?;
        let end = window.decided_until(self.ledger.next_offset(partition)?);
        let kept = window.pieces.next_kept(end);
        self.ledger.move_second_reading(partition, kept.unwrap_or(end));
        kept.map(|offset| Wanted { partition, offset, generation })
    }

    /// The record that the second reading is to bring next, if there is one, and room for it.
    pub fn next_kept(&mut self, partition: i32, now: Instant) -> Option<Wanted> {
        self.skip_dropped(partition).filter(|_| !self.is_full() && !self.has_too_much_stuck(partition, now))
    }

    /// Sends what is kept of that record on its way.
    pub fn read_kept(&mut self, wanted: Wanted, record: Record<'_>, now: Instant) {
        let tenant = tenant::key_of_record(&record.forwarded());
        if record.offset == wanted.offset && self.pass_kept(wanted, tenant) {
            self.read_to_deliver(record, now);
        }
    }

    /// Gives up the kept records from that one up to `end`, which the log no longer holds. Returns how many they are.
    pub fn give_up_kept(&mut self, wanted: Wanted, end: i64) -> u64 {
        let count = self.pass_all_kept(wanted, end);
        self.sampler.iter_mut().for_each(|sampler| sampler.judge.tally.records_given_up += count);
        count
    }

    /// For a source that only wants to know what would be kept.
    pub fn discard_kept(&mut self, partition: i32) {
        self.skip_dropped(partition).map(|wanted| self.pass_all_kept(wanted, i64::MAX));
        self.settle_window(partition);
    }

    fn pass_all_kept(&mut self, mut wanted: Wanted, end: i64) -> u64 {
        let mut count = 0;
        while wanted.offset < end && self.pass_kept(wanted, tenant::UNNAMED) {
            count += 1;
            let Some(next) = self.skip_dropped(wanted.partition) else { break };
            wanted = next;
        }
        count
    }

    /// Returns false if the record is no longer the one to bring.
    fn pass_kept(&mut self, wanted: Wanted, tenant: TenantKey) -> bool {
        let is_still_wanted = self.skip_dropped(wanted.partition) == Some(wanted);
        let window = self.sampler.as_mut().and_then(|sampler| sampler.windows.get_mut(&wanted.partition));
        window.filter(|_| is_still_wanted).map(|window| window.pieces.pass(wanted.offset, tenant)).is_some()
    }
}
