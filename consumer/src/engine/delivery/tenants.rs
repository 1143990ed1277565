//! A dispatcher for each tenant, so that one's outage or throttling holds up no other. They share the user's limits.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use spanferry_schema::{Batch, Forwarded, StoreError, Stored};

use super::dispatcher::{Dispatcher, Outcome, RequestId};
use super::known_traces::KnownTraces;
use super::rate::Rate;
use crate::engine::batch::{Lane, Lease, Origin, TrackedBatch};
use crate::engine::progress::Suspicion;
use crate::{BackendStatus, DeliverySettings};

/// Beyond this many, what was learned about a tenant is forgotten once it has no spans.
const REMEMBERED_TENANTS: usize = 256;

#[derive(Debug)]
struct Tenant {
    dispatcher: Dispatcher,
    /// The tenant that has waited longest goes next.
    last_request: RequestId,
}

#[derive(Debug)]
pub struct Delivery {
    settings: DeliverySettings,
    tenants: BTreeMap<Forwarded, Tenant>,
    /// Each request's tenant, and whether it is a probe.
    flights: BTreeMap<RequestId, (Forwarded, bool)>,
    last_request: RequestId,
    cap: Rate,
    /// However many tenants are down, their failing probes are spaced.
    next_probe: Instant,
    known: KnownTraces,
    was_reached: bool,
    rng: fastrand::Rng,
}

