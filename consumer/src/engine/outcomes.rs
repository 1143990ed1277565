//! The driver's side of the engine: requests and dead letters go out, and their outcomes reach the ledger.

use std::collections::BTreeSet;
use std::time::{Instant, SystemTime};

use spanferry_backends::MetricsRefusal;
use spanferry_schema::{Batch, Refusal, StoreError, Stored};

use super::batch::{Repeat, TrackedBatch};
use super::delivery::Outcome;
use super::{Engine, RequestId, WriteFailure, tenant};
use crate::BackendStatus;
use crate::dead_letters::{DeadLetter, Kind};

/// The batch of a partial success is kept in letters of at most this size.
const LETTER_BYTES: usize = 512 << 10;

/// Spans that the backend has accepted.
#[derive(Default)]
pub struct Accepted {
    pub spans: u64,
    /// Data points that it is likely to have accepted before, and now refuses for that.
    pub repeats: u64,
    /// When the first of their records was written.
    pub written: Option<SystemTime>,
}

impl Engine {
    /// A number that changes whenever a source has given the driver something to do.
    pub fn work_added(&self) -> u64 {
        self.work_added
    }

    /// When [`Engine::next_request`] has one, unless an answer or a record comes first.
    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        self.delivery.wake_at().map(|at| self.brake.allows(at.max(now)))
    }

    pub fn next_request(&mut self, now: Instant) -> Option<(RequestId, Batch)> {
        if self.brake.allows(now) > now {
            return None;
        }
        self.delivery.next_request(now)
    }

    /// Takes the backend's answer. Spans are confirmed here if it stored them all, and otherwise with their letter.
    pub fn answered(&mut self, id: RequestId, answer: Result<Stored, StoreError>, now: Instant) -> Option<Accepted> {
        let outcome = self.delivery.answered(id, answer, now);
        let accepted = outcome.and_then(|outcome| self.settle(outcome, now));
        self.spans_accepted += accepted.as_ref().map_or(0, |accepted| accepted.spans);
        if self.may_postpone {
            self.note_held_up(now);
        }
        accepted
    }

    fn note_held_up(&mut self, now: Instant) {
        let held_up = BTreeSet::from_iter(self.delivery.held_up(now).map(tenant::key));
        self.ledger.set_held_up(Vec::from_iter(held_up));
        self.ledger.allow_one_more(self.delivery.all_refused().map(tenant::key).collect());
        for tenant in self.ledger.tenants_to_evict(self.max_pending_bytes) {
            if self.dead_letters.is_empty() && self.delivery.busy().all(|busy| tenant::key(busy) != tenant) {
                self.flush(now);
                let evicted = self.ledger.evict(tenant);
                self.delivery.drop_records(&|origin| evicted.contains(&(origin.partition, origin.offset)));
            }
        }
    }

    fn settle(&mut self, outcome: Outcome, now: Instant) -> Option<Accepted> {
        match outcome {
            Outcome::Delivered(tracked) => {
                self.ledger.confirm(&tracked.parts());
                Some(Accepted { spans: tracked.batch.len() as u64, written: tracked.written, ..Accepted::default() })
            }
            // The backend's words alone do not prove that it has the points, so without other proof they are kept.
            Outcome::Repeat(tracked, error) => {
                match tracked.repeat() {
                    Some(Repeat::Certain) => self.ledger.confirm(&tracked.parts()),
                    _ => self.keep(
                        Kind::Repeat,
                        &tracked,
                        Refusal { spans: tracked.batch.len() as u64, reason: error.to_string() },
                        now,
                    ),
                }
                Some(Accepted { repeats: tracked.batch.len() as u64, ..Accepted::default() })
            }
            Outcome::Partial(tracked, refusal) => {
                let sent = tracked.batch.len() as u64;
                let refused = refusal.spans.min(sent);
                let reason =
                    format!("the backend refused {refused} of {sent} {}: {}", self.signal.items(), refusal.reason);
                let is_out_of_order =
                    MetricsRefusal::of(&StoreError::Rejected(refusal.reason)) == Some(MetricsRefusal::OutOfOrder);
                let kind = if is_out_of_order && tracked.repeat().is_some() { Kind::Repeat } else { Kind::Partial };
                self.keep(kind, &tracked, Refusal { spans: refused, reason }, now);
                Some(Accepted { spans: sent - refused, ..Accepted::default() })
            }
            Outcome::Suspected(tracked, error) => {
                tracing::debug!("{} keeps failing: {error}", tracked.batch.describe(0).unwrap_or_default());
                self.note_suspect(&tracked);
                None
            }
            Outcome::Poison(tracked, error) => {
                self.dead_letters.push(DeadLetter::of_refused(&tracked, &error)?, tracked.parts(), now);
                None
            }
        }
    }

    /// The first letter of a batch carries the count of refused spans.
    fn keep(&mut self, kind: Kind, tracked: &TrackedBatch, refusal: Refusal, now: Instant) {
        if tracked.batch.len() > 1 && tracked.batch.otlp().len() > LETTER_BYTES {
            let [first, second] = tracked.halves();
            self.keep(kind, &first, refusal.clone(), now);
            self.keep(kind, &second, Refusal { spans: 0, ..refusal }, now);
        } else if let Some(letter) = DeadLetter::of_batch(kind, tracked, refusal) {
            self.dead_letters.push(letter, tracked.parts(), now);
        }
    }

    /// Letters to write together. There are no more until [`Engine::letters_written`] is called.
    pub fn next_letters(&mut self) -> Option<Vec<DeadLetter>> {
        self.dead_letters.next_write()
    }

    pub fn letters_written(&mut self, result: Result<(), WriteFailure>) {
        match result {
            Ok(()) => self.ledger.confirm(&self.dead_letters.written()),
            Err(failure) => {
                self.ledger.mark_stuck(&self.dead_letters.failed(failure));
                self.newly_stuck = true;
            }
        }
    }

    /// Why dead letters have not been written for a while.
    pub fn dead_letter_stall(&self, now: Instant) -> Option<&str> {
        self.dead_letters.stall(now)
    }

    pub fn backend_is_down(&self, now: Instant) -> bool {
        self.delivery.is_down(now)
    }

    pub fn backend_status(&self, now: Instant) -> BackendStatus {
        self.delivery.status(now)
    }
}
