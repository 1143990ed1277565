use std::collections::{HashMap, HashSet};
use std::ops::Range;

use spanferry_schema::TraceId;

use crate::summary::Summarizer;
use crate::{StoredSpan, TraceSummary};

/// A trace is loaded up to this many spans.
pub const MAX_TRACE_SPANS: usize = 100_000;

/// The stored spans of one trace. There is at least one.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Trace {
    /// Its ID.
    pub id: TraceId,
    /// In order of their start.
    pub spans: Vec<StoredSpan>,
    /// Whether it has more spans than are loaded at once.
    pub truncated: bool,
}

impl Trace {
    /// The totals of the spans that were loaded.
    pub fn summary(&self) -> TraceSummary {
        TraceSummary { truncated: self.truncated, ..Summarizer::of(self.id, &self.spans).finish() }
    }

    /// Whether it has a root, every parent, and an end to every span.
    pub fn is_finished(&self) -> bool {
        let ids: HashSet<&[u8]> = self.spans.iter().map(|span| &span.span.span_id[..]).collect();
        self.spans.iter().any(|span| span.parent_id().is_none())
            && self
                .spans
                .iter()
                .all(|span| span.is_finished() && span.parent_id().is_none_or(|parent| ids.contains(parent)))
    }

    /// From its first start to its last end, in nanoseconds since 1970.
    pub fn period(&self) -> Range<u64> {
        let starts = || self.spans.iter().map(|span| span.span.start_time_unix_nano);
        let ends = self.spans.iter().map(|span| span.span.end_time_unix_nano);
        starts().min().unwrap_or(0)..starts().chain(ends).max().unwrap_or(0)
    }

    /// Every span once, with its depth, each parent before its children. Orphans and cycles come at depth 0.
    pub fn tree(&self) -> Vec<(usize, &StoredSpan)> {
        let ids: HashSet<&[u8]> = self.spans.iter().map(|span| &span.span.span_id[..]).collect();
        let mut children: HashMap<Option<&[u8]>, Vec<usize>> = HashMap::new();
        for (index, span) in self.spans.iter().enumerate() {
            children.entry(span.parent_id().filter(|parent| ids.contains(parent))).or_default().push(index);
        }
        let roots = children.remove(&None).unwrap_or_default();
        let mut stack: Vec<(usize, usize)> =
            roots.into_iter().chain(0..self.spans.len()).rev().map(|index| (0, index)).collect();
        let (mut shown, mut tree) = (vec![false; self.spans.len()], Vec::new());
        while let Some((depth, index)) = stack.pop() {
            if !std::mem::replace(&mut shown[index], true) {
                tree.push((depth, &self.spans[index]));
                let own = children.remove(&Some(&self.spans[index].span.span_id[..])).unwrap_or_default();
                stack.extend(own.into_iter().rev().map(|child| (depth + 1, child)));
            }
        }
        tree
    }
}
