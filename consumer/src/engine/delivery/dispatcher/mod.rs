//! Decides which of one tenant's spans are sent when. It does no I/O and reads no clock.

mod metrics;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use spanferry_schema::{Batch, Outage, Refusal, StoreError, Stored};

use super::batch_size::BatchSize;
use super::circuit_breaker::{CircuitBreaker, retry_after};
use super::failing_resources::FailingResources;
use super::item::Item;
use super::known_traces::KnownTraces;
use super::order::{self, Probes};
use super::poison_check::{self, PoisonCheck, Timing};
use super::rate::Rate;
use super::rounds::Rounds;
use super::throttles::{Cause, ThrottleJudge};
use super::trials::Trials;
use super::window::Window;
use crate::engine::batch::{Lane, Lease, Origin, TrackedBatch};
use crate::engine::progress::Suspicion;
use crate::{BackendStatus, DeliverySettings};

/// Halving at the first failure would shred every batch on a backend that fails at random.
const FAILURES_TO_HALVE: u32 = 2;
/// One probe in this many may be of a known trace, in case all the new ones that wait are bad.
const PROBES_PER_KNOWN_TRACE: u32 = 4;
/// Outside of rounds, all suspects together are tried once in this time at most.
const SUSPECT_PACE: Duration = Duration::from_millis(50);
/// The same for records of metrics that yield, which share one request at a time with all others.
const YIELDING_PACE: Duration = Duration::from_secs(1);

/// A suspect that holds back metrics for this long, while nothing passes, is shown as an outage.
const BLOCKED_FOR: Duration = Duration::from_secs(5);

/// How long spans from a live lane go first. Those that an outage has held for longer are backlog.
const LIVE_FOR: Duration = Duration::from_secs(5);

pub type RequestId = u64;

/// What became of some spans.
#[derive(Debug)]
pub enum Outcome {
    Delivered(TrackedBatch),
    /// A unit of metrics that the backend is likely to have had before, and now refuses as out of order.
    Repeat(TrackedBatch, StoreError),
    /// The backend refused some of them without saying which.
    Partial(TrackedBatch, Refusal),
    /// One span is being checked. Another outcome follows.
    Suspected(TrackedBatch, StoreError),
    /// The backend refuses this one span while it accepts others, or one record of metrics.
    Poison(TrackedBatch, StoreError),
}

/// What a request carries on behalf of its item.
#[derive(Debug, Clone, Copy)]
enum RequestKind {
    Whole,
    /// Just the span at this index.
    Sample(usize),
}

#[derive(Debug)]
struct Flight {
    item: Item,
    kind: RequestKind,
    /// Where in the queue it goes if it has to be sent again.
    place: usize,
    is_probe: bool,
    /// Records that are not to be sent again.
    dropped: Vec<Origin>,
    sent: Instant,
    spans: usize,
    bytes: usize,
    /// Whether nothing else was in flight when it left.
    alone: bool,
}

#[derive(Debug)]
pub struct Dispatcher {
    settings: DeliverySettings,
    queue: VecDeque<Item>,
    flights: BTreeMap<RequestId, Flight>,
    breaker: CircuitBreaker,
    batch_size: BatchSize,
    window: Window,
    rate: Rate,
    throttles: ThrottleJudge,
    rounds: Rounds,
    probes: Probes,
    trials: Trials,
    failing: FailingResources,
    last_success: Option<Instant>,
    last_error: Option<(StoreError, Instant)>,
    rng: fastrand::Rng,
}

