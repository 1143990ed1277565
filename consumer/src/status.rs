use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::lag::Backlog;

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
}

/// How the backend is doing.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct BackendStatus {
    /// Whether it refuses even single spans.
    pub down: bool,
    /// The current delay between probes; zero while it is up.
    pub backoff: Duration,
    /// The most recent failure, which may be over, and when it was.
    pub last_error: Option<(String, Instant)>,
    /// How many requests may be in flight just now.
    pub concurrency: usize,
    /// How many spans per second may be sent just now, if that is limited.
    pub rate_limit: Option<f64>,
}

impl Default for Snapshot {
    fn default() -> Self {
        Self {
            buffer_error: Some("still connecting".into()),
            backlog: Backlog::default(),
            spans_delivered: 0,
            backend: BackendStatus::default(),
        }
    }
}

impl Status {
    /// The state now.
    pub fn snapshot(&self) -> Snapshot {
        self.0.lock().clone()
    }

    pub(crate) fn update<T>(&self, change: impl FnOnce(&mut Snapshot) -> T) -> T {
        change(&mut self.0.lock())
    }
}
