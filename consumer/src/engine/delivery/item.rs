//! Spans in the dispatcher's queue, with what has happened to them so far.

use std::time::Instant;

use foldhash::HashSet;

use super::order::Standing;
use super::poison_check::PoisonCheck;
use super::throttles::Throttles;
use crate::engine::batch::{Origin, TrackedBatch, Unit};

#[derive(Debug)]
pub struct Item {
    pub tracked: TrackedBatch,
    /// The failures that count towards halving it.
    pub failures: u32,
    /// How often any of its spans were refused, in probes and before halving too.
    pub refusals: u32,
    pub throttles: Throttles,
    pub not_before: Instant,
    pub live_until: Option<Instant>,
    /// Only a suspect has one.
    pub check: Option<PoisonCheck>,
    /// Whether its next answer belongs to the current [round](super::rounds).
    pub is_in_round: bool,
    /// It means something only for metrics.
    pub order: Standing,
}

impl Item {
    pub fn new(tracked: TrackedBatch, now: Instant) -> Self {
        Self {
            tracked,
            failures: 0,
            refusals: 0,
            throttles: Throttles::default(),
            not_before: now,
            live_until: None,
            check: None,
            is_in_round: false,
            order: Standing::default(),
        }
    }

    pub fn halves(&self) -> [Self; 2] {
        self.tracked.halves().map(|tracked| self.part(tracked))
    }

    /// Takes one span out.
    pub fn split_off(&mut self, span: usize) -> Self {
        let alone = self.part(self.tracked.filter(|index| index == span));
        self.replace(self.tracked.filter(|index| index != span));
        alone
    }

    pub fn split_off_units(&mut self, units: &[Unit]) -> Self {
        let units = HashSet::from_iter(units);
        let taken = self.part(self.tracked.filter_units(|unit| units.contains(unit)));
        self.replace(self.tracked.filter_units(|unit| !units.contains(unit)));
        taken
    }

    fn replace(&mut self, tracked: TrackedBatch) {
        self.tracked = tracked;
        self.order = self.order.for_part();
    }

    fn part(&self, tracked: TrackedBatch) -> Self {
        Self { tracked, failures: 0, check: None, order: self.order.for_part(), ..*self }
    }

    /// Whether any span is left.
    pub fn drop_records(&mut self, is_dropped: impl Fn(Origin) -> bool) -> bool {
        self.replace(self.tracked.without(is_dropped));
        !self.tracked.batch.is_empty()
    }
}
