//! How many queries run at once, how much memory they hold together, and for how long.

use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, gauge};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Failure;

/// What every running query counts for: the rows that it is going through, and the piece that it is writing.
pub const QUERY_SHARE: usize = 8 << 20;
/// A page or a dashboard asks several things at once, so a query may wait this long for its turn.
const PATIENCE: Duration = Duration::from_secs(1);
/// Memory is counted in these, since a semaphore hands out at most 2³² permits at once.
const UNIT: usize = 1 << 20;

/// Clones share their limits.
#[derive(Clone)]
pub struct Limits {
    places: Arc<Semaphore>,
    memory: Arc<Semaphore>,
    most_queries: u16,
    most_units: u32,
    timeout: Duration,
}

/// What a running query holds.
pub struct Turn {
    _place: OwnedSemaphorePermit,
    memory: OwnedSemaphorePermit,
    limits: Limits,
}

fn units(bytes: usize) -> u32 {
    bytes.div_ceil(UNIT).try_into().unwrap_or(u32::MAX)
}

impl Limits {
    /// Has the metrics start at zero.
    pub fn register_metrics() {
        counter!("spanferry_admin_queries_total").increment(0);
        gauge!("spanferry_admin_queries_running").increment(0);
        for reason in Failure::REASONS {
            counter!("spanferry_admin_queries_refused_total", "reason" => reason).increment(0);
        }
    }

    /// `memory` is in bytes, and `timeout` covers a query with the sending of its answer.
    pub fn new(most_queries: u16, memory: usize, timeout: Duration) -> Self {
        let most_units = units(memory.max(QUERY_SHARE));
        Self {
            places: Arc::new(Semaphore::new(most_queries.into())),
            memory: Arc::new(Semaphore::new(most_units as usize)),
            most_queries,
            most_units,
            timeout,
        }
    }

    /// Waits for the running queries to end.
    pub async fn idle(&self) {
        let _ = self.places.acquire_many(self.most_queries.into()).await;
    }

    pub(super) async fn admit(self) -> Result<Turn, Failure> {
        counter!("spanferry_admin_queries_total").increment(1);
        let deadline = tokio::time::Instant::now() + PATIENCE;
        let take = async |semaphore: &Arc<Semaphore>, count, failure: Failure| {
            let taken = tokio::time::timeout_at(deadline, Arc::clone(semaphore).acquire_many_owned(count)).await;
            taken.ok().and_then(Result::ok).ok_or(failure).inspect_err(Failure::count)
        };
        let place = take(&self.places, 1, Failure::TooMany).await?;
        let memory = take(&self.memory, units(QUERY_SHARE), Failure::MemoryInUse).await?;
        gauge!("spanferry_admin_queries_running").increment(1);
        Ok(Turn { _place: place, memory, limits: self })
    }
}

impl Turn {
    pub fn timeout(&self) -> Duration {
        self.limits.timeout
    }

    /// Grows the query's share to `bytes`. It does not wait, since two that waited for each other would both time out.
    pub fn hold(&mut self, bytes: usize) -> Result<(), Failure> {
        let wanted = units(bytes);
        if wanted > self.limits.most_units {
            return Err(Failure::TooLarge);
        }
        let missing = wanted.saturating_sub(self.memory.num_permits() as u32);
        if missing > 0 {
            let more = Arc::clone(&self.limits.memory).try_acquire_many_owned(missing);
            self.memory.merge(more.map_err(|_| Failure::MemoryInUse)?);
        }
        Ok(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        gauge!("spanferry_admin_queries_running").decrement(1);
    }
}
