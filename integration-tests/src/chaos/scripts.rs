//! How the backend of a chaos run answers.

use std::time::Instant;

use spanferry_schema::PerSignal;

use super::fault::Fault;
use crate::Signal;
use crate::audit::ItemSet;
use crate::backend::{Backend, Incoming, Reply};

pub const REJECTED: &str = "always answered with 400";
pub const POISON: &str = "always answered with 503";
pub const OVERSIZED: &str = "always answered with 429";
pub const TENANT: (&str, &str) = ("x-tenant", "second");
const ITEMS_PER_SECOND: f64 = 700.0;

struct RateLimit {
    tokens: f64,
    refilled: Instant,
}

impl RateLimit {
    fn is_exceeded_by(&mut self, request: &Incoming) -> bool {
        let elapsed = std::mem::replace(&mut self.refilled, Instant::now()).elapsed();
        self.tokens = ITEMS_PER_SECOND.min(self.tokens + elapsed.as_secs_f64() * ITEMS_PER_SECOND);
        let items = request.traces().len() as f64;
        let is_over = items > self.tokens;
        self.tokens -= if is_over { 0.0 } else { items };
        is_over
    }
}

/// The backend refuses the bad items whatever else it does.
pub fn apply(backend: &Backend, fault: Option<Fault>) {
    let known = if matches!(fault, Some(Fault::BackendFull)) { backend.received().clone() } else { ItemSet::default() };
    let known_traces = known.only(Signal::Traces).traces();
    let has_news = move |request: &Incoming| match request.signal {
        Signal::Traces => request.traces().iter().any(|trace| !known_traces.contains(trace)),
        _ => !known.covers(&request.items()),
    };
    let mut limits = PerSignal::new(|_| RateLimit { tokens: ITEMS_PER_SECOND, refilled: Instant::now() });
    backend.script(move |request| {
        let scripted = match fault {
            Some(Fault::BackendAlways(reply)) => Some(reply),
            Some(Fault::BackendHalfTheTime(reply)) => fastrand::bool().then_some(reply),
            Some(Fault::BackendSizeLimit) => (request.body.len() > 30_000).then_some(Reply::Status(413)),
            Some(Fault::BackendRateLimit) => limits[request.signal].is_exceeded_by(request).then_some(Reply::Exhausted),
            Some(Fault::BackendFull) => has_news(request).then_some(Reply::Status(400)),
            Some(Fault::BackendWithoutTenant(reply)) => request.headers.contains_key(TENANT.0).then_some(reply),
            _ => None,
        };
        match scripted {
            Some(reply) if !matches!(reply, Reply::AcceptAfter(_)) => reply,
            _ if request.contains(REJECTED) => Reply::Status(400),
            _ if request.contains(POISON) => Reply::Status(503),
            _ if request.contains(OVERSIZED) => Reply::Exhausted,
            slow => slow.unwrap_or(Reply::Accept),
        }
    });
}
