//! Searching the Collector's tables, whoever has written them.

mod conditions;
mod paging;
mod row_binary;
mod rows;
mod traces;

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt};
use spanferry_schema::tags::kind_name;
use spanferry_schema::{TraceId, async_trait};

use self::conditions::Conditions;
use self::paging::{Search, SortKey};
use self::rows::{OUTLINE_COLUMNS, SPAN_COLUMNS};
use super::ClickHouse;
use crate::summary::Summarizer;
use crate::tables::{Parts, Stretch, Tables};
use crate::trace::MAX_TRACE_SPANS;
use crate::{Cursor, Dependency, Error, LogQuery, Operation, Query, Sort, StoredLog, StoredSpan, TraceSummary};

const SPANS: &str = "otel_traces";
const LOGS: &str = "otel_logs";
const SERVICE: &str = "if(ServiceName = '', 'unknown_service', toString(ServiceName))";
const MOST_NAMES: usize = 100_000;
/// A parent that started longer than this before or after the period is not looked for.
const PARENT_WITHIN: Duration = Duration::from_secs(3600);

impl ClickHouse {
    async fn rows(&self, sql: &str, conditions: &Conditions) -> Result<Vec<u8>, Error> {
        self.select(&format!("{sql} FORMAT RowBinary"), &conditions.parameters).await
    }

    /// Older tables lack the column.
    async fn event_name(&self) -> Result<&'static str, Error> {
        let sql = format!(
            "SELECT name FROM system.columns WHERE database = currentDatabase() AND table = '{LOGS}' \
             AND name = 'EventName'"
        );
        Ok(if self.rows(&sql, &Conditions::default()).await?.is_empty() { "''" } else { "EventName" })
    }
}

#[async_trait]
impl Tables for ClickHouse {
    async fn spans(&self, query: &Query, stretch: Stretch) -> Result<Vec<StoredSpan>, Error> {
        let search = Search {
            table: SPANS,
            columns: SPAN_COLUMNS,
            conditions: Conditions::for_spans(query),
            key: if matches!(query.sort, Sort::Newest | Sort::Oldest) { SortKey::Time } else { SortKey::Duration },
            descends: query.sort.descends(),
        };
        search.fetch(self, stretch, rows::span, |span| query.sort.place(span)).await
    }

    async fn logs(&self, query: &LogQuery, stretch: Stretch) -> Result<Vec<StoredLog>, Error> {
        let event_name = self.event_name().await?;
        let search = Search {
            table: LOGS,
            columns: &rows::log_columns(event_name),
            conditions: Conditions::for_logs(query, event_name),
            key: SortKey::Time,
            descends: !query.oldest_first,
        };
        search.fetch(self, stretch, rows::log, |log| log.place).await
    }

    async fn trace(&self, id: TraceId, most_spans: usize) -> Result<Vec<StoredSpan>, Error> {
        self.parts(id, most_spans).await?.try_concat().await
    }

    async fn trace_parts(&self, id: TraceId, most: usize, up_to: Option<(Sort, Cursor)>) -> Result<Parts<'_>, Error> {
        let is_passed = move |span: &StoredSpan| up_to.is_none_or(|(sort, at)| sort.has_passed(sort.place(span), at));
        let parts = self.parts(id, most).await?;
        Ok(parts.map_ok(move |spans| spans.into_iter().filter(is_passed).collect()).boxed())
    }

    async fn summary(&self, id: TraceId) -> Result<Option<TraceSummary>, Error> {
        let spans = self.spans_where(&self.of_traces(&[id]).await?, OUTLINE_COLUMNS, MAX_TRACE_SPANS + 1).await?;
        Ok((!spans.is_empty()).then(|| Summarizer::of(id, &spans).finish()))
    }

    async fn summaries(&self, ids: &[TraceId]) -> Result<Vec<TraceSummary>, Error> {
        self.summaries_at_once(ids).await
    }

    async fn services(&self) -> Result<Vec<String>, Error> {
        let sql = format!("SELECT {SERVICE} FROM {SPANS} GROUP BY ServiceName LIMIT {MOST_NAMES}");
        let names = row_binary::rows(&self.rows(&sql, &Conditions::default()).await?, |row| row.text())?;
        Ok(Vec::from_iter(BTreeSet::from_iter(names)))
    }

    async fn operations(&self, service: &str) -> Result<Vec<Operation>, Error> {
        let mut conditions = Conditions::default();
        conditions.service(service);
        let sql = format!(
            "SELECT SpanName, SpanKind FROM {SPANS} WHERE {} GROUP BY SpanName, SpanKind ORDER BY SpanName \
             LIMIT {MOST_NAMES}",
            conditions.sql()
        );
        let answer = self.rows(&sql, &conditions).await?;
        let operations = row_binary::rows(&answer, |row| {
            Ok(Operation { name: row.text()?, kind: kind_name(rows::kind(row.bytes()?)) })
        })?;
        Ok(Vec::from_iter(BTreeSet::from_iter(operations)))
    }

    async fn dependencies(&self, period: RangeInclusive<SystemTime>) -> Result<Vec<Dependency>, Error> {
        let mut children = Conditions::default();
        children.period(Some(*period.start()), Some(*period.end()));
        let mut parents = Conditions::default();
        parents.period(period.start().checked_sub(PARENT_WITHIN), period.end().checked_add(PARENT_WITHIN));
        let sql = format!(
            "SELECT parent.service, child.service, uniqExact(child.id) \
             FROM (SELECT cityHash64(TraceId, SpanId) AS id, cityHash64(TraceId, ParentSpanId) AS parent_id, \
                   {SERVICE} AS service FROM {SPANS} WHERE {} AND ParentSpanId != '') AS child \
             JOIN (SELECT cityHash64(TraceId, SpanId) AS id, {SERVICE} AS service FROM {SPANS} WHERE {}) AS parent \
             ON parent.id = child.parent_id WHERE parent.service != child.service \
             GROUP BY parent.service, child.service LIMIT {MOST_NAMES}",
            children.sql(),
            parents.sql()
        );
        let answer = self.rows(&sql, &children).await?;
        let found = row_binary::rows(&answer, |row| {
            Ok(Dependency { parent: row.text()?, child: row.text()?, calls: row.int()? as u64 })
        })?;
        Ok(Vec::from_iter(BTreeSet::from_iter(found)))
    }

    async fn expire(&self, age: Duration) -> Result<u64, Error> {
        self.set_retention(age).await.map(|()| 0)
    }
}
