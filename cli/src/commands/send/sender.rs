//! Joins or cuts batches to the size of a request, and retries.

use std::io::{Write, stderr};
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;
use spanferry_schema::{Batch, LogThrottle, Merger, StoreError, Stored, Storer};
use spanferry_support::{Failure, Parts, retry};
use tokio::runtime::Handle;

/// Below what any OTLP server takes by default.
const REQUEST_BYTES: usize = 1 << 20;

/// The receiver stayed unavailable.
pub type Down = StoreError;

pub struct Sender {
    /// `None` for a dry run.
    storer: Option<Arc<dyn Storer>>,
    patience: Duration,
    bar: ProgressBar,
    merger: Merger,
    sent: u64,
    warnings: LogThrottle,
}

impl Sender {
    pub fn new(storer: Option<Arc<dyn Storer>>, patience: Duration, bar: ProgressBar) -> Self {
        Self { storer, patience, bar, merger: Merger::default(), sent: 0, warnings: LogThrottle::default() }
    }

    /// How many spans were acknowledged since the last call.
    pub fn take_count(&mut self) -> u64 {
        std::mem::take(&mut self.sent)
    }

    pub fn push(&mut self, batch: Batch, complain: &mut impl FnMut(String)) -> Result<(), Down> {
        if self.merger.bytes() + batch.otlp().len() > REQUEST_BYTES {
            self.flush(complain)?;
        }
        // A large one is not copied.
        if batch.otlp().len() > REQUEST_BYTES || self.merger.push(batch.otlp()).is_err() {
            self.send(batch, complain)?;
        }
        Ok(())
    }

    pub fn flush(&mut self, complain: &mut impl FnMut(String)) -> Result<(), Down> {
        let batch = self.merger.finish();
        if batch.is_empty() { Ok(()) } else { self.send(batch, complain) }
    }

    fn send(&mut self, batch: Batch, complain: &mut impl FnMut(String)) -> Result<(), Down> {
        let mut parts = Parts::new(batch);
        while let Some(part) = parts.pop() {
            let spans = part.len() as u64;
            if spans > 1 && part.otlp().len() > 2 * REQUEST_BYTES {
                parts.halve(&part);
                continue;
            }
            match self.store(&part).map(|stored| stored.refused) {
                Ok(None) => self.sent += spans,
                Ok(Some(refusal)) => {
                    self.sent += spans.saturating_sub(refusal.spans);
                    complain(format!("{} of {spans} spans were refused: {}", refusal.spans, refusal.reason));
                }
                Err(StoreError::TooLarge(_)) if spans > 1 => parts.halve(&part),
                Err(down @ StoreError::Unavailable { .. }) => return Err(down),
                Err(error) => complain(format!("a request of {spans} spans was refused: {error}")),
            }
        }
        Ok(())
    }

    fn store(&mut self, batch: &Batch) -> Result<Stored, StoreError> {
        let Some(storer) = &self.storer else { return Ok(Stored::ALL) };
        let pause = |failure: Failure<'_>| {
            let time_left = self.patience.saturating_sub(failure.elapsed);
            if time_left.is_zero() {
                return None;
            }
            if self.warnings.is_due() {
                self.bar.suspend(|| _ = writeln!(stderr(), "retrying: {}", failure.reason));
            }
            Some(tokio::time::sleep(failure.delay.min(time_left)))
        };
        Handle::current().block_on(retry(|| storer.store(batch.clone()), pause))
    }
}
