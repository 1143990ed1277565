//! Reading a trace a part at a time, so that its size does not decide how much memory that takes.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use futures_util::TryStreamExt;
use prost::Message;
use spanferry_schema::{SpanParts, TraceId};

use crate::tables::Parts;
use crate::trace::MAX_TRACE_SPANS;
use crate::{Error, Store, StoredSpan, Trace};

/// About how many times larger than its bytes a message is when it is kept beside them, decoded.
const DECODED: usize = 5;
/// The field of a `ScopeSpans` that holds its spans.
const SPANS_FIELD: u32 = 2;

/// A trace that is being read, up to 100,000 of its spans, in order of their start.
pub struct TraceParts<'a> {
    id: TraceId,
    rest: Parts<'a>,
    first: Option<Part>,
    spans: usize,
    truncated: bool,
}

/// Some spans of a trace.
#[derive(Debug)]
#[non_exhaustive]
pub struct Part {
    /// In order of their start.
    pub spans: Vec<StoredSpan>,
}

impl Store {
    /// Starts to read a trace, unless none of its spans is stored.
    pub async fn trace_parts(&self, id: TraceId) -> Result<Option<TraceParts<'_>>, Error> {
        let rest = self.tables.trace_parts(id, MAX_TRACE_SPANS + 1, None).await?;
        let mut parts = TraceParts { id, rest, first: None, spans: 0, truncated: false };
        parts.first = parts.next().await?;
        Ok(parts.first.is_some().then_some(parts))
    }
}

impl TraceParts<'_> {
    /// The trace's ID.
    pub fn id(&self) -> TraceId {
        self.id
    }

    /// Whether the trace has more spans than are read. That is known along with the last part.
    pub fn is_truncated(&self) -> bool {
        self.truncated
    }

    /// The next part, which is never empty.
    pub async fn next(&mut self) -> Result<Option<Part>, Error> {
        if self.first.is_some() || self.spans == MAX_TRACE_SPANS {
            return Ok(self.first.take());
        }
        let Some(mut spans) = self.next_stored().await? else { return Ok(None) };
        let room = MAX_TRACE_SPANS - self.spans;
        self.truncated = spans.len() > room || (spans.len() == room && self.next_stored().await?.is_some());
        spans.truncate(room);
        self.spans += spans.len();
        Ok(Some(Part { spans }))
    }

    async fn next_stored(&mut self) -> Result<Option<Vec<StoredSpan>>, Error> {
        loop {
            match self.rest.try_next().await? {
                // They expired after the trace was opened.
                Some(spans) if spans.is_empty() => {}
                other => return Ok(other),
            }
        }
    }

    /// Joins the parts. `admit` sees each first, and may change it or give up.
    pub async fn collect<E: From<Error>>(
        mut self,
        mut admit: impl FnMut(&mut Part) -> Result<(), E>,
    ) -> Result<Trace, E> {
        let mut spans = Vec::new();
        while let Some(mut part) = self.next().await? {
            admit(&mut part)?;
            spans.extend(part.spans);
        }
        Ok(Trace { id: self.id, spans, truncated: self.truncated })
    }
}

impl Part {
    /// An estimate in bytes.
    pub fn memory(&self) -> usize {
        let mut seen = HashSet::new();
        let origins = self.spans.iter().map(|span| &span.origin).filter(|origin| seen.insert(Arc::as_ptr(origin)));
        let of_origins: usize = origins.map(|origin| DECODED * origin.size()).sum();
        of_origins + self.spans.iter().map(StoredSpan::memory).sum::<usize>()
    }

    /// The spans as OTLP protobuf requests, each with one resource, one scope and up to `most_spans` spans.
    pub fn otlp(&self, most_spans: usize) -> impl Iterator<Item = Vec<u8>> {
        self.spans.chunks(most_spans.max(1)).flat_map(|spans| {
            let mut by_origin: BTreeMap<_, Vec<&StoredSpan>> = BTreeMap::new();
            spans.iter().for_each(|span| by_origin.entry(&span.origin.bytes).or_default().push(span));
            by_origin.into_values().filter_map(|spans| request(&spans))
        })
    }
}

/// For spans of one origin.
fn request(spans: &[&StoredSpan]) -> Option<Vec<u8>> {
    let (last, others) = spans.split_last()?;
    let [resource, scope] = &last.origin.bytes;
    let mut scope = scope.clone();
    others.iter().for_each(|span| prost::encoding::bytes::encode(SPANS_FIELD, &span.bytes, &mut scope));
    Some(SpanParts::request(resource, &scope, &last.bytes))
}

impl StoredSpan {
    /// An estimate in bytes, without its resource and scope.
    pub fn memory(&self) -> usize {
        let encoded = if self.has_details() { DECODED * self.bytes.len() } else { self.span.encoded_len() };
        size_of::<Self>() + encoded + 100
    }

    /// Frees all but what places it in a waterfall. [`otlp`](Self::otlp) then no longer has the span.
    pub fn drop_details(&mut self) {
        self.bytes = Vec::new();
        self.span.attributes = Vec::new();
        self.span.events = Vec::new();
        self.span.links = Vec::new();
    }

    /// Whether they were not dropped.
    pub fn has_details(&self) -> bool {
        !self.bytes.is_empty()
    }
}
