//! Which metrics may be sent without overtaking others. Each resource's [units](Unit) go in the order of the queue.
//!
//! A unit stays whole, since Prometheus can refuse the rest of one that was split. One that waits holds back the later
//! ones of its resource, until it *yields*, which takes [others passing](super::failing_resources) or a
//! [trial](super::trials).

use std::cell::OnceCell;
use std::collections::VecDeque;

use foldhash::HashSet;
use spanferry_schema::Key;

use super::item::Item;
use super::trials::Refusals;
use crate::engine::batch::Unit;

#[derive(Debug, Default)]
pub struct Standing {
    pub refusals: Refusals,
    pub yields: bool,
    pub is_on_trial: bool,
    /// Whether it has ever yielded, so that a later unit may have reached the backend before it.
    may_be_overtaken: bool,
    /// Whether the backend may have stored it, and its answer was lost.
    pub may_be_stored: bool,
    /// They are worked out only when something waits.
    units: OnceCell<Vec<Unit>>,
}

impl Standing {
    pub fn for_part(&self) -> Self {
        Self { units: OnceCell::new(), ..*self }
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
        self.refusals = Refusals::default();
    }
}

/// Whether a single unit that is refused as out of order is likely to have been delivered already.
pub fn may_be_repeat(item: &Item) -> bool {
    (item.tracked.repeat().is_some() || item.order.may_be_stored) && !item.order.may_be_overtaken
}

/// Some units of the item at `index` in the queue.
pub struct Choice {
    pub index: usize,
    /// `None` for all.
    units: Option<Vec<Unit>>,
}

impl Choice {
    fn new(index: usize, item: &Item, chosen: Vec<Unit>) -> Self {
        Self { index, units: (chosen.len() < units(item).len()).then_some(chosen) }
    }

    pub fn first_resource(&self, queue: &VecDeque<Item>) -> Option<Key> {
        self.units.as_deref().unwrap_or_else(|| units(&queue[self.index])).first()?.1
    }

    /// Takes them out of the queue. They belong back at `index`.
    pub fn take(&self, queue: &mut VecDeque<Item>) -> Option<Item> {
        match &self.units {
            Some(units) => Some(queue.get_mut(self.index)?.split_off_units(units)),
            None => queue.remove(self.index),
        }
    }
}

fn units(item: &Item) -> &[Unit] {
    item.order.units.get_or_init(|| item.tracked.distinct_units())
}

/// For each item in turn, the units that may go in one request, if there are any.
pub fn sendable(queue: &VecDeque<Item>) -> impl Iterator<Item = Choice> {
    let mut held: HashSet<Option<Key>> = HashSet::default();
    (0..queue.len()).filter_map(move |index| {
        let Some(before) = index.checked_sub(1).map(|before| &queue[before]) else {
            return Some(Choice { index, units: None });
        };
        if !before.order.yields {
            held.extend(units(before).iter().map(|(_, resource)| resource));
        }
        let free =
            Vec::from_iter(units(&queue[index]).iter().copied().filter(|(_, resource)| !held.contains(resource)));
        (!free.is_empty()).then(|| Choice::new(index, &queue[index], free))
    })
}

/// The units that may go alone, oldest first.
pub fn heads(queue: &VecDeque<Item>) -> Vec<Choice> {
    let mut held: HashSet<Option<Key>> = HashSet::default();
    let mut heads = Vec::new();
    for (index, item) in queue.iter().enumerate() {
        for &unit @ (_, resource) in units(item) {
            if !held.contains(&resource) {
                heads.push(Choice::new(index, item, vec![unit]));
            }
            if !item.order.yields {
                held.insert(resource);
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
    /// A unit may overtake one that yields only just after that has been refused again. So the end of an outage
    /// reaches the oldest unit first.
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
