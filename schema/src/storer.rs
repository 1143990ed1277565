use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use crate::{Batch, Refusal};

/// Somewhere spans can be put: Kafka, a backend, a database.
#[async_trait]
pub trait Storer: Send + Sync + 'static {
    /// Returns `Ok` only once the spans are safe. After an error, any of them may have been stored all the same.
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError>;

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

    fn hurry(&self, until: Instant) {
        (**self).hurry(until);
    }

    async fn flush(&self) {
        (**self).flush().await;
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
