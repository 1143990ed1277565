//! Bounds the bytes that all requests together hold in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::failure::Failure;

#[derive(Clone)]
pub struct Budget {
    free: Arc<AtomicUsize>,
}

/// Bytes taken from a budget, returned on drop.
pub struct Reservation {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self { free: Arc::new(AtomicUsize::new(bytes)) }
    }

    pub fn reservation(&self) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }
}

impl Reservation {
    /// Refuses instead of waiting: requests that each hold a part and wait for more would deadlock.
    pub fn grow(&mut self, bytes: usize) -> Result<(), Failure> {
        let take = |free: usize| free.checked_sub(bytes);
        self.budget.free.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).map_err(|_| Failure::Overloaded)?;
        self.bytes += bytes;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.free.fetch_add(self.bytes, Ordering::Relaxed);
    }
}
