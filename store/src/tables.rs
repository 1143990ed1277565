//! What a database does for the store.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use futures_util::stream::BoxStream;
use spanferry_schema::{Storer, TraceId, async_trait};

use crate::{Cursor, Dependency, Error, LogQuery, Operation, Query, Sort, StoredLog, StoredSpan, TraceSummary};

/// A trace's spans in order of their start, a few at a time.
pub type Parts<'a> = BoxStream<'a, Result<Vec<StoredSpan>, Error>>;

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

    /// Up to `most` spans of a trace. With `up_to`, only those that a search in this order has passed at this cursor.
    async fn trace_parts(&self, id: TraceId, most: usize, up_to: Option<(Sort, Cursor)>) -> Result<Parts<'_>, Error>;

    async fn summary(&self, id: TraceId) -> Result<Option<TraceSummary>, Error>;

    /// In the order of the IDs, which differ. By default it asks for one after the other.
    async fn summaries(&self, ids: &[TraceId]) -> Result<Vec<TraceSummary>, Error> {
        let mut summaries = Vec::new();
        for &id in ids {
            summaries.extend(self.summary(id).await?);
        }
        Ok(summaries)
    }

    async fn services(&self) -> Result<Vec<String>, Error>;

    async fn operations(&self, service: &str) -> Result<Vec<Operation>, Error>;

    async fn dependencies(&self, period: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error>;

    async fn expire(&self, age: Duration) -> Result<u64, Error>;

    fn limit_size(&self, _bytes: u64) -> Result<bool, Error> {
        Ok(false)
    }
}
