use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use spanferry_schema::{Batch, Signal, StoreError, Stored, Storer, TraceId, async_trait};

use crate::database::{Postgres, SqlTables, Sqlite};
use crate::tables::Tables;
use crate::trace::MAX_TRACE_SPANS;
use crate::{Error, StoredSpan, Trace, TraceSummary};

/// A database of spans and log records. It confirms a batch once it is committed durably.
///
/// Clones share their connections, on which logs take turns with spans. So give both signals clones of one store.
#[derive(Clone)]
pub struct Store {
    pub(crate) tables: Arc<dyn Tables>,
}

/// A span name that a service has used.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Operation {
    /// The name.
    pub name: String,
    /// Such as `server`, or empty.
    pub kind: &'static str,
}

/// How often one service called another.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Dependency {
    pub parent: String,
    pub child: String,
    pub calls: u64,
}

impl Store {
    pub(crate) fn new(tables: impl Tables + 'static) -> Self {
        Self { tables: Arc::new(tables) }
    }

    /// Opens the file, creating or migrating it as needed. Blocks.
    pub fn sqlite(path: impl AsRef<Path>) -> Result<Self, Error> {
        Sqlite::open(path.as_ref()).map(SqlTables::new).map(Self::new)
    }

    /// Connects and migrates at first use. The URL is libpq's, but `sslmode=require` verifies the certificate, and so
    /// does a `ca` to trust.
    pub fn postgres(url: &str, ca: Option<&Path>) -> Result<Self, Error> {
        Postgres::new(url, ca).map(SqlTables::new).map(Self::new)
    }

    /// A trace, up to 100,000 of its spans.
    pub async fn trace(&self, id: TraceId) -> Result<Option<Trace>, Error> {
        let mut spans = self.tables.trace(id, MAX_TRACE_SPANS + 1).await?;
        let truncated = spans.len() > MAX_TRACE_SPANS;
        spans.truncate(MAX_TRACE_SPANS);
        spans.sort_by_key(StoredSpan::start_order);
        Ok((!spans.is_empty()).then_some(Trace { id, spans, truncated }))
    }

    /// A trace's totals. Unlike [`trace`](Self::trace), this takes little memory however large the trace is.
    pub async fn summary(&self, id: TraceId) -> Result<Option<TraceSummary>, Error> {
        self.tables.summary(id).await
    }

    /// The services, in order.
    pub async fn services(&self) -> Result<Vec<String>, Error> {
        self.tables.services().await
    }

    /// A service's operations, in order, up to 100,000.
    pub async fn operations(&self, service: &str) -> Result<Vec<Operation>, Error> {
        self.tables.operations(service).await
    }

    /// The calls between services whose child span started within `period`.
    pub async fn dependencies(&self, period: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error> {
        self.tables.dependencies(period).await
    }

    /// Deletes the spans and log records that were stored longer ago than `age`, a few at a time, and returns how many.
    pub async fn expire(&self, age: Duration) -> Result<u64, Error> {
        self.tables.expire(age).await
    }

    /// From now on, deletes the oldest spans and log records whenever new ones would take the store above `bytes`, or
    /// would not fit on its volume. Returns `false` for a database that cannot, which is any but SQLite. Blocks.
    pub fn limit_size(&self, bytes: u64) -> Result<bool, Error> {
        self.tables.limit_size(bytes)
    }
}

#[async_trait]
impl Storer for Store {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        self.tables.store(batch).await
    }

    fn takes(&self, signal: Signal) -> bool {
        self.tables.takes(signal)
    }
}
