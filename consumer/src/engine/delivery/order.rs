//! Which metrics may be sent without overtaking others. Each resource's records go in the order of the queue.
//!
//! A record is sent, checked and dead-lettered whole, since Prometheus can refuse the rest of one that was split.
//! A record that waits holds back the later ones of its resource, until it *yields*. It does so when the backend has kept
//! refusing it for good, or for the whole time of a poison check while it took other records. Where there are no others,
//! only a later record can show that the backend is up. So after that time it is put on *trial*: it yields for the one
//! request that follows its refusal at once, and goes on yielding only if that passes.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashSet;
use spanferry_schema::{Encoding, Key};

use super::item::Item;

/// How often in a row a record must be refused alone and for good.
const REFUSALS_TO_YIELD: u32 = 5;
/// An outage that ends during a trial costs this many records their place.
const MOST_ON_TRIAL: usize = 3;
/// Trials are this many to the time of a poison check, so that an outage seldom ends during one.
const TRIALS_PER_PATIENCE: u32 = 10;

#[derive(Debug, Default)]
pub struct Standing {
    refusals_for_good: u32,
    /// When it was first refused alone.
    failing_since: Option<Instant>,
    pub yields: bool,
    is_on_trial: bool,
    /// Whether it has ever yielded, so that a later record may have reached the backend before it.
    may_be_overtaken: bool,
    /// Whether the backend may have stored it, and its answer was lost.
    pub may_be_stored: bool,
    /// Each record's input, once for each of its resources. It is worked out only when something waits.
    resources: OnceCell<Vec<(usize, Option<Key>)>>,
}

impl Standing {
    pub fn for_part(&self) -> Self {
        Self { resources: OnceCell::new(), ..*self }
    }

    /// Notes an answer to the record alone.
    pub fn refused(&mut self, is_for_good: bool) {
        self.refusals_for_good = if is_for_good { self.refusals_for_good + 1 } else { 0 };
        if self.refusals_for_good >= REFUSALS_TO_YIELD {
            self.give_way();
        }
    }

    /// Whether a few more refusals would have it yield.
    pub fn is_about_to_yield(&self) -> bool {
        self.refusals_for_good > 0 && !self.yields
    }

    pub fn give_way(&mut self) {
        self.yields = true;
        self.is_on_trial = false;
        self.may_be_overtaken = true;
    }

    /// For when the refusals turn out to have been the backend's fault.
    pub fn hold_back_again(&mut self) {
        self.yields = false;
        self.is_on_trial = false;
        self.refusals_for_good = 0;
    }
}

#[derive(Debug, Default)]
pub struct Trials {
    last: Option<Instant>,
    is_open: bool,
}

impl Trials {
    /// Notes that a record alone has promptly drawn a retryable answer. Returns whether that puts it on trial.
    pub fn start(&mut self, record: &mut Standing, queue: &VecDeque<Item>, patience: Duration, now: Instant) -> bool {
        let has_waited = now >= *record.failing_since.get_or_insert(now) + patience;
        let is_due = match self.is_open {
            true => queue.iter().filter(|item| item.order.is_on_trial).count() < MOST_ON_TRIAL,
            false => self.last.is_none_or(|last| now >= last + patience / TRIALS_PER_PATIENCE),
        };
        if record.yields || !has_waited || !is_due || queue.is_empty() {
            return false;
        }
        record.give_way();
        record.is_on_trial = true;
        self.last = Some(now);
        self.is_open = true;
        true
    }

    /// `has_passed` says whether the backend took the request that followed.
    pub fn end(&mut self, queue: &mut VecDeque<Item>, has_passed: bool) {
        if !std::mem::take(&mut self.is_open) {
            return;
        }
        for item in queue {
            if std::mem::take(&mut item.order.is_on_trial) {
                item.order.yields = has_passed;
            }
            // It may be held back again, and its round would wait for it.
            item.is_in_round &= has_passed;
        }
    }
}

