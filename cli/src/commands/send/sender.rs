//! Joins or cuts the batches of one signal to the size of a request, and retries.

use std::io::{Write, stderr};
use std::sync::Arc;
use std::time::Duration;

use indicatif::ProgressBar;
use spanferry_backends::{MetricsRefusal, is_not_served};
use spanferry_schema::{Batch, LogThrottle, Merger, Signal, StoreError, Stored, Storer};
use spanferry_support::{Failure, Parts, retry};
use tokio::runtime::Handle;

/// Below what any OTLP server takes by default.
const REQUEST_BYTES: usize = 1 << 20;

/// The receiver stayed unavailable.
pub type Down = StoreError;

#[derive(Clone)]
pub enum Target {
    Storer(Arc<dyn Storer>),
    DryRun,
    /// It does not take the signal, for this reason.
    Closed(String),
}

pub struct Sender {
    signal: Signal,
    target: Target,
    /// Whether the target is known to take the signal. From then on, an answer that it does not is an outage.
    is_served: bool,
    patience: Duration,
    bar: ProgressBar,
    merger: Merger,
    sent: u64,
    warnings: LogThrottle,
}

impl Sender {
    pub fn new(signal: Signal, target: Target, patience: Duration, bar: ProgressBar) -> Self {
        let is_served = signal == Signal::Traces;
        Self {
            signal,
            target,
            is_served,
            patience,
            bar,
            merger: Merger::new(signal),
            sent: 0,
            warnings: LogThrottle::default(),
        }
    }

    /// The reason, if the target does not take the signal. Then nothing of it was sent, or will be.
    pub fn why_not_taken(&self) -> Option<&str> {
        if let Target::Closed(reason) = &self.target { Some(reason) } else { None }
    }

    /// How many items were acknowledged since the last call.
    pub fn take_count(&mut self) -> u64 {
        std::mem::take(&mut self.sent)
    }

    pub fn push(&mut self, batch: Batch, complain: &mut impl FnMut(String)) -> Result<(), Down> {
        if self.why_not_taken().is_some() {
            return Ok(());
        }
        // Prometheus refuses a whole request for one old sample, or for a metric without data, which the filter drops.
        if self.signal.is_ordered() {
            return self.send(batch.filter(|_| true), complain);
        }
        // Its answer tells whether this document and the later ones are left out.
        if !self.is_served {
            return self.send(batch, complain);
        }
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
        let name = self.signal.items();
        let mut parts = Parts::new(batch);
        while let Some(part) = parts.pop() {
            let items = part.len() as u64;
            if items > 1 && part.otlp().len() > 2 * REQUEST_BYTES {
                parts.halve(&part);
                continue;
            }
            match self.store(&part) {
                Ok(stored) => {
                    self.is_served = true;
                    self.sent += items.saturating_sub(stored.refused.as_ref().map_or(0, |refusal| refusal.spans));
                    if let Some(refusal) = stored.refused {
                        complain(format!("{} of {items} {name} were refused: {}", refusal.spans, refusal.reason));
                    }
                }
                Err(error) if !self.is_served && is_not_served(&error) => {
                    self.target = Target::Closed(format!("the target does not take {}: {error}", self.signal));
                    break;
                }
                Err(StoreError::TooLarge(_)) if items > 1 => parts.halve(&part),
                Err(down @ StoreError::Unavailable { .. }) => return Err(down),
                Err(error) => complain(format!("a request of {items} {name} was refused: {error}")),
            }
        }
        Ok(())
    }

    fn store(&mut self, batch: &Batch) -> Result<Stored, StoreError> {
        let Target::Storer(storer) = &self.target else { return Ok(Stored::ALL) };
        let is_served = self.is_served;
        let attempt = || async move {
            match storer.store(batch.clone()).await {
                // As a success, so that it is not retried.
                Err(error) if !is_served && is_not_served(&error) => Ok(Err(error)),
                Err(error) if MetricsRefusal::of(&error).is_some() => Err(StoreError::Rejected(error.to_string())),
                answer => answer.map(Ok),
            }
        };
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
        Handle::current().block_on(retry(attempt, pause))?
    }
}
