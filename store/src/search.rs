//! Searching spans and traces.

use std::collections::HashMap;

use futures_util::TryStreamExt;
use spanferry_schema::TraceId;

use crate::candidates::{Candidates, Search};
use crate::tables::Stretch;
use crate::trace::MAX_TRACE_SPANS;
use crate::{Cursor, Error, Page, Query, Store, StoredSpan, Trace, TraceSummary};

/// A page of traces ends early with this many spans.
const PAGE_SPANS: usize = 200_000;
/// Once this many spans of a trace have matched, the database is told to leave out its others.
const LARGE_TRACE: usize = 200;
/// Few enough that a page still ends on time.
const SUMMARIES_AT_ONCE: usize = 50;
const MAX_SETTLED: usize = 50;

impl Search for Query {
    type Item = StoredSpan;

    fn page(&self) -> (Option<usize>, Option<Cursor>) {
        (self.limit, self.after)
    }

    async fn fetch(&self, store: &Store, stretch: Stretch) -> Result<Vec<StoredSpan>, Error> {
        store.tables.spans(self, stretch).await
    }

    fn place(&self, span: &StoredSpan) -> Cursor {
        self.sort.place(span)
    }

    fn matches(&self, span: &StoredSpan) -> bool {
        self.is_met_by(span)
    }

    fn size(span: &StoredSpan) -> usize {
        span.bytes.len() + span.origin.size()
    }
}

/// The traces that have a span that meets a query, each once.
struct TraceSearch<'a> {
    store: &'a Store,
    query: &'a Query,
    candidates: Candidates<'a, Query>,
    /// How many spans of each trace have matched.
    seen: HashMap<TraceId, usize>,
}

impl<'a> TraceSearch<'a> {
    fn new(store: &'a Store, query: &'a Query) -> Result<Self, Error> {
        Ok(Self { store, query, candidates: Candidates::new(store, query)?, seen: HashMap::new() })
    }

    /// The next trace, unless the page is full with `found` of them. Whether it is finished is left to the caller.
    async fn next(&mut self, found: usize) -> Result<Option<TraceId>, Error> {
        while found < self.candidates.limit
            && let Some(span) = self.candidates.next_match().await?
        {
            let id = span.trace_id();
            let matches = self.seen.entry(id).or_default();
            *matches += 1;
            let matches = *matches;
            let settled = &mut self.candidates.search.settled;
            if matches == LARGE_TRACE && settled.len() < MAX_SETTLED {
                settled.push(id);
            }
            if matches == 1 && !self.is_on_an_earlier_page(id).await? {
                return Ok(Some(id));
            }
        }
        Ok(None)
    }

    async fn is_on_an_earlier_page(&self, id: TraceId) -> Result<bool, Error> {
        let Some(after) = self.query.after else { return Ok(false) };
        let mut passed = self.store.tables.trace_parts(id, MAX_TRACE_SPANS, Some((self.query.sort, after))).await?;
        while let Some(spans) = passed.try_next().await? {
            if spans.iter().any(|span| self.query.matches(span)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Store {
    /// A page of the spans that meet the query.
    pub async fn spans(&self, query: &Query) -> Result<Page<StoredSpan>, Error> {
        let mut candidates = Candidates::new(self, query)?;
        let mut spans = Vec::new();
        while spans.len() < candidates.limit
            && let Some(span) = candidates.next_match().await?
        {
            if query.finished.is_none_or(|finished| finished == span.is_finished()) {
                spans.push(span);
            }
        }
        Ok(candidates.page(spans))
    }

    /// A page of whole traces that have a span that meets the query. They are all in memory at once.
    pub async fn traces(&self, query: &Query) -> Result<Page<Trace>, Error> {
        let mut search = TraceSearch::new(self, query)?;
        let mut traces = Vec::new();
        let mut spans = 0;
        while spans < PAGE_SPANS
            && let Some(id) = search.next(traces.len()).await?
        {
            if let Some(trace) = self.trace(id).await?
                && query.finished.is_none_or(|finished| finished == trace.is_finished())
            {
                spans += trace.spans.len();
                traces.push(trace);
            }
        }
        Ok(search.candidates.page(traces))
    }

    /// A page of the summaries of such traces.
    pub async fn summaries(&self, query: &Query) -> Result<Page<TraceSummary>, Error> {
        let mut search = TraceSearch::new(self, query)?;
        let mut summaries = Vec::new();
        loop {
            let mut ids = Vec::new();
            while ids.len() < SUMMARIES_AT_ONCE
                && let Some(id) = search.next(summaries.len() + ids.len()).await?
            {
                ids.push(id);
            }
            if ids.is_empty() {
                return Ok(search.candidates.page(summaries));
            }
            let is_wanted = |summary: &TraceSummary| query.finished.is_none_or(|state| state == summary.is_finished);
            summaries.extend(self.tables.summaries(&ids).await?.into_iter().filter(is_wanted));
        }
    }

    /// A page of the IDs of such traces.
    pub async fn trace_ids(&self, query: &Query) -> Result<Page<TraceId>, Error> {
        let mut search = TraceSearch::new(self, query)?;
        let mut ids = Vec::new();
        while let Some(id) = search.next(ids.len()).await? {
            if query.finished.is_none() || self.summary_in_state(id, query.finished).await?.is_some() {
                ids.push(id);
            }
        }
        Ok(search.candidates.page(ids))
    }

    async fn summary_in_state(&self, id: TraceId, finished: Option<bool>) -> Result<Option<TraceSummary>, Error> {
        let summary = self.summary(id).await?;
        Ok(summary.filter(|summary| finished.is_none_or(|finished| finished == summary.is_finished)))
    }
}
