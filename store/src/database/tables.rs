//! Spanferry's own tables, which are the same in SQLite and PostgreSQL.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use spanferry_schema::tags::kind_name;
use spanferry_schema::{Batch, Outage, Signal, StoreError, Stored, Storer, TraceId, async_trait};
use tokio::sync::Semaphore;

use super::plan::Plan;
use super::summary_cache::SummaryCache;
use super::tag_filters::{FilterBuilder, open_rows};
use super::{Cell, Database, READ_VERSION, Row, WITH_LOGS};
use crate::cells::{key, nanos};
use crate::origin::OriginDecoder;
use crate::query::unix_nanos;
use crate::rows::{self, SELECT_SPANS};
use crate::tables::{Parts, Stretch, Tables};
use crate::{Cursor, Dependency, Error, LogQuery, Operation, Query, Sort, StoredLog, StoredSpan, TraceSummary, logs};

/// Rows are numbered as they are stored, so the oldest need no index of their own.
const DELETE_OLDEST: [&str; 2] = [
    "DELETE FROM spanferry_spans WHERE stored < $1 AND id IN (SELECT id FROM spanferry_spans ORDER BY id LIMIT $2)",
    "DELETE FROM spanferry_logs WHERE stored < $1 AND id IN (SELECT id FROM spanferry_logs ORDER BY id LIMIT $2)",
];
const DELETED_AT_ONCE: i64 = 5000;

pub struct SqlTables {
    database: Arc<dyn Database>,
    tag_filters: Arc<FilterBuilder>,
    log_writers: Semaphore,
    has_log_table: AtomicBool,
    summaries: SummaryCache,
}

fn unix_seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64
}

impl SqlTables {
    pub fn new(database: impl Database + 'static) -> Self {
        let database: Arc<dyn Database> = Arc::new(database);
        Self {
            tag_filters: FilterBuilder::new(&database),
            log_writers: Semaphore::new(database.log_writers()),
            has_log_table: AtomicBool::default(),
            summaries: SummaryCache::default(),
            database,
        }
    }

    /// Another process may add it at any time.
    async fn has_log_table(&self) -> Result<bool, Error> {
        if !self.has_log_table.load(Ordering::Relaxed) {
            let rows = self.database.select(READ_VERSION.into(), vec![]).await?;
            let is_there = rows.iter().flatten().any(|version| version.int() >= WITH_LOGS as i64);
            self.has_log_table.fetch_or(is_there, Ordering::Relaxed);
        }
        Ok(self.has_log_table.load(Ordering::Relaxed))
    }

    async fn services_by_key(&self) -> Result<HashMap<i64, String>, Error> {
        let rows = self
            .database
            .select("SELECT DISTINCT service_key, service FROM spanferry_operations".into(), vec![])
            .await?;
        Ok(rows.iter().map(|row| (row[0].int(), row[1].text())).collect())
    }

    async fn delete_in_steps(&self, sql: &'static str, cutoff: &Cell) -> Result<u64, Error> {
        let mut deleted = 0;
        let mut step = DELETED_AT_ONCE;
        loop {
            match self.database.change(sql, vec![cutoff.clone(), Cell::Int(step)]).await {
                Ok(0) => return Ok(deleted),
                Ok(count) => deleted += count,
                // Deleting takes room too.
                Err(Error::Full(_)) if step > 1 => step /= 2,
                Err(error) => return Err(error),
            }
        }
    }

    async fn select<T>(
        &self,
        (sql, parameters): (String, Row),
        decode: fn(Row, &mut OriginDecoder) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let rows = self.database.select(sql, parameters).await?;
        let mut origins = OriginDecoder::default();
        rows.into_iter().map(|row| decode(row, &mut origins)).collect()
    }
}

#[async_trait]
impl Tables for SqlTables {
    async fn spans(&self, query: &Query, stretch: Stretch) -> Result<Vec<StoredSpan>, Error> {
        let plan = Plan::for_spans(query);
        // A search for a common tag ends with its first stretch, so the filters are read only after that.
        let open = if stretch.after.is_some() { open_rows(&*self.database, query).await? } else { None };
        let sql = open.map_or_else(|| plan.sql(stretch), |rows| plan.sql_within(&rows, stretch));
        self.select(sql, rows::decode).await
    }

    async fn logs(&self, query: &LogQuery, stretch: Stretch) -> Result<Vec<StoredLog>, Error> {
        if !self.has_log_table().await? {
            return Ok(Vec::new());
        }
        self.select(Plan::for_logs(query).sql(stretch), logs::rows::decode).await
    }

