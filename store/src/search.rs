//! Searching spans and traces. The database narrows by time, duration, service and operation.

use std::collections::HashSet;
use std::time::Duration;

use crate::candidates::{Candidates, Plan, Search};
use crate::cells::{key, nanos};
use crate::database::Row;
use crate::origin::OriginDecoder;
use crate::query::unix_nanos;
use crate::rows::{self, SELECT_SPANS};
use crate::{Cursor, Error, Page, Query, Store, StoredSpan, Trace};

/// A page of traces ends early with this many spans.
const PAGE_SPANS: usize = 200_000;

impl Search for Query {
    type Item = StoredSpan;

    fn plan(&self) -> Plan {
        let duration = |duration: Duration| nanos(duration.as_nanos().try_into().unwrap_or(u64::MAX));
        let name = match (&self.service, &self.operation) {
            (Some(service), Some(operation)) => ("s.operation_key =", Some(key(&[service, operation]))),
            (service, _) => ("s.service_key =", service.as_ref().map(|service| key(&[service]))),
        };
        let conditions = vec![
            name,
            ("s.start >=", self.since.map(unix_nanos).map(nanos)),
            ("s.start <=", self.until.map(unix_nanos).map(nanos)),
            ("s.duration >=", self.min_duration.map(duration)),
            ("s.duration <=", self.max_duration.map(duration)),
        ];
        Plan {
            select: SELECT_SPANS,
            conditions,
            sort_column: self.sort.column(),
            descends: self.sort.descends(),
            limit: self.limit,
            after: self.after,
        }
    }

    fn decode(row: Row, origins: &mut OriginDecoder) -> Result<StoredSpan, Error> {
        rows::decode(row, origins)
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
