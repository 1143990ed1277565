//! Bounds the bytes that all requests together hold in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use spanferry_schema::{PerSignal, Signal};

use crate::failure::Failure;

/// With several signals, each has this part of the budget to itself, so that another's flood leaves it room.
const OWN_PART: usize = 8;

/// What one signal may take: its own bytes first, and then those that all share.
#[derive(Clone)]
pub struct Budget {
    own: Arc<AtomicUsize>,
    shared: Arc<AtomicUsize>,
}

/// Bytes taken from a budget, returned on drop.
pub struct Reservation {
    budget: Budget,
    own: usize,
    shared: usize,
}

impl Budget {
    /// Divides `total` among the signals, and raises it if one of them could not take `least`.
    pub fn divide(total: usize, least: usize, signals: &[Signal]) -> PerSignal<Self> {
        let own = if signals.len() > 1 { total / OWN_PART } else { 0 };
        let shared = Arc::new(AtomicUsize::new((total - own * signals.len()).max(least.saturating_sub(own))));
        PerSignal::new(|_| Self { own: Arc::new(AtomicUsize::new(own)), shared: Arc::clone(&shared) })
    }

    #[cfg(test)]
    pub fn new(bytes: usize) -> Self {
        Self::divide(bytes, 0, &[])[Signal::Traces].clone()
    }

    pub fn reservation(&self) -> Reservation {
        Reservation { budget: self.clone(), own: 0, shared: 0 }
    }
}

impl Reservation {
    /// Refuses instead of waiting: requests that each hold a part and wait for more would deadlock.
    pub fn grow(&mut self, bytes: usize) -> Result<(), Failure> {
        let Budget { own, shared } = &self.budget;
        let take_some = |free: usize| (free > 0).then(|| free.saturating_sub(bytes));
        let taken = own.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take_some).unwrap_or(0).min(bytes);
        self.own += taken;
        let take_rest = |free: usize| free.checked_sub(bytes - taken);
        shared.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take_rest).map_err(|_| Failure::Overloaded)?;
        self.shared += bytes - taken;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.own.fetch_add(self.own, Ordering::Relaxed);
        self.budget.shared.fetch_add(self.shared, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_floods_leave_the_third_signal_its_own_part() {
        let budgets = Budget::divide(800, 100, Signal::ALL);
        let [mut traces, mut logs, mut metrics] =
            [Signal::Traces, Signal::Logs, Signal::Metrics].map(|signal| budgets[signal].reservation());
        assert!(logs.grow(600).is_ok() && metrics.grow(100).is_ok());
        assert!(logs.grow(1).is_err() && metrics.grow(1).is_err());
        assert!(traces.grow(100).is_ok() && traces.grow(1).is_err());
        drop(logs);
        assert!(traces.grow(500).is_ok() && traces.grow(1).is_err());
    }
}