    async fn trace(&self, id: TraceId, most_spans: usize) -> Result<Vec<StoredSpan>, Error> {
        let sql = format!("{SELECT_SPANS} AND s.trace_id = $1 LIMIT {most_spans}");
        self.select((sql, vec![Cell::Bytes(id.to_bytes().into())]), rows::decode).await
    }

    async fn trace_parts(&self, id: TraceId, most: usize, up_to: Option<(Sort, Cursor)>) -> Result<Parts<'_>, Error> {
        super::summaries::parts(&*self.database, id, most, up_to).await
    }

    async fn summary(&self, id: TraceId) -> Result<Option<TraceSummary>, Error> {
        super::summaries::summary(&*self.database, &self.summaries, id).await
    }

    async fn services(&self) -> Result<Vec<String>, Error> {
        Ok(self.services_by_key().await?.into_values().collect::<BTreeSet<_>>().into_iter().collect())
    }

    async fn operations(&self, service: &str) -> Result<Vec<Operation>, Error> {
        let sql = "SELECT name, kind FROM spanferry_operations WHERE service_key = $1 ORDER BY name, kind LIMIT 100000";
        let rows = self.database.select(sql.into(), vec![key(&[service])]).await?;
        Ok(rows.iter().map(|row| Operation { name: row[0].text(), kind: kind_name(row[1].int() as i32) }).collect())
    }

    async fn dependencies(&self, period: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error> {
        let sql = "SELECT p.service_key, c.service_key, COUNT(*) FROM spanferry_spans c CROSS JOIN spanferry_spans p \
                   WHERE c.start BETWEEN $1 AND $2 AND p.trace_id = c.trace_id AND p.span_id = c.parent_id \
                   AND p.service_key <> c.service_key GROUP BY p.service_key, c.service_key";
        let rows = self
            .database
            .select(sql.into(), [*period.start(), *period.end()].map(unix_nanos).map(nanos).into())
            .await?;
        let names = self.services_by_key().await?;
        let name = |cell: &Cell| names.get(&cell.int()).cloned();
        let found = rows.iter().filter_map(|row| {
            Some(Dependency { parent: name(&row[0])?, child: name(&row[1])?, calls: row[2].int() as u64 })
        });
        Ok(found.collect::<BTreeSet<_>>().into_iter().collect())
    }

    async fn expire(&self, age: Duration) -> Result<u64, Error> {
        let cutoff = Cell::Int(SystemTime::now().checked_sub(age).map_or(0, unix_seconds));
        // Also for spans that an earlier release stored, while no new ones come.
        self.tag_filters.wake();
        let mut deleted = 0;
        let tables = if self.has_log_table().await? { 2 } else { 1 };
        for oldest in &DELETE_OLDEST[..tables] {
            deleted += self.delete_in_steps(oldest, &cutoff).await?;
        }
        self.database.change("DELETE FROM spanferry_operations WHERE last_stored < $1", vec![cutoff.clone()]).await?;
        self.database.change("DELETE FROM spanferry_origins WHERE last_stored < $1", vec![cutoff]).await?;
        Ok(deleted)
    }

    fn limit_size(&self, bytes: u64) -> Result<bool, Error> {
        self.database.limit_size(bytes)
    }
}

#[async_trait]
impl Storer for SqlTables {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        let rejected = |error: Error| StoreError::Rejected(error.to_string());
        // Never an item's fault. On a full disk a duplicate still passes, which must not condemn the new ones.
        let unavailable = |error: Error| StoreError::unavailable(Outage::Unreachable, error.to_string());
        match batch.signal() {
            Signal::Traces => {
                let inserts = rows::inserts(&batch, unix_seconds(SystemTime::now())).map_err(rejected)?;
                self.database.insert(inserts).await.map_err(unavailable)?;
                self.tag_filters.wake();
            }
            Signal::Logs => {
                // However many batches of logs there are, spans wait for one short transaction at most.
                let _turn = self.log_writers.acquire().await;
                if !self.has_log_table().await.map_err(unavailable)? && !batch.is_empty() {
                    self.database.migrate(WITH_LOGS).await.map_err(unavailable)?;
                }
                for inserts in logs::rows::transactions(&batch, unix_nanos(SystemTime::now())).map_err(rejected)? {
                    // After a failover, the table may be missing again.
                    let check_again = |_: &Error| self.has_log_table.store(false, Ordering::Relaxed);
                    self.database.insert(inserts).await.inspect_err(check_again).map_err(unavailable)?;
                }
            }
            other => return Err(StoreError::not_taken(other)),
        }
        Ok(Stored::ALL)
    }

    fn takes(&self, signal: Signal) -> bool {
        matches!(signal, Signal::Traces | Signal::Logs)
    }
}