impl Delivery {
    pub fn new(settings: DeliverySettings, rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            tenants: BTreeMap::new(),
            flights: BTreeMap::new(),
            last_request: 0,
            cap: Rate::new(settings.max_rate, now),
            next_probe: now,
            known: KnownTraces::default(),
            was_reached: false,
            rng,
            settings,
        }
    }

    fn dispatchers(&self) -> impl Iterator<Item = &Dispatcher> {
        self.tenants.values().map(|tenant| &tenant.dispatcher)
    }

    fn dispatcher_for(&mut self, tracked: &TrackedBatch, now: Instant) -> &mut Dispatcher {
        let forwarded = tracked.batch.forwarded();
        if self.tenants.len() >= REMEMBERED_TENANTS && !self.tenants.contains_key(forwarded) {
            self.tenants.retain(|_, tenant| !tenant.dispatcher.is_idle());
        }
        let new =
            || Tenant { dispatcher: Dispatcher::new(self.settings.clone(), self.rng.fork(), now), last_request: 0 };
        &mut self.tenants.entry(forwarded.clone()).or_insert_with(new).dispatcher
    }

    pub fn push(&mut self, tracked: TrackedBatch, now: Instant) {
        self.dispatcher_for(&tracked, now).push(tracked, now);
    }

    /// Goes on with the check of one span that an earlier owner had begun.
    pub fn push_suspect(&mut self, tracked: TrackedBatch, suspicion: Suspicion, now: Instant) {
        self.dispatcher_for(&tracked, now).push_suspect(tracked, suspicion, now);
    }

    /// Each suspect, with how far its check has got.
    pub fn suspects(&self, now: Instant) -> impl Iterator<Item = (&TrackedBatch, Suspicion)> {
        self.dispatchers().flat_map(move |dispatcher| dispatcher.suspects(now))
    }

    /// Whether some tenant's suspects wait for a span to be compared with.
    pub fn needs_new_data(&self, now: Instant) -> bool {
        self.dispatchers().any(|dispatcher| dispatcher.needs_new_data(now))
    }

    /// All spans with their last errors, if the backend has refused each for as long as a verdict takes.
    pub fn refused_rest(&self) -> Option<Vec<(&TrackedBatch, &StoreError)>> {
        let busy = self.dispatchers().filter(|dispatcher| !dispatcher.is_idle());
        Some(busy.map(Dispatcher::refused_rest).collect::<Option<Vec<_>>>()?.concat())
    }

    /// Whether a request in flight may still deliver spans that were read under one of these leases.
    pub fn has_in_flight(&self, leases: &[Lease]) -> bool {
        self.dispatchers().any(|dispatcher| dispatcher.has_in_flight(leases))
    }

    /// Sends no more of these leases' spans.
    pub fn abandon(&mut self, leases: &[Lease]) {
        self.drop_records(&|origin| leases.contains(&origin.lease));
    }

    /// Sends no more of the records' spans.
    pub fn drop_records(&mut self, is_dropped: &dyn Fn(Origin) -> bool) {
        self.tenants.values_mut().for_each(|tenant| tenant.dispatcher.drop_records(is_dropped));
    }

    /// The tenants that have a request in flight.
    pub fn busy(&self) -> impl Iterator<Item = &Forwarded> {
        self.tenants.iter().filter(|(_, tenant)| tenant.dispatcher.has_flights()).map(|(forwarded, _)| forwarded)
    }

    pub fn batch_bytes(&self, tenant: &Forwarded, now: Instant) -> usize {
        self.tenants.get(tenant).map_or(self.settings.batch_bytes, |tenant| tenant.dispatcher.batch_bytes(now))
    }

    /// Whether a batch of this tenant and lane is waiting its turn, so that another might as well fill up first.
    pub fn is_busy_with(&self, tenant: &Forwarded, lane: Lane, now: Instant) -> bool {
        self.tenants.get(tenant).is_some_and(|tenant| tenant.dispatcher.is_busy_with(lane, now))
    }

    #[cfg(test)]
    pub fn queued_bytes(&self) -> usize {
        self.dispatchers().map(Dispatcher::queued_bytes).sum()
    }

    /// The tenants that the backend refuses or throttles. There are none while nothing shows that tenants are in use.
    pub fn held_up(&self, now: Instant) -> impl Iterator<Item = &Forwarded> {
        let all = self.tenants.iter().filter(|(forwarded, _)| !forwarded.is_empty() || self.tenants.len() > 1);
        all.filter(move |(_, tenant)| tenant.dispatcher.is_held_up(now)).map(|(forwarded, _)| forwarded)
    }

    /// The tenants that may only seem to be down, because all the spans that they have here are bad.
    pub fn all_refused(&self) -> impl Iterator<Item = &Forwarded> {
        let is_refused = |dispatcher: &Dispatcher| dispatcher.is_probing() && dispatcher.all_was_refused();
        self.tenants.iter().filter(move |(_, tenant)| is_refused(&tenant.dispatcher)).map(|(forwarded, _)| forwarded)
    }

    /// The tenants that are down and have spans. Without any, nothing would ever show that one is back.
    fn down(&self, now: Instant) -> impl Iterator<Item = (&Forwarded, &Dispatcher)> {
        let all = self.tenants.iter().map(|(forwarded, tenant)| (forwarded, &tenant.dispatcher));
        all.filter(move |(_, dispatcher)| dispatcher.is_down(now) && (self.tenants.len() == 1 || !dispatcher.is_idle()))
    }

    /// Whether a tenant is down, and no other has had a success since it was first refused.
    pub fn is_down(&self, now: Instant) -> bool {
        let is_well = |dispatcher: &&Dispatcher| !dispatcher.is_down(now);
        let last_success = self.dispatchers().filter(is_well).filter_map(Dispatcher::last_success).max();
        self.down(now).any(|(_, dispatcher)| last_success < dispatcher.failing_since() || dispatcher.is_unreachable())
    }

    pub fn status(&self, now: Instant) -> BackendStatus {
        let down = self.is_down(now);
        let each = Vec::from_iter(self.dispatchers().map(|dispatcher| dispatcher.status(now)));
        let describe = |(forwarded, dispatcher): (&Forwarded, &Dispatcher)| {
            let error = dispatcher.status(now).last_error.map(|(error, _)| error);
            (name(forwarded), error.unwrap_or_default())
        };
        BackendStatus {
            down,
            was_reached: self.was_reached,
            backoff: each.iter().map(|status| status.backoff).max().unwrap_or(Duration::ZERO),
            last_error: each.iter().filter_map(|status| status.last_error.as_ref()).max_by_key(|(_, at)| at).cloned(),
            concurrency: each
                .iter()
                .map(|status| status.concurrency)
                .sum::<usize>()
                .clamp(1, self.settings.concurrency.max(1)),
            rate_limit: each.iter().filter_map(|status| status.rate_limit).chain(self.cap.limit(now)).reduce(f64::min),
            suspects: each.iter().map(|status| status.suspects).sum(),
            tenants_down: self.down(now).filter(|_| !down).map(describe).collect(),
        }
    }

    /// Probes may hang, so they leave half of the requests to the tenants that are well.
    fn tenant_wakes_at(&self, dispatcher: &Dispatcher) -> Option<Instant> {
        let at = dispatcher.wake_at()?;
        if !dispatcher.is_probing() {
            return Some(at.max(self.cap.not_before()));
        }
        let probes = self.flights.values().filter(|(_, is_probe)| *is_probe).count();
        (probes < self.settings.concurrency.div_ceil(2).max(1)).then(|| at.max(self.next_probe))
    }

    fn has_room(&self) -> bool {
        self.flights.len() < self.settings.concurrency.max(1)
    }

    /// When [`Delivery::next_request`] has one, unless an answer or a batch comes first.
    pub fn wake_at(&self) -> Option<Instant> {
        self.dispatchers().filter(|_| self.has_room()).filter_map(|dispatcher| self.tenant_wakes_at(dispatcher)).min()
    }

    pub fn next_request(&mut self, now: Instant) -> Option<(RequestId, Batch)> {
        let is_ready =
            |tenant: &Tenant| self.has_room() && self.tenant_wakes_at(&tenant.dispatcher).is_some_and(|at| at <= now);
        let turn = |tenant: &Tenant| (!tenant.dispatcher.is_busy_with(Lane::Live, now), tenant.last_request);
        let ready = self.tenants.iter().filter(|(_, tenant)| is_ready(tenant));
        let forwarded = ready.min_by_key(|(_, tenant)| turn(tenant))?.0.clone();

        self.last_request += 1;
        let id = self.last_request;
        let tenant = self.tenants.get_mut(&forwarded)?;
        tenant.last_request = id;
        let is_probe = tenant.dispatcher.is_probing();
        let batch = tenant.dispatcher.next_request(id, &self.known, now)?;
        self.cap.sent(batch.len(), now);
        self.flights.insert(id, (forwarded, is_probe));
        Some((id, batch))
    }

    pub fn answered(&mut self, id: RequestId, answer: Result<Stored, StoreError>, now: Instant) -> Option<Outcome> {
        let (forwarded, is_probe) = self.flights.remove(&id)?;
        self.was_reached |= answer.is_ok();
        if is_probe && answer.is_err() && self.tenants.len() > 1 {
            self.next_probe = now + self.settings.backoff.initial();
        }
        self.tenants.get_mut(&forwarded)?.dispatcher.answered(id, answer, &mut self.known, now)
    }
}

fn name(tenant: &Forwarded) -> String {
    let headers = Vec::from_iter(tenant.iter().map(|(name, value)| format!("{name}={value}")));
    if headers.is_empty() { "no forwarded header".into() } else { headers.join(", ") }
}
