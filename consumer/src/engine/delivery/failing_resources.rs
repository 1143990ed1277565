//! The resources of metrics whose latest units the backend has refused, as it does all of a sender with a wrong clock.
//!
//! Their units make no controls. While other resources pass, they yield without a trial, and once one of them is
//! condemned, those that draw the same answer need no check of their own.

use std::time::Instant;

use foldhash::HashMap;
use spanferry_schema::{Key, StoreError};

use crate::engine::batch::TrackedBatch;

/// Forgetting them only costs time.
const MOST_REMEMBERED: usize = 4096;

#[derive(Debug)]
struct Failing {
    since: Instant,
    /// The answer for which one of its units was condemned.
    verdict: Option<String>,
}

#[derive(Debug, Default)]
pub struct FailingResources(HashMap<Option<Key>, Failing>);

impl FailingResources {
    pub fn contains(&self, resource: &Option<Key>) -> bool {
        self.0.contains_key(resource)
    }

    /// Returns since when the unit's resource has been failing.
    pub fn refused(&mut self, unit: &TrackedBatch, now: Instant) -> Instant {
        if self.0.len() >= MOST_REMEMBERED {
            self.0.clear();
        }
        self.0.entry(resource(unit)).or_insert(Failing { since: now, verdict: None }).since
    }

    pub fn accepted(&mut self, batch: &TrackedBatch) {
        if !self.0.is_empty() {
            batch.distinct_units().iter().for_each(|(_, resource)| _ = self.0.remove(resource));
        }
    }

    pub fn condemned(&mut self, unit: &TrackedBatch, error: &StoreError) {
        if !self.0.is_empty() {
            self.0.entry(resource(unit)).and_modify(|failing| failing.verdict = Some(without_numbers(error)));
        }
    }

    pub fn is_condemned_for(&self, unit: &TrackedBatch, error: &StoreError) -> bool {
        self.0.get(&resource(unit)).is_some_and(|failing| failing.verdict == Some(without_numbers(error)))
    }
}

fn resource(unit: &TrackedBatch) -> Option<Key> {
    unit.units().next()?.1
}

/// An answer may quote a sample's time and value.
fn without_numbers(error: &StoreError) -> String {
    error.to_string().replace(|character: char| character.is_ascii_digit(), "")
}
