use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use crate::{Batch, PerSignal, Refusal, Signal};

/// Somewhere spans can be put: Kafka, a backend, a database.
#[async_trait]
pub trait Storer: Send + Sync + 'static {
    /// Returns `Ok` only once the spans are safe. After an error, any of them may have been stored all the same.
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError>;

    /// Whether it may be given batches of this signal. By default, it takes only traces.
    fn takes(&self, signal: Signal) -> bool {
        signal == Signal::Traces
    }

    /// The caller is short of time or room. A storer that has a quicker way to be safe, such as a spool, takes it
    /// until then.
    fn hurry(&self, _until: Instant) {}

    /// Passes on what is safe but still on its way, as far as that is possible now. Called before an exit.
    async fn flush(&self) {}
}

#[async_trait]
impl<S: Storer + ?Sized> Storer for Arc<S> {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        (**self).store(batch).await
    }

    fn takes(&self, signal: Signal) -> bool {
        (**self).takes(signal)
    }

    fn hurry(&self, until: Instant) {
        (**self).hurry(until);
    }

    async fn flush(&self) {
        (**self).flush().await;
    }
}

/// Hands each batch to the storer of its signal, and takes the signals that have one.
#[async_trait]
impl<S: Storer> Storer for PerSignal<Option<S>> {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        match &self[batch.signal()] {
            Some(storer) => storer.store(batch).await,
            None => Err(StoreError::not_taken(batch.signal())),
        }
    }

    fn takes(&self, signal: Signal) -> bool {
        self[signal].as_ref().is_some_and(|storer| storer.takes(signal))
    }

    fn hurry(&self, until: Instant) {
        self.iter().flat_map(|(_, storer)| storer).for_each(|storer| storer.hurry(until));
    }

    async fn flush(&self) {
        for &signal in Signal::ALL {
            if let Some(storer) = &self[signal] {
                storer.flush().await;
            }
        }
    }
}

/// A batch was stored, perhaps but for some spans that will never be.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// OTLP's partial success.
    pub refused: Option<Refusal>,
}

impl Stored {
    /// Every span was stored.
    pub const ALL: Self = Self { refused: None };

    /// Every span was stored, except those in `refused`.
    pub fn except(refused: Option<Refusal>) -> Self {
        Self { refused }
    }
}

/// Why a batch was not stored.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// The same batch may pass later.
    #[error("{reason}")]
    Unavailable {
        /// What sort of outage this is.
        outage: Outage,
        /// The cause, for people.
        reason: String,
        /// How long the storer asks to be left alone.
        retry_after: Option<Duration>,
    },
    /// A smaller batch may pass.
    #[error("{0}")]
    TooLarge(String),
    /// The storer says that this batch will never pass.
    #[error("{0}")]
    Rejected(String),
}

impl StoreError {
    /// The answer of a storer that does not [take](Storer::takes) this signal.
    pub fn not_taken(signal: Signal) -> Self {
        Self::Rejected(format!("{signal} cannot be stored here"))
    }

    /// An outage without a stated delay.
    pub fn unavailable(outage: Outage, reason: impl Into<String>) -> Self {
        Self::Unavailable { outage, reason: reason.into(), retry_after: None }
    }
}

/// The ways of being unavailable.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outage {
    /// There was no connection, so the batch's content cannot be the cause.
    Unreachable,
    /// The storer works, but wants less.
    Throttled,
    /// Anything else: an error, a time-out, a reset connection.
    Failing,
}
