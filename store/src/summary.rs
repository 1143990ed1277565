//! What a list of results says about a trace.

use std::collections::BTreeMap;
use std::ops::Range;

use spanferry_schema::TraceId;

use crate::StoredSpan;
use crate::trace::MAX_TRACE_SPANS;

/// A trace's totals.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraceSummary {
    /// Its ID.
    pub id: TraceId,
    /// The service of its earliest root, or without a root, of its earliest span.
    pub service: String,
    /// The name of that span.
    pub operation: String,
    /// Whether it has a span without a parent.
    pub has_root: bool,
    /// As [`Trace::period`](crate::Trace::period).
    pub period: Range<u64>,
    /// As [`Trace::is_finished`](crate::Trace::is_finished).
    pub is_finished: bool,
    /// Whether it has more spans than are loaded when it is opened.
    pub truncated: bool,
    /// Its spans.
    pub total: SpanCounts,
    /// The same by service.
    pub services: BTreeMap<String, SpanCounts>,
    /// How many spans have a parent that is not stored.
    pub orphans: usize,
}

/// A number of spans.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpanCounts {
    /// All of them.
    pub spans: usize,
    /// Those whose status is an error.
    pub errors: usize,
}

impl SpanCounts {
    fn add(&mut self, is_error: bool) {
        self.spans += 1;
        self.errors += usize::from(is_error);
    }
}

/// What a summary needs of a span.
pub struct SpanFacts<'a> {
    pub row: i64,
    pub span_id: &'a [u8],
    pub parent_id: &'a [u8],
    pub service: &'a str,
    pub name: &'a str,
    pub start: u64,
    pub end: u64,
    pub is_error: bool,
}

impl<'a> From<&'a StoredSpan> for SpanFacts<'a> {
    fn from(stored: &'a StoredSpan) -> Self {
        Self {
            row: stored.row,
            span_id: &stored.span.span_id,
            parent_id: &stored.span.parent_span_id,
            service: stored.service(),
            name: &stored.span.name,
            start: stored.span.start_time_unix_nano,
            end: stored.span.end_time_unix_nano,
            is_error: stored.is_error(),
        }
    }
}

/// Adds up spans that come in any order, and keeps 16 bytes of each.
pub struct Summarizer {
    summary: TraceSummary,
    /// Of the span that names the trace: whether it has a parent, its start and its row. The least wins.
    rank: Option<(bool, u64, i64)>,
    span_ids: Vec<u64>,
    parent_ids: Vec<u64>,
}

fn number(id: &[u8]) -> u64 {
    id.try_into().map_or(0, u64::from_be_bytes)
}

impl Summarizer {
    pub fn new(id: TraceId) -> Self {
        let summary = TraceSummary {
            id,
            service: String::new(),
            operation: String::new(),
            has_root: false,
            period: 0..0,
            is_finished: true,
            truncated: false,
            total: SpanCounts::default(),
            services: BTreeMap::new(),
            orphans: 0,
        };
        Self { summary, rank: None, span_ids: Vec::new(), parent_ids: Vec::new() }
    }

    pub fn of(id: TraceId, spans: &[StoredSpan]) -> Self {
        let mut summarizer = Self::new(id);
        spans.iter().for_each(|span| summarizer.add(span.into()));
        summarizer
    }

    pub fn spans(&self) -> usize {
        self.summary.total.spans
    }

    pub fn add(&mut self, span: SpanFacts<'_>) {
        let summary = &mut self.summary;
        let parent_id = number(span.parent_id);
        self.span_ids.push(number(span.span_id));
        match parent_id {
            0 => summary.has_root = true,
            _ => self.parent_ids.push(parent_id),
        }
        if self.rank.is_none() || span.start < summary.period.start {
            summary.period.start = span.start;
        }
        summary.period.end = summary.period.end.max(span.start).max(span.end);
        summary.is_finished &= span.end != 0;
        summary.total.add(span.is_error);
        match summary.services.get_mut(span.service) {
            Some(counts) => counts.add(span.is_error),
            None => summary.services.entry(span.service.into()).or_default().add(span.is_error),
        }
        let rank = (parent_id != 0, span.start, span.row);
        if self.rank.is_none_or(|best| rank < best) {
            self.rank = Some(rank);
            span.service.clone_into(&mut summary.service);
            span.name.clone_into(&mut summary.operation);
        }
    }

    pub fn finish(self) -> TraceSummary {
        let Self { mut summary, mut span_ids, parent_ids, .. } = self;
        span_ids.sort_unstable();
        summary.orphans = parent_ids.iter().filter(|parent| span_ids.binary_search(parent).is_err()).count();
        summary.is_finished &= summary.has_root && summary.orphans == 0;
        summary.truncated = summary.total.spans > MAX_TRACE_SPANS;
        summary
    }
}
