//! What an answer means for the order of metrics, before it is taken as any other answer.

use std::time::{Duration, Instant};

use spanferry_backends::{MetricsRefusal, may_have_been_stored};
use spanferry_schema::StoreError;

use super::{Dispatcher, Flight, Outcome, is_throttled, was_answered};
use crate::engine::delivery::circuit_breaker::retry_after;
use crate::engine::delivery::item::Item;
use crate::engine::delivery::order;
use crate::engine::delivery::poison_check::PoisonCheck;

/// An outage could well end during a slower answer, and so before the request that follows it.
const PROMPT: Duration = Duration::from_secs(1);
/// Metrics are exported every minute by default, so a success within this time is as recent as can be expected.
const LATELY: Duration = Duration::from_secs(90);

/// What is to be sent again, and what has become of the rest.
type Settled = (Vec<Item>, Option<Outcome>);

impl Dispatcher {
    pub(super) fn metrics_accepted(&mut self, item: &Item) {
        self.trials.end(&mut self.queue, true);
        self.failing.accepted(&item.tracked);
        let was_backends_fault = |other: &Item| item.order.yields || (self.breaker.is_outage() && !other.order.yields);
        for other in self.queue.iter_mut().filter(|other| was_backends_fault(other)) {
            other.order.hold_back_again();
        }
        if item.order.yields {
            self.queue.iter_mut().for_each(|other| other.is_in_round = false);
        }
    }

    pub(super) fn metrics_refused(&mut self, mut flight: Flight, error: StoreError, now: Instant) -> Settled {
        let item = &mut flight.item;
        let is_one_unit = item.tracked.is_one_unit();
        let lasting = MetricsRefusal::of(&error);
        if lasting.is_some() {
            self.breaker.succeeded(now);
        } else {
            item.order.may_be_stored |= may_have_been_stored(&error);
        }
        let has_to_be_halved = match error {
            StoreError::TooLarge(_) => is_one_unit && item.tracked.batch.len() > 1,
            // Finding a bad unit takes many refusals in a row, which must not pass for an outage.
            StoreError::Rejected(_) => !is_one_unit,
            StoreError::Unavailable { .. } => !is_one_unit && lasting.is_some(),
        };
        if !has_to_be_halved && lasting.is_none() && is_one_unit && was_answered(&error) {
            return self.unit_refused(flight, error, now);
        }
        self.trials.end(&mut self.queue, false);
        match lasting {
            _ if has_to_be_halved => {
                item.refusals = item.refusals.saturating_add(1);
                item.is_in_round = false;
                (item.halves().into(), None)
            }
            Some(MetricsRefusal::OutOfOrder) if order::may_be_repeat(item) => {
                (vec![], Some(Outcome::Repeat(flight.item.tracked, error)))
            }
            Some(_) => (vec![], Some(Outcome::Poison(flight.item.tracked, error))),
            None => self.refused(flight, error, now),
        }
    }

    /// For one unit that the backend has refused in words that settle nothing.
    fn unit_refused(&mut self, mut flight: Flight, error: StoreError, now: Instant) -> Settled {
        let item = &mut flight.item;
        let patience = self.settings.poison_after;
        let is_prompt = now < flight.sent + PROMPT;
        item.order.refusals.note(!matches!(error, StoreError::Unavailable { .. }), now);

        let is_up = self.last_success.is_some_and(|success| now < success + LATELY);
        if is_up && is_prompt && !is_throttled(&error) && self.failing.is_condemned_for(&item.tracked, &error) {
            self.trials.end(&mut self.queue, false);
            item.is_in_round = false;
            return match item.order.refusals.are_many() {
                true => (vec![], Some(Outcome::Poison(flight.item.tracked, error))),
                false => (vec![flight.item], None),
            };
        }

        let since = (!item.order.yields).then(|| self.failing.refused(&item.tracked, now));
        let has_waited = |since: &Instant| item.order.refusals.are_for_good() || now >= *since + patience;
        let is_singled_out = since.filter(has_waited).is_some_and(|since| self.last_success > Some(since));
        if is_singled_out && item.order.refusals.are_many() {
            item.order.give_way();
        }
        if is_prompt && self.trials.start(&mut item.order, &self.queue, patience, now) {
            item.not_before = now + self.settings.backoff.max().max(retry_after(&error));
            self.probes.start_pair();
            return as_suspect(flight.item, error, now);
        }
        if !(is_prompt && item.order.yields) {
            self.trials.end(&mut self.queue, false);
        }
        let is_first_of_pair = flight.is_probe && self.probes.is_mid_pair();
        if is_first_of_pair || (item.order.yields && item.check.is_none()) {
            return as_suspect(flight.item, error, now);
        }

        // Its resource waits for nothing but more refusals.
        let is_urgent = !item.order.yields && (is_singled_out || item.order.refusals.lack_only_numbers());
        let soon = now + retry_after(&error).max(self.settings.backoff.initial() / 4);
        let (mut again, outcome) = self.refused(flight, error, now);
        again.iter_mut().filter(|_| is_urgent).for_each(|item| item.not_before = item.not_before.min(soon));
        (again, outcome)
    }
}

/// A unit that yields has to be a suspect, so that the partition's next owner knows of it.
fn as_suspect(mut item: Item, error: StoreError, now: Instant) -> Settled {
    let suspected = item.check.is_none().then(|| Outcome::Suspected(item.tracked.clone(), error));
    item.check.get_or_insert_with(|| PoisonCheck::new(None, now));
    item.is_in_round = false;
    (vec![item], suspected)
}