impl Dispatcher {
    pub fn new(settings: DeliverySettings, mut rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            queue: VecDeque::new(),
            flights: BTreeMap::new(),
            breaker: CircuitBreaker::new(settings.backoff.clone(), rng.fork(), now),
            batch_size: BatchSize::new(settings.batch_bytes),
            window: Window::new(if settings.signal.is_ordered() { 1 } else { settings.concurrency }),
            rate: Rate::new(settings.max_rate, now),
            throttles: ThrottleJudge::default(),
            rounds: Rounds::new(now),
            probes: Probes::default(),
            trials: Trials::default(),
            failing: FailingResources::default(),
            last_success: None,
            last_error: None,
            rng,
            settings,
        }
    }

    pub fn push(&mut self, tracked: TrackedBatch, now: Instant) {
        // What comes only now would not follow the refusal at once.
        if self.flights.is_empty() {
            self.trials.end(&mut self.queue, false);
        }
        let live_until = (tracked.lane == Lane::Live).then(|| now + LIVE_FOR);
        self.queue
            .extend(tracked.cut_at_disorder().into_iter().map(|part| Item { live_until, ..Item::new(part, now) }));
    }

    /// Goes on with the check of one span that an earlier owner had begun.
    pub fn push_suspect(&mut self, tracked: TrackedBatch, suspicion: Suspicion, now: Instant) {
        let check = Some(PoisonCheck::new(Some(suspicion), now));
        self.queue.push_back(Item { check, ..Item::new(tracked, now) });
    }

    /// Each suspect, with how far its check has got.
    pub fn suspects(&self, now: Instant) -> impl Iterator<Item = (&TrackedBatch, Suspicion)> {
        let up_since = self.last_success.map(|_| self.breaker.up_since());
        let suspicion = move |check: &PoisonCheck| match self.breaker.is_outage() {
            true => Suspicion::default(),
            false => check.suspicion(up_since, now),
        };
        self.items().filter_map(move |item| Some((&item.tracked, suspicion(item.check.as_ref()?))))
    }

    fn is_ordered(&self) -> bool {
        self.settings.signal.is_ordered()
    }

    fn items(&self) -> impl Iterator<Item = &Item> {
        self.queue.iter().chain(self.flights.values().map(|flight| &flight.item))
    }

    fn timing(&self, now: Instant) -> Timing {
        Timing { poison_after: self.settings.poison_after, up_since: self.breaker.up_since(), now }
    }

    pub fn all_was_refused(&self) -> bool {
        self.items().all(|item| item.check.is_some() || item.refusals > 0)
    }

    /// Whether all that it has was refused, and its suspects wait for a span to be compared with.
    pub fn needs_new_data(&self, now: Instant) -> bool {
        self.all_was_refused() && self.rounds.is_overdue(&self.queue, self.timing(now))
    }

    /// Its spans and their last error, if the backend has refused them all for as long as a verdict takes.
    pub fn refused_rest(&self) -> Option<Vec<(&TrackedBatch, &StoreError)>> {
        let (error, failed) = self.last_error.as_ref().filter(|(error, _)| was_answered(error))?;
        let patience =
            poison_check::patience(self.settings.poison_after, matches!(error, StoreError::Unavailable { .. }));
        let is_over = *failed > self.last_success? + patience && self.flights.is_empty();
        is_over.then(|| self.queue.iter().map(|item| (&item.tracked, error)).collect())
    }

    /// Whether a request in flight may still deliver spans that were read under one of these leases.
    pub fn has_in_flight(&self, leases: &[Lease]) -> bool {
        let mut origins = self.flights.values().flat_map(|flight| flight.item.tracked.span_origins());
        origins.any(|origin| leases.contains(&origin.lease))
    }

    /// Sends no more of the records' spans.
    pub fn drop_records(&mut self, is_dropped: &dyn Fn(Origin) -> bool) {
        let is_kept = Vec::from_iter(self.queue.iter_mut().map(|item| item.drop_records(is_dropped)));
        self.queue.retain(|item| !item.tracked.batch.is_empty());
        for Flight { item, dropped, place, .. } in self.flights.values_mut() {
            *place = is_kept.iter().take(*place).filter(|is_kept| **is_kept).count();
            dropped.extend(item.tracked.origins.iter().filter(|&&origin| is_dropped(origin)));
        }
    }

    pub fn has_flights(&self) -> bool {
        !self.flights.is_empty()
    }

    pub fn batch_bytes(&self, now: Instant) -> usize {
        self.batch_size.bytes(now)
    }

    /// Whether a batch of this lane is waiting its turn, so that another might as well fill up first.
    pub fn is_busy_with(&self, lane: Lane, now: Instant) -> bool {
        // What is held back would keep the others waiting too.
        if self.is_ordered() {
            return self.has_flights() || self.breaker.is_open();
        }
        self.queue.iter().any(|item| item.check.is_none() && (lane == Lane::Backlog || item.live_until > Some(now)))
    }

    #[cfg(test)]
    pub fn queued_bytes(&self) -> usize {
        self.items().map(|item| item.tracked.batch.otlp().len()).sum()
    }

    pub fn is_down(&self, now: Instant) -> bool {
        let blocks_all =
            |check: &PoisonCheck| check.age(now) > BLOCKED_FOR && self.last_success < Some(now - check.age(now));
        let suspects = || self.items().filter(|item| !item.order.yields).filter_map(|item| item.check.as_ref());
        self.breaker.is_down(now) || (self.is_ordered() && suspects().any(blocks_all))
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.flights.is_empty()
    }

    pub fn is_probing(&self) -> bool {
        self.breaker.is_open()
    }

    /// Whether its last failure has not even reached a backend.
    pub fn is_unreachable(&self) -> bool {
        self.last_error.as_ref().is_some_and(|(error, _)| !was_answered(error))
    }

    /// Whether a backend that can be reached refuses its spans, or takes them more slowly than they could be sent.
    pub fn is_held_up(&self, now: Instant) -> bool {
        let is_refused = self.breaker.is_outage() || self.breaker.delay(now) > self.settings.backoff.max();
        (is_refused && !self.is_unreachable()) || self.rate.is_learned(now)
    }

    pub fn last_success(&self) -> Option<Instant> {
        self.last_success
    }

    pub fn failing_since(&self) -> Option<Instant> {
        self.breaker.failing_since()
    }

    pub fn status(&self, now: Instant) -> BackendStatus {
        BackendStatus {
            down: self.is_down(now),
            backoff: self.breaker.delay(now),
            last_error: self.last_error.as_ref().map(|(error, at)| (error.to_string(), *at)),
            concurrency: self.window.size(),
            rate_limit: self.rate.limit(now),
            suspects: self.items().filter(|item| item.check.is_some()).count(),
            ..BackendStatus::default()
        }
    }

    /// When [`Dispatcher::next_request`] has one, unless an answer or a batch comes first.
    pub fn wake_at(&self) -> Option<Instant> {
        if self.breaker.is_open() {
            let probing = self.flights.values().any(|flight| flight.is_probe);
            return (!probing && !self.queue.is_empty()).then(|| self.breaker.not_before());
        }
        let ready = match self.queue.front()? {
            _ if self.flights.len() >= self.window.size() => return None,
            _ if !self.is_ordered() => self.queue.iter().map(|item| item.not_before).min()?,
            first if first.refusals == 0 => first.not_before,
            _ => order::sendable(&self.queue).map(|choice| self.queue[choice.index].not_before).min()?,
        };
        Some(ready.max(self.breaker.not_before()).max(self.rate.not_before()))
    }

    pub fn next_request(&mut self, id: RequestId, known: &KnownTraces, now: Instant) -> Option<Batch> {
        self.wake_at().filter(|&at| at <= now)?;
        let is_probe = self.breaker.is_open();
        let (item, kind, place) = if is_probe { self.choose_probe(known)? } else { self.choose_ready(known, now)? };
        let batch = match kind {
            RequestKind::Whole => item.tracked.batch.clone(),
            RequestKind::Sample(span) => item.tracked.batch.filter(|index| index == span),
        };
        self.rate.sent(batch.len(), now);
        let (spans, bytes, alone) = (batch.len(), batch.otlp().len(), self.flights.is_empty());
        self.flights
            .insert(id, Flight { item, kind, place, is_probe, dropped: Vec::new(), sent: now, spans, bytes, alone });
        Some(batch)
    }

    fn choose_ready(&mut self, known: &KnownTraces, now: Instant) -> Option<(Item, RequestKind, usize)> {
        self.end_round_if_over(now);
        let timing = self.timing(now);
        self.rounds.start(&mut self.queue, known, &self.failing, &mut self.rng, timing);
        let first = |is_wanted: &dyn Fn(&Item) -> bool| {
            self.queue.iter().position(|item| item.not_before <= now && is_wanted(item))
        };
        let (index, mut item) = if self.is_ordered() {
            self.probes = Probes::default();
            let choice = order::sendable(&self.queue).find(|choice| self.queue[choice.index].not_before <= now)?;
            (choice.index, choice.take(&mut self.queue)?)
        } else {
            let live = first(&|item| item.live_until > Some(now));
            // Many suspects of a slow backend are always due, and would take every request.
            let useful = || first(&|item| item.check.is_none() || item.is_in_round);
            let index = live.or_else(useful).or_else(|| first(&|_| true))?;
            (index, self.queue.remove(index)?)
        };
        let most_spans = self.rate.request_spans(self.window.size(), now);
        let is_too_large = |batch: &Batch| {
            batch.len() > most_spans || (batch.len() > 1 && self.batch_size.exceeds_learned(batch.otlp().len(), now))
        };
        while is_too_large(&item.tracked.batch) && !is_smallest(&item.tracked) {
            let [first, second] = item.halves();
            self.queue.insert(index, second);
            item = first;
        }
        // Otherwise at the front: these are the oldest spans, and the commit waits for them.
        let place = if self.is_ordered() { index } else { 0 };
        Some((item, RequestKind::Whole, place))
    }

    /// A probe is one span of what has been refused least, so that no bad span or oversized batch can pass for an outage.
    fn choose_probe(&mut self, known: &KnownTraces) -> Option<(Item, RequestKind, usize)> {
        if self.is_ordered() {
            let choice = self.probes.choose(&self.queue, &mut self.rng)?;
            return Some((choice.take(&mut self.queue)?, RequestKind::Whole, choice.index));
        }
        let mut order = Vec::from_iter(0..self.queue.len());
        self.rng.shuffle(&mut order);
        order.sort_by_key(|&index| (self.queue[index].check.is_some(), self.queue[index].refusals));
        let may_be_known = (self.breaker.failed_probes() + 1).is_multiple_of(PROBES_PER_KNOWN_TRACE);
        let mut candidates = order.iter().filter(|&&index| !may_be_known && self.queue[index].check.is_none());
        let of_new_trace = candidates
            .find_map(|&index| Some((index, self.rng.choice(known.new_spans(&self.queue[index].tracked.batch))?)));
        let (index, span) = match of_new_trace {
            Some(found) => found,
            None => (*order.first()?, self.rng.usize(..self.queue[order[0]].tracked.batch.len())),
        };
        Some((self.queue.remove(index)?, RequestKind::Sample(span), index))
    }

    pub fn answered(
        &mut self,
        id: RequestId,
        answer: Result<Stored, StoreError>,
        known: &mut KnownTraces,
        now: Instant,
    ) -> Option<Outcome> {
        let mut flight = self.flights.remove(&id)?;
        let dropped = std::mem::take(&mut flight.dropped);
        let place = flight.place.min(self.queue.len());
        self.adapt(&flight, &answer, now);
        let (again, outcome) = match answer {
            Ok(stored) => self.accepted(flight, stored, known, now),
            Err(error) => {
                self.last_error = Some((error.clone(), now));
                if self.is_ordered() {
                    self.metrics_refused(flight, error, now)
                } else {
                    self.refused(flight, error, now)
                }
            }
        };
        for mut item in again.into_iter().rev() {
            if item.drop_records(|origin| dropped.contains(&origin)) {
                self.queue.insert(place, item);
            }
        }
        self.end_round_if_over(now);
        outcome
    }

    fn end_round_if_over(&mut self, now: Instant) {
        if self.rounds.is_under_way() && (self.breaker.is_open() || !self.items().any(|item| item.is_in_round)) {
            let timing = self.timing(now);
            let in_flight = self.flights.values_mut().map(|flight| &mut flight.item);
            self.rounds.end(self.queue.iter_mut().chain(in_flight), timing);
        }
    }

    /// Fits the load to what the backend shows that it can take.
    fn adapt(&mut self, flight: &Flight, answer: &Result<Stored, StoreError>, now: Instant) {
        match answer {
            Ok(_) if self.breaker.is_outage() => self.window.outage_ended(now),
            Ok(_) => {
                self.window.succeeded(flight.bytes, now - flight.sent, flight.alone, now);
                self.rate.succeeded(flight.spans, now - flight.sent, now);
            }
            // A probe is too small to be too much.
            Err(_) if flight.is_probe => {}
            // Expected of a suspect, so it says nothing about the backend.
            Err(_) if flight.item.check.is_some() => {}
            Err(error) if is_throttled(error) => {}
            Err(StoreError::Unavailable { .. }) => self.window.overloaded(),
            Err(_) => {}
        }
    }

    fn accepted(
        &mut self,
        flight: Flight,
        stored: Stored,
        known: &mut KnownTraces,
        now: Instant,
    ) -> (Vec<Item>, Option<Outcome>) {
        let mut item = flight.item;
        if item.is_in_round && item.check.is_none() {
            self.rounds.control_accepted();
        }
        if self.is_ordered() {
            self.metrics_accepted(&item);
        }
        let (sent, again) = match flight.kind {
            RequestKind::Whole => (item.tracked, vec![]),
            RequestKind::Sample(span) => (item.split_off(span).tracked, vec![item]),
        };
        self.last_success = Some(now);
        let has_new_trace = known.insert(&sent.batch);
        if has_new_trace || flight.is_probe {
            self.breaker.succeeded(now);
        }
        let outcome = match stored.refused {
            Some(refusal) => Outcome::Partial(sent, refusal),
            None => Outcome::Delivered(sent),
        };
        (again, Some(outcome))
    }

    fn suspect_refused(&mut self, flight: Flight, error: StoreError, now: Instant) -> (Vec<Item>, Option<Outcome>) {
        let Flight { mut item, is_probe, .. } = flight;
        let timing = self.timing(now);
        let is_in_round = std::mem::take(&mut item.is_in_round);
        let Some(check) = &mut item.check else { return (vec![item], None) };
        let backoff = &self.settings.backoff;
        let suspects = self.queue.iter().filter(|other| other.check.is_some()).count();
        let pace = if item.order.yields { YIELDING_PACE } else { SUSPECT_PACE };
        let delay = (check.age(now) / 2).clamp(backoff.initial(), backoff.max()).max(pace * suspects as u32);
        let quiet_until = now + retry_after(&error);
        // Not at once after Retry-After, so that a round has the time to take it in.
        item.not_before = quiet_until + delay;
        // After a restart it may be all that waits, which is not yet an outage.
        let may_be_up = self.last_success.is_some() || check.is_newly_inherited(now);
        if is_probe || !was_answered(&error) || !may_be_up {
            check.restart();
            self.breaker.honour_retry_after(&error, now);
            self.breaker.failed(&error, is_probe, now);
        } else if check.suspect_refused(&error, quiet_until, is_in_round, timing) {
            self.failing.condemned(&item.tracked, &error);
            return (vec![], Some(Outcome::Poison(item.tracked, error)));
        }
        (vec![item], None)
    }

    fn refused(&mut self, mut flight: Flight, error: StoreError, now: Instant) -> (Vec<Item>, Option<Outcome>) {
        flight.item.refusals = flight.item.refusals.saturating_add(1);
        if flight.item.check.is_some() {
            return self.suspect_refused(flight, error, now);
        }
        let Flight { mut item, is_probe, spans, sent, .. } = flight;
        if std::mem::take(&mut item.is_in_round) {
            let items = self.queue.iter_mut().chain(self.flights.values_mut().map(|flight| &mut flight.item));
            items.filter_map(|item| item.check.as_mut()).for_each(PoisonCheck::control_refused);
        }
        let is_judged = is_throttled(&error) && !is_probe;
        let cause = is_judged.then(|| self.throttles.judge(&mut item.throttles, self.last_success, now));
        match cause {
            Some(Cause::Rate) => self.rate.throttled(spans, sent, retry_after(&error), now),
            Some(Cause::Spans) => self.rate.lift(),
            Some(Cause::Unknown) | None => {}
        }
        if cause.is_none_or(|cause| cause == Cause::Rate) {
            self.breaker.honour_retry_after(&error, now);
        }
        self.breaker.failed(&error, is_probe, now);
        if is_probe {
            return (vec![item], None);
        }
        if let StoreError::Unavailable { .. } = error {
            item.not_before = now + self.settings.backoff.initial().max(retry_after(&error));
        }
        let too_large = matches!(error, StoreError::TooLarge(_));
        let is_throttled_alone = cause == Some(Cause::Spans);
        item.failures += match &error {
            _ if too_large || is_throttled_alone => FAILURES_TO_HALVE,
            error => (was_answered(error) && !is_throttled(error)).into(),
        };
        if item.failures < FAILURES_TO_HALVE {
            return (vec![item], None);
        }
        if is_smallest(&item.tracked) {
            if is_throttled_alone {
                self.throttles.span_found(now);
            }
            if !self.is_ordered() {
                item.tracked = item.tracked.first_alone();
            }
            item.check = Some(PoisonCheck::new(None, now));
            let suspected = Outcome::Suspected(item.tracked.clone(), error);
            return (vec![item], Some(suspected));
        }
        if too_large {
            self.batch_size.too_large(item.tracked.batch.otlp().len(), now);
        }
        (item.halves().into(), None)
    }
}

/// Whether it is one span, or one record of metrics.
fn is_smallest(tracked: &TrackedBatch) -> bool {
    if tracked.batch.signal().is_ordered() { tracked.is_one_unit() } else { tracked.batch.len() == 1 }
}

fn is_throttled(error: &StoreError) -> bool {
    matches!(error, StoreError::Unavailable { outage: Outage::Throttled, .. })
}

/// Whether the request has reached a backend.
fn was_answered(error: &StoreError) -> bool {
    !matches!(error, StoreError::Unavailable { outage: Outage::Unreachable, .. })
}
