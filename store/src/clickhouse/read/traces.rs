//! Finds traces by their IDs.

use std::collections::HashMap;

use futures_util::{StreamExt, stream};
use spanferry_schema::TraceId;

use super::conditions::{self, Conditions};
use super::paging::{Search, SortKey};
use super::rows::{self, OUTLINE_COLUMNS, SPAN_COLUMNS};
use super::{SPANS, paging, row_binary};
use crate::clickhouse::ClickHouse;
use crate::origin::OriginDecoder;
use crate::summary::Summarizer;
use crate::tables::{Parts, Stretch, Tables};
use crate::{Error, Sort, StoredSpan, TraceSummary};

const TRACE_TIMES: &str = "otel_traces_trace_id_ts";
const SPANS_PER_PART: usize = 500;
/// Traces that have more spans together are summarised one by one.
const SPANS_AT_ONCE: usize = 10_000;

impl ClickHouse {
    /// The IDs must differ.
    pub(super) async fn of_traces(&self, ids: &[TraceId]) -> Result<Conditions, Error> {
        let mut conditions = Conditions::default();
        conditions.add(format!("TraceId IN ({})", conditions::list(ids)));
        if let Some((start, end)) = self.seconds_of(&conditions, ids.len()).await? {
            conditions.add(format!("toDateTime(Timestamp) BETWEEN toDateTime({start}) AND toDateTime({end})"));
        }
        Ok(conditions)
    }

    /// In any order.
    pub(super) async fn spans_where(
        &self,
        conditions: &Conditions,
        columns: &str,
        most: usize,
    ) -> Result<Vec<StoredSpan>, Error> {
        let sql = format!("{} WHERE {} LIMIT 1 BY hash LIMIT {most}", paging::select(SPANS, columns), conditions.sql());
        let mut origins = OriginDecoder::default();
        row_binary::rows(&self.rows(&sql, conditions).await?, |row| rows::span(row, &mut origins))
    }

    /// Nearly every trace is one part, which takes no paging.
    pub(super) async fn parts(&self, id: TraceId, most: usize) -> Result<Parts<'_>, Error> {
        let conditions = self.of_traces(&[id]).await?;
        let mut spans = self.spans_where(&conditions, SPAN_COLUMNS, SPANS_PER_PART).await?;
        if spans.len() < SPANS_PER_PART {
            spans.sort_by_key(StoredSpan::start_order);
            spans.truncate(most);
            return Ok(stream::iter([Ok(spans)]).boxed());
        }
        let search = Search { table: SPANS, columns: SPAN_COLUMNS, conditions, key: SortKey::Time, descends: false };
        let place = |span: &StoredSpan| Sort::Oldest.place(span);
        let next = move |(search, after, left): (Search<'static>, _, usize)| async move {
            let stretch = Stretch { after, count: left.min(SPANS_PER_PART) };
            let spans = search.fetch(self, stretch, rows::span, place).await?;
            let after = spans.last().map(place);
            let left = left - spans.len();
            Ok(after.is_some().then_some((spans, (search, after, left))))
        };
        Ok(stream::try_unfold((search, None, most), next).boxed())
    }

    /// When their first and their last span started. `None` if that table is missing or lacks one of them, as it may
    /// where another program has made the tables.
    async fn seconds_of(&self, traces: &Conditions, count: usize) -> Result<Option<(i64, i64)>, Error> {
        // Its seconds wrap around in 2106.
        let has_all = format!("uniqExact(TraceId) = {count} AND max(Start > End) = 0");
        // Behind a `Distributed` table, it has only this shard's spans.
        let engine =
            format!("SELECT engine FROM system.tables WHERE database = currentDatabase() AND name = '{SPANS}'");
        let is_complete = format!("{has_all} AND ({engine}) LIKE '%MergeTree'");
        let sql = format!(
            "SELECT toInt64(min(Start)), toInt64(max(End)) FROM {TRACE_TIMES} WHERE {} HAVING {is_complete}",
            traces.sql()
        );
        let found = row_binary::rows(&self.rows(&sql, traces).await?, |row| Ok((row.int()?, row.int()?)))?;
        Ok(found.first().copied())
    }

    /// The traces of one page mostly lie in the same few blocks, which are thus read once.
    pub(super) async fn summaries_at_once(&self, ids: &[TraceId]) -> Result<Vec<TraceSummary>, Error> {
        let spans = self.spans_where(&self.of_traces(ids).await?, OUTLINE_COLUMNS, SPANS_AT_ONCE).await?;
        let mut summaries = Vec::new();
        if spans.len() == SPANS_AT_ONCE {
            for &id in ids {
                summaries.extend(self.summary(id).await?);
            }
            return Ok(summaries);
        }
        let mut traces = HashMap::new();
        for span in &spans {
            traces.entry(span.trace_id()).or_insert_with(|| Summarizer::new(span.trace_id())).add(span.into());
        }
        Ok(ids.iter().filter_map(|id| traces.remove(id)).map(Summarizer::finish).collect())
    }
}
