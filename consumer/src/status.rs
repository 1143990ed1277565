use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spanferry_buffer::{Meter, Stall, StallCause};

use crate::lag::Backlog;
use crate::sampling::Tally;

/// A live view of a running [`Consumer`](crate::Consumer).
#[derive(Debug, Clone, Default)]
pub struct Status(Arc<Mutex<Snapshot>>);

/// A consumer's state at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Snapshot {
    /// Why the brokers' offsets, or the disk log, could not be read last time. `backlog` then dates from before.
    pub buffer_error: Option<String>,
    /// Of the partitions that this consumer owns.
    pub backlog: Backlog,
    /// How many spans the backend has accepted since the start.
    pub spans_delivered: u64,
    /// How the backend is doing.
    pub backend: BackendStatus,
    /// What keeps some spans from moving, other than an outage of Kafka or of the backend.
    pub stalls: Vec<Stall>,
    /// Whether the topic keeps only the last record of each trace, and so loses spans.
    pub topic_is_compacted: bool,
    /// What tail sampling has done, if there is any.
    pub sampling: Option<Tally>,
}

/// How the backend is doing.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct BackendStatus {
    /// Whether it refuses even single spans.
    pub down: bool,
    /// Whether it has accepted anything since the start. Until then, or until it is `down`, nothing is known of it.
    pub was_reached: bool,
    /// The current delay between probes; zero while it is up.
    pub backoff: Duration,
    /// The most recent failure, which may be over, and when it was.
    pub last_error: Option<(String, Instant)>,
    /// How many requests may be in flight just now.
    pub concurrency: usize,
    /// How many spans per second may be sent just now, if that is limited.
    pub rate_limit: Option<f64>,
    /// How many spans it refuses alone, and that have no verdict yet.
    pub suspects: usize,
    /// The tenants that it refuses while it accepts others, each with its forwarded headers and its last error.
    pub tenants_down: Vec<(String, String)>,
}

impl Default for Snapshot {
    fn default() -> Self {
        Self {
            buffer_error: Some("still connecting".into()),
            backlog: Backlog::default(),
            spans_delivered: 0,
            backend: BackendStatus::default(),
            stalls: Vec::new(),
            topic_is_compacted: false,
            sampling: None,
        }
    }
}

impl Status {
    /// The state now.
    pub fn snapshot(&self) -> Snapshot {
        self.0.lock().clone()
    }

    /// Shows the stall, or with no `detail`, ends it. Its start and its end are logged.
    pub(crate) fn set_stall(&self, cause: StallCause, detail: Option<String>) {
        let stalls = &mut self.0.lock().stalls;
        let was_stalled = stalls.extract_if(.., |stall| stall.cause == cause).count() > 0;
        match &detail {
            Some(detail) if !was_stalled => tracing::warn!(cause = cause.name(), "some spans do not move: {detail}"),
            None if was_stalled => tracing::info!(cause = cause.name(), "the stall is over"),
            _ => {}
        }
        stalls.extend(detail.map(|detail| Stall::new(cause, detail)));
        stalls.sort_by_key(|stall| stall.cause);
    }

    /// Also sets its metrics.
    pub(crate) fn set_sampling(&self, tally: Option<Tally>, meter: &Meter) {
        tally.iter().for_each(|tally| tally.publish(meter));
        self.0.lock().sampling = tally;
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Snapshot) -> T) -> T {
        change(&mut self.0.lock())
    }
}
