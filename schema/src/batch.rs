use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::layout::{self, Envelopes, Item, Scanned, Scanner};
use crate::{DecodeError, Forwarded, Refusal, Repairs, SpanId, TraceId, wire};

/// Valid spans, held as one OTLP protobuf request. Cloning is cheap.
#[derive(Clone)]
pub struct Batch {
    pub(crate) bytes: Bytes,
    pub(crate) envelopes: Arc<Envelopes>,
    pub(crate) items: Arc<[Item]>,
    forwarded: Forwarded,
}

/// A [`Batch`] of spans.
pub type SpanBatch = Batch;

/// A batch, and the spans that were left out of it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Parsed {
    /// The spans that passed.
    pub batch: Batch,
    /// The others, if any.
    pub refused: Option<Refusal>,
    /// What was changed so that spans could pass.
    pub repairs: Repairs,
}

impl Parsed {
    /// Adds a repair of text that came before the parsing.
    pub(crate) fn with_repaired_text(mut self, is_repaired: bool) -> Self {
        self.repairs.text |= is_repaired;
        self
    }
}

/// One span as protobuf, with what encloses it. Unknown fields are in these bytes too.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SpanParts<'a> {
    /// Its trace.
    pub trace_id: TraceId,
    /// A `ResourceSpans` without scopes.
    pub resource: &'a [u8],
    /// A `ScopeSpans` without spans.
    pub scope: &'a [u8],
    /// The `Span`.
    pub span: &'a [u8],
}

impl SpanParts<'_> {
    /// Puts such parts together as an `ExportTraceServiceRequest`.
    pub fn request(resource: &[u8], scope: &[u8], span: &[u8]) -> Vec<u8> {
        let wrap = |envelope: &[u8], number, child: &[u8]| {
            let mut message = envelope.to_vec();
            wire::put_delimited(&mut message, number, child);
            message
        };
        wrap(&[], 1, &wrap(resource, 2, &wrap(scope, 2, span)))
    }
}

impl Batch {
    /// Validates a protobuf `ExportTraceServiceRequest`. An invalid span is left out and costs no other;
    /// an error means that the request's own framing is broken. Bytes of a string that are not UTF-8 become U+FFFD.
    pub fn parse(request: impl Into<Bytes>) -> Result<Parsed, DecodeError> {
        let bytes = request.into();
        let mut scanner = Scanner::default();
        let Scanned { refused, repaired } = scanner.scan(&bytes)?;
        let repairs = Repairs { text: repaired.is_some(), ..Repairs::default() };
        let batch = Self {
            bytes: repaired.map_or(bytes, Bytes::from),
            envelopes: Arc::new(scanner.envelopes),
            items: scanner.items.into(),
            forwarded: Forwarded::default(),
        };
        let batch = if refused.is_some() || scanner.saw_bad_envelope { batch.filter(|_| true) } else { batch };
        Ok(Parsed { batch, refused, repairs })
    }

    /// The batch as a protobuf `ExportTraceServiceRequest`.
    pub fn otlp(&self) -> &Bytes {
        &self.bytes
    }

    /// The batch with headers that go to the backend with it, and with every part that is taken from it.
    #[must_use]
    pub fn with_forwarded(self, forwarded: Forwarded) -> Self {
        Self { forwarded, ..self }
    }

    /// Those headers.
    pub fn forwarded(&self) -> &Forwarded {
        &self.forwarded
    }

    /// The number of spans.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no spans.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Each span's IDs, in order.
    pub fn ids(&self) -> impl Iterator<Item = (TraceId, SpanId)> + '_ {
        self.items.iter().map(|span| (span.trace_id, span.span_id))
    }

    /// Each span's bytes, in order.
    pub fn parts(&self) -> impl Iterator<Item = SpanParts<'_>> {
        self.items.iter().map(|span| SpanParts {
            trace_id: span.trace_id,
            resource: self.envelopes.get(span.resource),
            scope: self.envelopes.get(span.scope),
            span: &self.bytes[span.range()],
        })
    }

    /// For each span in order, the [`Merged::input`](crate::Merged::input) that it came from.
    pub fn inputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.items.iter().map(|span| span.input as usize)
    }

    /// For each span in order, how many valid spans came before it in its [input](Self::inputs).
    #[doc(hidden)]
    pub fn positions(&self) -> impl Iterator<Item = u32> + '_ {
        self.items.iter().map(|span| span.position)
    }

    /// The name and IDs of the span at `index`, for messages.
    pub fn describe(&self, index: usize) -> Option<String> {
        self.items.get(index).map(|span| layout::describe(&self.bytes[span.range()]))
    }

    /// A new batch of the spans whose index `keep` accepts.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let mut spans: Vec<Item> =
            (0..self.len()).filter(|&index| keep(index)).map(|index| self.items[index]).collect();
        Self::assemble(&self.bytes, Arc::clone(&self.envelopes), &mut spans).with_forwarded(self.forwarded.clone())
    }

    /// The first and the second half of the spans.
    pub fn halves(&self) -> [Self; 2] {
        let middle = self.len() / 2;
        [self.filter(|index| index < middle), self.filter(|index| index >= middle)]
    }

    pub(crate) fn assemble(source: &[u8], envelopes: Arc<Envelopes>, spans: &mut [Item]) -> Self {
        spans.sort_by_key(Item::group);
        let mut bytes = Vec::with_capacity(envelopes.request_size(spans));
        let mut starts = Vec::with_capacity(spans.len());
        envelopes.write(source, spans, &mut bytes, |start| starts.push(start as u32));
        let items = spans.iter().zip(starts).map(|(span, start)| Item { start, ..*span }).collect();
        Self { bytes: bytes.into(), envelopes, items, forwarded: Forwarded::default() }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field("spans", &self.len()).field("bytes", &self.bytes.len()).finish()
    }
}
