//! Looking at the spans of many requests, trace by trace, without copying them.

use crate::layout::{Envelopes, Item, Scanned, Scanner};
use crate::limits::MAX_ENVELOPES;
use crate::{DecodeError, SpanParts, TraceId};

/// Resources and scopes are forgotten once they take more than this.
const KEPT_ENVELOPE_BYTES: usize = 1 << 20;
/// One huge request should not pin its size for good.
const KEPT_ITEMS: usize = 1 << 14;

/// Validates requests as [`Batch::parse`](crate::Batch::parse) does, but each resource and scope only once.
#[derive(Debug, Default)]
pub struct TraceReader {
    scanner: Scanner,
    repaired: Option<Vec<u8>>,
    generation: u64,
}

/// The valid spans of one request.
#[derive(Debug, Clone, Copy)]
pub struct ReadTraces<'a> {
    /// Whether any span was invalid, and is left out.
    pub has_invalid: bool,
    /// For as long as this stays the same, so does the resource that each [number](TraceSpans::spans) stands for.
    pub generation: u64,
    request: &'a [u8],
    scanner: &'a Scanner,
}

/// The spans that one trace has in a request.
#[derive(Debug, Clone, Copy)]
pub struct TraceSpans<'a> {
    /// The trace.
    pub id: TraceId,
    request: &'a [u8],
    envelopes: &'a Envelopes,
    items: &'a [Item],
}

impl TraceReader {
    /// Reads a protobuf `ExportTraceServiceRequest`. An error means that its own framing is broken.
    pub fn read<'a>(&'a mut self, request: &'a [u8]) -> Result<ReadTraces<'a>, DecodeError> {
        // Known envelopes do not count towards a request's limit, so one that might reach it starts with none.
        let may_reach_limit = request.len() >= MAX_ENVELOPES;
        if may_reach_limit || self.scanner.envelopes.size() > KEPT_ENVELOPE_BYTES {
            self.scanner.reset();
            self.generation += 1;
        }
        self.scanner.items.clear();
        self.scanner.items.shrink_to(KEPT_ITEMS);
        let Scanned { refused, repaired, .. } = self.scanner.scan(request)?;
        self.repaired = repaired;
        self.scanner.items.sort_unstable_by_key(|item| (item.trace_id, item.group()));
        Ok(ReadTraces {
            has_invalid: refused.is_some(),
            generation: self.generation,
            request: self.repaired.as_deref().unwrap_or(request),
            scanner: &self.scanner,
        })
    }
}

impl<'a> ReadTraces<'a> {
    /// Each trace once, in the order of their IDs.
    pub fn traces(self) -> impl Iterator<Item = TraceSpans<'a>> {
        let envelopes = &self.scanner.envelopes;
        let traces = self.scanner.items.chunk_by(|a, b| a.trace_id == b.trace_id);
        traces.map(move |items| TraceSpans { id: items[0].trace_id, request: self.request, envelopes, items })
    }
}

impl<'a> TraceSpans<'a> {
    /// The size of a request that holds only these spans.
    pub fn bytes(self) -> usize {
        self.envelopes.request_size(self.items)
    }

    /// Each span, in no set order, after a small number that stands for its resource.
    #[inline]
    pub fn spans(self) -> impl Iterator<Item = (usize, SpanParts<'a>)> {
        self.items.iter().map(move |item| {
            let parts = SpanParts {
                trace_id: item.trace_id,
                resource: self.envelopes.get(item.parents.resource),
                scope: self.envelopes.get(item.parents.scope),
                span: &self.request[item.range()],
            };
            (item.parents.resource as usize, parts)
        })
    }
}
