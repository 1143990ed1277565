//! The accounts of a chaos run.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use super::world::World;
use crate::Signal;
use crate::audit::{Audit, ItemSet};

pub struct Outcome {
    pub faults: usize,
    /// How many of each kind.
    pub kinds: BTreeMap<String, usize>,
    pub accounts: Vec<Account>,
    /// Only with tail sampling. The account of traces is then of the spans that a calm run keeps.
    pub sampled: Option<Sampled>,
}

/// The acknowledged spans that a calm run does not keep.
pub struct Sampled {
    pub dropped: usize,
    /// Those of them that were delivered all the same.
    pub delivered: usize,
}

impl Sampled {
    pub(super) fn take_out(acknowledged: &mut ItemSet, kept: &ItemSet, world: &World) -> Self {
        let mut dropped = acknowledged.only(Signal::Traces);
        dropped.remove(kept);
        acknowledged.remove(&dropped);
        let delivered = Audit::new(&dropped, &world.backend.received(), &ItemSet::default()).delivered;
        Self { dropped: dropped.len(), delivered }
    }
}

/// What became of one signal.
pub struct Account {
    pub signal: Signal,
    /// Its lost items are those that vanished silently.
    pub audit: Audit,
    /// Items that never arrived, and whose records Spanferry has reported as lost by Kafka.
    pub lost_by_kafka: usize,
    /// Of the duplicates, those that the topic holds too, because a sender or the gateway wrote an item again.
    pub written_again: usize,
    /// Reported losses where the log was never harmed.
    pub false_reports: Vec<(i32, Range<i64>)>,
    /// Items in dead letters that the backend would have taken, or for metrics would have taken in their turn.
    pub wrongly_dead_lettered: usize,
    /// Data points that arrived, and whose repeat the backend refused as old and Spanferry kept as a dead letter.
    pub repeats_dead_lettered: usize,
    /// Garbage records that are not among the dead letters, byte for byte.
    pub garbage_missing: usize,
}

impl Account {
    /// `bad` are the items that the backend never takes.
    pub(super) fn new(world: &World, signal: Signal, acknowledged: &ItemSet, bad: &ItemSet) -> Self {
        let acknowledged = acknowledged.only(signal);
        let received = world.backend.received().only(signal);
        let mut dead = world.pipeline.dead_items(signal);
        let reported = world.reported_losses(signal);
        let excused = world.harmed[signal].reported_values(&reported);
        let written_again = Audit::new(&acknowledged, &world.items_in_topic(signal), &ItemSet::default()).duplicated;

        let mut audit = Audit::new(&acknowledged, &received, &dead);
        let mut unexcused = acknowledged;
        unexcused.remove(&ItemSet::of_decodable(signal, &excused));
        let lost_silently = Audit::new(&unexcused, &received, &dead).lost;
        let lost_by_kafka = audit.lost - lost_silently;
        audit.lost = lost_silently;

        dead.remove(bad);
        let good_in_dead_letters = dead.len();
        if signal == Signal::Metrics {
            dead.remove(&received);
        }
        Self {
            signal,
            audit,
            lost_by_kafka,
            written_again,
            false_reports: world.harmed[signal].false_reports(&reported),
            wrongly_dead_lettered: dead.len(),
            repeats_dead_lettered: good_in_dead_letters - dead.len(),
            garbage_missing: world.garbage_missing(signal, &excused),
        }
    }

    fn passed(&self) -> bool {
        let Audit { acknowledged, lost, altered, out_of_order, .. } = self.audit;
        let mistakes = self.wrongly_dead_lettered + self.garbage_missing + self.false_reports.len();
        acknowledged > 0 && lost + altered + out_of_order + mistakes == 0
    }
}

impl Outcome {
    pub fn passed(&self) -> bool {
        let is_as_calm = self.sampled.as_ref().is_none_or(|sampled| sampled.dropped > 0 && sampled.delivered == 0);
        is_as_calm && self.accounts.iter().all(Account::passed)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "faults {} {:?}", self.faults, self.kinds)?;
        if let Some(Sampled { dropped, delivered }) = self.sampled {
            write!(f, "\nspans that a calm run samples out {dropped}, of which delivered {delivered}")?;
        }
        self.accounts.iter().try_for_each(|account| write!(f, "\n{account}"))
    }
}

impl fmt::Display for Account {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} silently and {} counted as lost by Kafka", self.signal, self.audit, self.lost_by_kafka)?;
        write!(f, ", duplicated in the topic {}, false reports {:?}", self.written_again, self.false_reports)?;
        write!(f, ", wrongly dead-lettered {}, garbage not kept {}", self.wrongly_dead_lettered, self.garbage_missing)?;
        if self.signal == Signal::Metrics {
            write!(f, ", repeats dead-lettered {}", self.repeats_dead_lettered)?;
        }
        Ok(())
    }
}
