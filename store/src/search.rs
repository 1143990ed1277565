//! Searching. The database narrows by time, duration, service and operation, and sorts; the rest is checked here,
//! which gives both databases the same meaning for every condition.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use crate::database::{Cell, Row};
use crate::query::unix_nanos;
use crate::rows::{Decoder, SELECT_SPANS, key, nanos};
use crate::{Cursor, Error, Page, Query, Store, StoredSpan, Trace};

const DEFAULT_LIMIT: usize = 20;
const MAX_LIMIT: usize = 10_000;
const MAX_CHUNK: usize = 2000;
/// A page ends early after this long, or with this many spans.
const PAGE_TIME: Duration = Duration::from_secs(15);
const PAGE_SPANS: usize = 200_000;

/// The spans that pass the database's part of a query, in order.
struct Candidates<'a> {
    store: &'a Store,
    query: &'a Query,
    started: Instant,
    /// Of the last span handed out.
    cursor: Option<Cursor>,
    fetched: VecDeque<StoredSpan>,
    chunk: usize,
    exhausted: bool,
}

impl<'a> Candidates<'a> {
    /// Also returns the size of a page.
    fn new(store: &'a Store, query: &'a Query) -> Result<(Self, usize), Error> {
        let limit = query.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::Query(format!("a page holds 1 to {MAX_LIMIT} results")));
        }
        let (started, chunk) = (Instant::now(), (2 * limit).min(MAX_CHUNK));
        Ok((
            Self { store, query, started, cursor: query.after, fetched: VecDeque::new(), chunk, exhausted: false },
            limit,
        ))
    }

    fn sql(&self) -> (String, Row) {
        let Query { since, until, min_duration, max_duration, service, operation, sort, .. } = self.query;
        let duration = |duration: Duration| nanos(duration.as_nanos().try_into().unwrap_or(u64::MAX));
        let name = match (service, operation) {
            (Some(service), Some(operation)) => ("s.operation_key =", Some(key(&[service, operation]))),
            _ => ("s.service_key =", service.as_ref().map(|service| key(&[service]))),
        };
        let conditions = [
            name,
            ("s.start >=", since.map(unix_nanos).map(nanos)),
            ("s.start <=", until.map(unix_nanos).map(nanos)),
            ("s.duration >=", min_duration.map(duration)),
            ("s.duration <=", max_duration.map(duration)),
        ];
        let (mut sql, mut parameters) = (SELECT_SPANS.to_owned(), Row::new());
        for (condition, value) in conditions.into_iter().filter_map(|(condition, value)| Some((condition, value?))) {
            parameters.push(value);
            sql += &format!(" AND {condition} ${}", parameters.len());
        }
        let (column, (beyond, direction)) = (sort.column(), if sort.descends() { ("<", "DESC") } else { (">", "ASC") });
        if let Some(Cursor { key, row }) = self.cursor {
            parameters.extend([Cell::Int(key), Cell::Int(row)]);
            sql += &format!(" AND (s.{column}, s.id) {beyond} (${}, ${})", parameters.len() - 1, parameters.len());
        }
        (format!("{sql} ORDER BY s.{column} {direction}, s.id {direction} LIMIT {}", self.chunk), parameters)
    }

    /// The next span that meets the query, unless there is none or time is up.
    async fn next_match(&mut self) -> Result<Option<StoredSpan>, Error> {
        loop {
            while self.started.elapsed() <= PAGE_TIME
                && let Some(span) = self.fetched.pop_front()
            {
                self.cursor = Some(self.query.sort.place(&span));
                if self.query.matches(&span) {
                    return Ok(Some(span));
                }
            }
            if self.exhausted || self.started.elapsed() > PAGE_TIME {
                return Ok(None);
            }
            let ((sql, parameters), mut decoder) = (self.sql(), Decoder::default());
            let rows = self.store.database.select(sql, parameters).await?;
            (self.exhausted, self.chunk) = (rows.len() < self.chunk, (4 * self.chunk).min(MAX_CHUNK));
            self.fetched = rows.into_iter().map(|row| decoder.span(row)).collect::<Result<_, _>>()?;
        }
    }

    fn page<T>(self, items: Vec<T>) -> Page<T> {
        Page { items, next: self.cursor.filter(|_| !(self.exhausted && self.fetched.is_empty())) }
    }
}

impl Store {
    /// A page of the spans that meet the query.
    pub async fn spans(&self, query: &Query) -> Result<Page<StoredSpan>, Error> {
        let ((mut candidates, limit), mut spans) = (Candidates::new(self, query)?, Vec::new());
        while spans.len() < limit
            && let Some(span) = candidates.next_match().await?
        {
            if query.finished.is_none_or(|finished| finished == span.is_finished()) {
                spans.push(span);
            }
        }
        Ok(candidates.page(spans))
    }

    /// A page of whole traces that have a span that meets the query.
    pub async fn traces(&self, query: &Query) -> Result<Page<Trace>, Error> {
        let ((mut candidates, limit), mut traces, mut seen, mut spans) =
            (Candidates::new(self, query)?, Vec::new(), HashSet::new(), 0);
        let on_an_earlier_page = |span: &StoredSpan| {
            let place = query.sort.place(span);
            query.after.is_some_and(|after| if query.sort.descends() { place >= after } else { place <= after })
                && query.matches(span)
        };
        while traces.len() < limit
            && spans < PAGE_SPANS
            && let Some(span) = candidates.next_match().await?
        {
            if seen.insert(span.trace_id())
                && let Some(trace) = self.trace(span.trace_id()).await?
                && query.finished.is_none_or(|finished| finished == trace.is_finished())
                && !trace.spans.iter().any(on_an_earlier_page)
            {
                spans += trace.spans.len();
                traces.push(trace);
            }
        }
        Ok(candidates.page(traces))
    }
}
