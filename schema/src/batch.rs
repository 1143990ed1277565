use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::descriptor::metrics::TIME_FIELD;
use crate::layout::{self, Envelopes, Item, Scanned, Scanner};
use crate::{DecodeError, Forwarded, Refusal, Repairs, Signal, SpanId, TraceId, wire};

/// Valid items of one signal, held as one OTLP protobuf request. Cloning is cheap.
#[derive(Clone)]
pub struct Batch {
    pub(crate) signal: Signal,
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

/// One span or log record as protobuf, with what encloses it. Unknown fields are in these bytes too.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct SpanParts<'a> {
    /// Its trace.
    pub trace_id: TraceId,
    /// A `ResourceSpans` without scopes.
    pub resource: &'a [u8],
    /// A `ScopeSpans` without spans.
    pub scope: &'a [u8],
    /// The `Span`, or the item of another signal.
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
        Self::parse_as(Signal::Traces, request)
    }

    /// Like [`Batch::parse`], for the export request of any signal.
    pub fn parse_as(signal: Signal, request: impl Into<Bytes>) -> Result<Parsed, DecodeError> {
        let bytes = request.into();
        let mut scanner = Scanner::new(signal);
        let Scanned { refused, repaired, repairs } = scanner.scan(&bytes)?;
        let batch = Self {
            signal,
            bytes: repaired.map_or(bytes, Bytes::from),
            envelopes: Arc::new(scanner.envelopes),
            items: scanner.items.into(),
            forwarded: Forwarded::default(),
        };
        let batch = if refused.is_some() || scanner.saw_bad_envelope { batch.filter(|_| true) } else { batch };
        Ok(Parsed { batch, refused, repairs })
    }

    /// A batch without items.
    pub fn empty(signal: Signal) -> Self {
        Self::assemble(signal, &[], Arc::default(), &mut [])
    }

    /// The kind of its items.
    pub fn signal(&self) -> Signal {
        self.signal
    }

    /// The batch as a protobuf export request of its signal.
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

    /// The number of items.
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Each item's IDs, in order. They are zeros for a data point, and for a log record that has none.
    pub fn ids(&self) -> impl Iterator<Item = (TraceId, SpanId)> + '_ {
        self.items.iter().map(|span| (span.trace_id, span.span_id))
    }

    /// Each span's bytes, in order.
    pub fn parts(&self) -> impl Iterator<Item = SpanParts<'_>> {
        self.items.iter().map(|span| SpanParts {
            trace_id: span.trace_id,
            resource: self.envelopes.get(span.parents.resource),
            scope: self.envelopes.get(span.parents.scope),
            span: &self.bytes[span.range()],
        })
    }

    /// For each span in order, the [`Merged::input`](crate::Merged::input) that it came from.
    pub fn inputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.items.iter().map(|span| span.input as usize)
    }

    /// For each span in order, how many valid spans came before it in its [input](Self::inputs), or its request.
    #[doc(hidden)]
    pub fn positions(&self) -> impl Iterator<Item = u32> + '_ {
        self.items.iter().map(|span| span.position)
    }

    /// The name and IDs of the item at `index`, for messages.
    pub fn describe(&self, index: usize) -> Option<String> {
        let item = self.items.get(index)?;
        let metric = if self.signal == Signal::Metrics { self.envelopes.get(item.parents.metric) } else { &[] };
        Some(layout::describe(self.signal, &self.bytes[item.range()], metric))
    }

    /// A new batch of the items whose index `keep` accepts.
    pub fn filter(&self, mut keep: impl FnMut(usize) -> bool) -> Self {
        let mut items: Vec<Item> =
            (0..self.len()).filter(|&index| keep(index)).map(|index| self.items[index]).collect();
        let batch = Self::assemble(self.signal, &self.bytes, Arc::clone(&self.envelopes), &mut items);
        batch.with_forwarded(self.forwarded.clone())
    }

    /// The first and the second half of the items. The first half of some data points is the earlier one.
    pub fn halves(&self) -> [Self; 2] {
        let mut order = Vec::from_iter(0..self.len());
        if self.signal.is_ordered() {
            order.sort_by_cached_key(|&index| self.time_of_point(&self.items[index]));
        }
        let mut is_first = vec![false; self.len()];
        order[..self.len() / 2].iter().for_each(|&index| is_first[index] = true);
        [self.filter(|index| is_first[index]), self.filter(|index| !is_first[index])]
    }

    /// The inputs in which a resource's first data point is older than in the input before. Within one request,
    /// Prometheus would drop such points and say nothing.
    #[doc(hidden)]
    pub fn inputs_going_back(&self) -> Vec<usize> {
        let mut last_seen = foldhash::HashMap::default();
        let runs = self.items.chunk_by(|a, b| a.input == b.input && a.parents.resource == b.parents.resource);
        let mut inputs = Vec::new();
        for first in runs.map(|points| &points[0]) {
            let time = self.time_of_point(first);
            let (input, earlier) = last_seen.entry(first.parents.resource).or_insert((first.input, time));
            if std::mem::replace(input, first.input) != first.input && time < std::mem::replace(earlier, time) {
                inputs.push(first.input as usize);
            }
        }
        inputs.dedup();
        inputs
    }

    /// Points are parted by it, since Prometheus refuses a request with one that is older than its resource's newest.
    pub(crate) fn time_of_point(&self, point: &Item) -> u64 {
        wire::find_fixed64(&self.bytes[point.range()], TIME_FIELD)
    }

    /// Data points keep their order. Other items are grouped, so that each resource and scope stands once.
    pub(crate) fn assemble(signal: Signal, source: &[u8], envelopes: Arc<Envelopes>, items: &mut [Item]) -> Self {
        if !signal.is_ordered() {
            items.sort_by_key(Item::group);
        }
        let mut bytes = Vec::with_capacity(envelopes.request_size(items));
        let mut starts = Vec::with_capacity(items.len());
        envelopes.write(source, items, &mut bytes, |start| starts.push(start as u32));
        let items = items.iter().zip(starts).map(|(item, start)| Item { start, ..*item }).collect();
        Self { signal, bytes: bytes.into(), envelopes, items, forwarded: Forwarded::default() }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Batch").field(self.signal.items(), &self.len()).field("bytes", &self.bytes.len()).finish()
    }
}
