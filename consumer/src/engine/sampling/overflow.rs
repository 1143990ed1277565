//! Going on when a partition has more open traces than its memory holds.
//!
//! From some record on, no more traces are opened. Reading goes on only to complete those that are open, until they
//! are all forgotten. Then it goes back to that record for the others. So every trace still gets its whole wait.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::clock::Reading;
use super::pieces::Verdict;
use super::queue::Number;

/// A piece's record, and its position in that.
pub type Place = (i64, u32);

/// About what a place takes in either map.
const PLACE_BYTES: usize = 48;

/// The record from which on no trace was opened, and the time before it.
#[derive(Debug, Clone, Copy)]
pub struct Restart {
    pub offset: i64,
    pub reading: Reading,
}

#[derive(Debug, Default)]
pub struct Overflow {
    pub restart: Option<Restart>,
    /// The pieces beyond the restart that belong to open traces.
    waiting: HashMap<Number, Vec<Place>>,
    waiting_places: usize,
    /// Those that have their verdict, until reading comes by again.
    decided: BTreeMap<Place, Verdict>,
}

impl Overflow {
    pub fn add(&mut self, place: Place, trace: Number, verdict: Option<Verdict>) {
        match verdict {
            Some(verdict) => _ = self.decided.insert(place, verdict),
            None => {
                self.waiting.entry(trace).or_default().push(place);
                self.waiting_places += 1;
            }
        }
    }

    pub fn decide(&mut self, trace: Number, verdict: Verdict) {
        if self.waiting_places == 0 {
            return;
        }
        let places = self.waiting.remove(&trace).unwrap_or_default();
        self.waiting_places -= places.len();
        self.decided.extend(places.into_iter().map(|place| (place, verdict)));
    }

    pub fn is_decided(&self, place: Place) -> bool {
        self.decided.contains_key(&place)
    }

    /// Also drops those before it, whose records have vanished.
    pub fn take(&mut self, place: Place) -> Option<Verdict> {
        while let Some(first) = self.decided.first_entry().filter(|first| *first.key() <= place) {
            if let (other, verdict) = first.remove_entry()
                && other == place
            {
                return Some(verdict);
            }
        }
        None
    }

    pub fn bytes(&self) -> usize {
        (self.waiting_places + self.decided.len()) * PLACE_BYTES
    }
}
