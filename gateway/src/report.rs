//! Counts and logs what is wrong with what senders send.

use std::collections::HashMap;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use spanferry_schema::{LogThrottle, Refusal, Repairs, Signal, StoreError};
use spanferry_support::Meter;
use tracing::field;

use crate::failure::Failure;

/// A cause can quote the sender, at any length.
const MAX_CAUSE_CHARS: usize = 600;

const CONNECTION_REFUSED: Event =
    Event { metric: "spanferry_connections_refused_total", message: "refused a connection" };
const REQUEST_REFUSED: Event = Event { metric: "spanferry_requests_refused_total", message: "refused a request" };
const REQUEST_REPAIRED: Event = Event { metric: "spanferry_requests_repaired_total", message: "repaired a request" };
const SPANS_REFUSED: Event = Event { metric: "spanferry_spans_refused_total", message: "refused spans" };

tokio::task_local! {
    /// Whose request is being served.
    pub static PEER: SocketAddr;
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Event {
    metric: &'static str,
    message: &'static str,
}

/// Each reason is throttled by itself, so that a frequent one does not hide a rare one. Clones share the throttles.
#[derive(Clone, Default)]
pub struct Reporter {
    pub meter: Meter,
    throttles: Arc<Mutex<HashMap<(Event, &'static str), LogThrottle>>>,
}

impl Reporter {
    pub fn for_requests(signal: Signal) -> Self {
        let reporter = Self { meter: Meter::new(signal, &[]), ..Self::default() };
        reporter.register(REQUEST_REFUSED, &Failure::REASONS);
        if signal == Signal::Traces {
            reporter.register(REQUEST_REFUSED, &["misdirected", "not_traces", "origin"]);
        }
        reporter.register(REQUEST_REPAIRED, &["not_utf8", "wrong_type"]);
        reporter.register(SPANS_REFUSED, &["invalid", "too_large", "unavailable"]);
        reporter
    }

    /// Has the counters show before anything is counted.
    fn register(&self, event: Event, reasons: &[&'static str]) {
        reasons.iter().for_each(|&reason| self.meter.with("reason", reason).counter(event.metric).increment(0));
    }

    pub fn for_connections() -> Self {
        let reporter = Self::default();
        reporter.register(CONNECTION_REFUSED, &["limit", "tls", "protocol"]);
        reporter
    }

    pub fn refused_connection(&self, peer: SocketAddr, reason: &'static str, cause: impl Display) {
        PEER.sync_scope(peer, || self.report(CONNECTION_REFUSED, reason, 1, cause));
    }

    pub fn refused_request(&self, reason: &'static str, cause: impl Display) {
        self.report(REQUEST_REFUSED, reason, 1, cause);
    }

    pub fn refused_spans(&self, reason: &'static str, refusal: &Refusal) {
        self.report(SPANS_REFUSED, reason, refusal.spans, &refusal.reason);
    }

    pub fn not_stored(&self, spans: u64, error: &StoreError) {
        let reason = match error {
            StoreError::Unavailable { .. } => "unavailable",
            StoreError::TooLarge(_) => "too_large",
            StoreError::Rejected(_) => "invalid",
        };
        self.report(SPANS_REFUSED, reason, spans, error);
    }

    pub fn repaired(&self, repairs: Repairs) {
        if repairs.text {
            let cause = "a string is not UTF-8, and its bad bytes became U+FFFD; put binary data in a bytes value";
            self.report(REQUEST_REPAIRED, "not_utf8", 1, cause);
        }
        if repairs.values {
            let cause = "a value does not fit its type, and was kept as nearly as possible; check the exporter";
            self.report(REQUEST_REPAIRED, "wrong_type", 1, cause);
        }
    }

    fn report(&self, event: Event, reason: &'static str, count: u64, cause: impl Display) {
        self.meter.with("reason", reason).counter(event.metric).increment(count);
        let message = || event.message.replace("spans", self.meter.signal().items());
        let peer = PEER.try_with(|peer| field::display(*peer)).ok();
        // As a field it is escaped, so a sender's text cannot pass for a line of the log.
        let cause = || String::from_iter(cause.to_string().chars().take(MAX_CAUSE_CHARS));
        let is_due = self.throttles.lock().entry((event, reason)).or_default().is_due();
        if is_due {
            tracing::warn!(reason, peer, cause = cause(), "{}", message());
        } else {
            tracing::debug!(reason, peer, cause = cause(), "{}", message());
        }
    }
}