/// Whether a single record that is refused as out of order has been delivered already.
pub fn is_repeat(item: &Item) -> bool {
    let was_sent_before =
        item.tracked.span_origins().next().is_some_and(|origin| item.tracked.repeats.contains(&origin));
    (was_sent_before || item.order.may_be_stored) && !item.order.may_be_overtaken
}

/// Some records of the item at `index` in the queue.
pub struct Choice {
    pub index: usize,
    /// Their inputs, or `None` for all.
    inputs: Option<Vec<usize>>,
}

impl Choice {
    /// Takes them out of the queue. They belong back at `index`.
    pub fn take(&self, queue: &mut VecDeque<Item>) -> Option<Item> {
        match &self.inputs {
            Some(inputs) => Some(queue.get_mut(self.index)?.split_off_records(inputs)),
            None => queue.remove(self.index),
        }
    }
}

/// Each record of the item, with its resources.
fn records(item: &Item) -> impl Iterator<Item = &[(usize, Option<Key>)]> {
    let resources = item.order.resources.get_or_init(|| {
        let batch = &item.tracked.batch;
        let mut pairs = Vec::new();
        for pair in batch.inputs().zip(batch.keys(Encoding::OtlpProto)) {
            if pairs.last() != Some(&pair) {
                pairs.push(pair);
            }
        }
        pairs
    });
    resources.chunk_by(|a, b| a.0 == b.0)
}

/// For each item in turn, the records that may go in one request, if there are any.
pub fn sendable(queue: &VecDeque<Item>) -> impl Iterator<Item = Choice> {
    let mut held: HashSet<Option<Key>> = HashSet::default();
    (0..queue.len()).filter_map(move |index| {
        let Some(before) = index.checked_sub(1).map(|before| &queue[before]) else {
            return Some(Choice { index, inputs: None });
        };
        if !before.order.yields {
            held.extend(records(before).flatten().map(|(_, resource)| resource));
        }
        let mut inputs = Vec::new();
        let mut is_whole = true;
        for record in records(&queue[index]) {
            if record.iter().any(|(_, resource)| held.contains(resource)) {
                held.extend(record.iter().map(|(_, resource)| resource));
                is_whole = false;
            } else {
                inputs.push(record[0].0);
            }
        }
        (!inputs.is_empty()).then(|| Choice { index, inputs: (!is_whole).then_some(inputs) })
    })
}

/// The records that may go alone, oldest first.
pub fn heads(queue: &VecDeque<Item>) -> Vec<Choice> {
    let mut held: HashSet<Option<Key>> = HashSet::default();
    let mut heads = Vec::new();
    for (index, item) in queue.iter().enumerate() {
        let is_one_record = records(item).nth(1).is_none();
        for record in records(item) {
            if record.iter().all(|(_, resource)| !held.contains(resource)) {
                heads.push(Choice { index, inputs: (!is_one_record).then(|| vec![record[0].0]) });
            }
            if !item.order.yields {
                held.extend(record.iter().map(|(_, resource)| resource));
            }
        }
    }
    heads
}

/// Chooses the probes of an outage.
#[derive(Debug, Default)]
pub struct Probes {
    is_second_of_pair: bool,
}

impl Probes {
    /// A record may overtake one that yields only just after that has been refused again. So the end of an outage
    /// reaches the oldest record first.
    pub fn choose(&mut self, queue: &VecDeque<Item>, rng: &mut fastrand::Rng) -> Option<Choice> {
        let (yielding, others): (Vec<_>, Vec<_>) =
            heads(queue).into_iter().partition(|head| queue[head.index].order.yields);
        let follows_first = std::mem::take(&mut self.is_second_of_pair);
        if yielding.is_empty() || (follows_first && !others.is_empty()) {
            return rng.choice(others);
        }
        self.is_second_of_pair = !others.is_empty();
        yielding.into_iter().next()
    }

    pub fn start_pair(&mut self) {
        self.is_second_of_pair = true;
    }

    /// Whether the next probe has to follow the last one at once.
    pub fn is_mid_pair(&self) -> bool {
        self.is_second_of_pair
    }
}
