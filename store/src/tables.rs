//! What a database does for the store.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use spanferry_schema::{Storer, TraceId, async_trait};

use crate::{Cursor, Dependency, Error, LogQuery, Operation, Query, StoredLog, StoredSpan};

/// A part of a search's order.
#[derive(Debug, Clone, Copy)]
pub struct Stretch {
    pub after: Option<Cursor>,
    /// With fewer items than this, there are no more.
    pub count: usize,
}

/// The methods without a comment do what those of [`Store`](crate::Store) do.
#[async_trait]
pub trait Tables: Storer {
    /// In the query's order, all spans that meet it, and any others that the database cannot rule out.
    async fn spans(&self, query: &Query, stretch: Stretch) -> Result<Vec<StoredSpan>, Error>;

    /// The same for log records.
    async fn logs(&self, query: &LogQuery, stretch: Stretch) -> Result<Vec<StoredLog>, Error>;

    /// In any order.
    async fn trace(&self, id: TraceId, most_spans: usize) -> Result<Vec<StoredSpan>, Error>;

    async fn services(&self) -> Result<Vec<String>, Error>;

    async fn operations(&self, service: &str) -> Result<Vec<Operation>, Error>;

    async fn dependencies(&self, period: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error>;

    async fn expire(&self, age: Duration) -> Result<u64, Error>;
}
