//! When a unit of metrics that keeps failing may be passed by the later ones of its resource.
//!
//! Being passed costs it its place for good, so an outage must not be taken for its fault. Where no other resource passes,
//! only a later unit can show that the backend is up. So the unit is put on *trial*: it yields for the one request that follows its refusal at
//! once, and goes on yielding only if the backend takes that.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::item::Item;
use super::order::Standing;
use super::poison_check::STEPS;

/// An outage that ends during a trial costs this many units their place.
const MOST_ON_TRIAL: usize = 8;
/// After a trial has failed, the next waits for this part of `--poison-after`, so that an outage seldom ends during one.
const PAUSE_PART: u32 = 10;

/// How a unit has been refused alone.
#[derive(Debug, Default, Clone, Copy)]
pub struct Refusals {
    count: u32,
    /// How many of the last ones in a row were for good.
    for_good: u32,
    first: Option<Instant>,
}

impl Refusals {
    pub fn note(&mut self, is_for_good: bool, now: Instant) {
        self.count = self.count.saturating_add(1);
        self.for_good = if is_for_good { self.for_good.saturating_add(1) } else { 0 };
        self.first.get_or_insert(now);
    }

    /// Whether they are too many for a backend that fails at random.
    pub fn are_many(&self) -> bool {
        self.count >= STEPS
    }

    /// Whether it needs nothing but more of the same for a trial.
    pub fn lack_only_numbers(&self) -> bool {
        (1..STEPS).contains(&self.for_good)
    }

    pub fn are_for_good(&self) -> bool {
        self.for_good == self.count
    }

    fn call_for_trial(&self, patience: Duration, now: Instant) -> bool {
        self.for_good >= STEPS || (self.are_many() && self.first.is_some_and(|first| now >= first + patience))
    }
}

#[derive(Debug, Default)]
pub struct Trials {
    /// When the last one began, unless it has passed.
    last: Option<Instant>,
    is_open: bool,
}

impl Trials {
    /// For a unit that has just been refused alone. Returns whether that puts it on trial.
    pub fn start(&mut self, unit: &mut Standing, queue: &VecDeque<Item>, patience: Duration, now: Instant) -> bool {
        let is_due = match self.is_open {
            true => queue.iter().filter(|item| item.order.is_on_trial).count() < MOST_ON_TRIAL,
            false => self.last.is_none_or(|last| now >= last + patience / PAUSE_PART),
        };
        if unit.yields || !unit.refusals.call_for_trial(patience, now) || !is_due || queue.is_empty() {
            return false;
        }
        unit.give_way();
        unit.is_on_trial = true;
        self.last = Some(now);
        self.is_open = true;
        true
    }

    /// `has_passed` says whether the backend took the request that followed.
    pub fn end(&mut self, queue: &mut VecDeque<Item>, has_passed: bool) {
        if !std::mem::take(&mut self.is_open) {
            return;
        }
        self.last.take_if(|_| has_passed);
        for item in queue {
            if std::mem::take(&mut item.order.is_on_trial) {
                item.order.yields = has_passed;
            }
            // It may be held back again, and its round would wait for it.
            item.is_in_round &= has_passed;
        }
    }
}
