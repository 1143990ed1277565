//! The traces that one partition has open, or still remembers. They leave in the order in which they came.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use spanferry_sampling::Summary;
use spanferry_schema::TraceId;

use super::clock::Millis;
use super::pieces::Verdict;
use super::queue::{Number, Queue};
use crate::engine::tenant::TenantKey;

/// What a trace takes in the index, which is between 44% and 88% full.
const INDEX_BYTES: usize = 12;

#[derive(Debug, Clone, Copy)]
pub struct Trace {
    pub id: TraceId,
    /// One tenant's spans must not decide another's trace.
    pub tenant: TenantKey,
    pub opened: Millis,
    pub summary: Summary,
    pub verdict: Option<Verdict>,
    /// The last of its pieces that wait for the verdict.
    pub last_piece: Option<Number>,
    /// Whether its decision is news, rather than one that is made again for a record that was delivered.
    pub is_counted: bool,
}

#[derive(Debug, Default)]
pub struct Traces {
    all: Queue<Trace>,
    index: HashTable<Number>,
    hasher: RandomState,
    /// The first whose wait has not ended.
    waiting: Number,
    /// Those that have their root, with when the shorter wait for that ends.
    rooted: VecDeque<(Millis, Number)>,
}

impl Traces {
    pub fn is_empty(&self) -> bool {
        self.all.len() == 0
    }

    /// How many have a wait that has not ended.
    pub fn open(&self) -> usize {
        self.all.len() - self.all.count_before(self.waiting)
    }

    pub fn bytes(&self) -> usize {
        self.all.len() * (size_of::<Trace>() + INDEX_BYTES) + self.rooted.len() * size_of::<(Millis, Number)>()
    }

    pub fn find(&self, id: TraceId, tenant: TenantKey) -> Option<Number> {
        let is_it = |number: &Number| self.all.get(*number).is_some_and(|it| it.id == id && it.tenant == tenant);
        self.index.find(self.hasher.hash_one((id, tenant)), is_it).copied()
    }

    pub fn get_mut(&mut self, number: Number) -> Option<&mut Trace> {
        self.all.get_mut(number)
    }

    pub fn insert(&mut self, trace: Trace) -> Number {
        let Self { all, index, hasher, .. } = self;
        let number = all.push(trace);
        let hash = |number: &Number| all.get(*number).map_or(0, |trace| hasher.hash_one((trace.id, trace.tenant)));
        index.insert_unique(hash(&number), number, hash);
        number
    }

    pub fn end_wait_at(&mut self, number: Number, deadline: Millis) {
        self.rooted.push_back((deadline, number));
    }

    /// The next trace of which a wait has ended by `time`, and when that was. A trace with a root comes twice.
    pub fn next_due(&mut self, time: Millis, wait: Millis) -> Option<(Millis, Number)> {
        let oldest = self.all.get(self.waiting).map(|trace| trace.opened + wait);
        let is_first = |deadline: Millis| deadline <= time && oldest.is_none_or(|oldest| deadline < oldest);
        if self.rooted.front().is_some_and(|(deadline, _)| is_first(*deadline)) {
            return self.rooted.pop_front();
        }
        let deadline = oldest.filter(|&deadline| deadline <= time)?;
        let number = self.waiting;
        self.waiting = number.wrapping_add(1);
        Some((deadline, number))
    }

    /// Forgets those that were opened at this time or earlier. Their waits must have ended.
    pub fn forget_until(&mut self, opened: Millis) {
        loop {
            let number = self.all.first_number();
            let Some(trace) = self.all.pop_if(|trace| trace.opened <= opened) else { break };
            let hash = self.hasher.hash_one((trace.id, trace.tenant));
            if let Ok(entry) = self.index.find_entry(hash, |other| *other == number) {
                entry.remove();
            }
        }
        if self.is_empty() {
            self.index = HashTable::new();
        }
    }
}
