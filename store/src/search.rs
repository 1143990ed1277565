//! Searching spans and traces.

use std::collections::HashSet;

use crate::candidates::{Candidates, Search};
use crate::tables::Stretch;
use crate::{Cursor, Error, Page, Query, Store, StoredSpan, Trace};

/// A page of traces ends early with this many spans.
const PAGE_SPANS: usize = 200_000;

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

    /// A page of whole traces that have a span that meets the query.
    pub async fn traces(&self, query: &Query) -> Result<Page<Trace>, Error> {
        let mut candidates = Candidates::new(self, query)?;
        let mut traces = Vec::new();
        let mut seen = HashSet::new();
        let mut spans = 0;
        let on_an_earlier_page = |span: &StoredSpan| {
            let place = query.sort.place(span);
            query.after.is_some_and(|after| if query.sort.descends() { place >= after } else { place <= after })
                && query.matches(span)
        };
        while traces.len() < candidates.limit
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
