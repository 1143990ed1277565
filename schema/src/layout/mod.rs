//! Where the spans of a request lie, and which resource and scope each belongs to.

mod scanner;

use std::collections::BTreeSet;
use std::ops::Range;

pub use self::scanner::{Scanned, Scanner};
use crate::wire::{self, Reader, delimited_size};
use crate::{SpanId, TraceId};

const RESOURCE_SPANS_FIELD: u32 = 1;
/// Both `ResourceSpans.scope_spans` and `ScopeSpans.spans`.
const CHILD_FIELD: u32 = 2;

#[derive(Debug, Clone, Copy)]
pub struct Item {
    pub trace_id: TraceId,
    pub span_id: SpanId,
    /// Indexes into [`Envelopes`].
    pub request: u32,
    pub resource: u32,
    pub scope: u32,
    /// Which of a merger's inputs it came from.
    pub input: u32,
    /// How many valid spans came before it in that input.
    pub position: u32,
    pub start: u32,
    pub length: u32,
}

impl Item {
    pub fn range(&self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }

    /// The order in which [`Envelopes::write`] needs spans.
    pub fn group(&self) -> (u32, u32) {
        (self.resource, self.scope)
    }
}

/// An envelope is all fields of a request, `ResourceSpans` or `ScopeSpans` but its children, unknown ones included.
#[derive(Debug, Default)]
pub struct Envelopes {
    bytes: Vec<u8>,
    ranges: Vec<Range<usize>>,
    /// Whether any request had fields of its own, which today can only be unknown ones.
    has_request_fields: bool,
}

impl Envelopes {
    pub fn get(&self, index: u32) -> &[u8] {
        &self.bytes[self.ranges[index as usize].clone()]
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    /// The fields of the requests that these spans came in.
    fn request_fields(&self, spans: &[Item]) -> impl Iterator<Item = &[u8]> {
        let requests = self.has_request_fields.then(|| spans.iter().map(|span| span.request).collect::<BTreeSet<_>>());
        requests.into_iter().flatten().map(|request| self.get(request))
    }

    fn scope_size(&self, spans: &[Item]) -> usize {
        self.get(spans[0].scope).len() + spans.iter().map(|span| delimited_size(span.length as usize)).sum::<usize>()
    }

    fn resource_size(&self, spans: &[Item]) -> usize {
        self.get(spans[0].resource).len()
            + by_scope(spans).map(|scope| delimited_size(self.scope_size(scope))).sum::<usize>()
    }

    /// The size of what [`Envelopes::write`] writes.
    pub fn request_size(&self, spans: &[Item]) -> usize {
        self.request_fields(spans).map(<[u8]>::len).sum::<usize>()
            + by_resource(spans).map(|spans| delimited_size(self.resource_size(spans))).sum::<usize>()
    }

    /// Writes a request of `spans`, which are sorted by group, and reports where each one's bytes now start.
    pub fn write(&self, source: &[u8], spans: &[Item], out: &mut Vec<u8>, mut placed: impl FnMut(usize)) {
        for resource in by_resource(spans) {
            wire::put_prefix(out, RESOURCE_SPANS_FIELD, self.resource_size(resource));
            out.extend_from_slice(self.get(resource[0].resource));
            for scope in by_scope(resource) {
                wire::put_prefix(out, CHILD_FIELD, self.scope_size(scope));
                out.extend_from_slice(self.get(scope[0].scope));
                for span in scope {
                    wire::put_prefix(out, CHILD_FIELD, span.length as usize);
                    placed(out.len());
                    out.extend_from_slice(&source[span.range()]);
                }
            }
        }
        self.request_fields(spans).for_each(|fields| out.extend_from_slice(fields));
    }
}

fn by_resource(spans: &[Item]) -> impl Iterator<Item = &[Item]> {
    spans.chunk_by(|a, b| a.resource == b.resource)
}

fn by_scope(spans: &[Item]) -> impl Iterator<Item = &[Item]> {
    spans.chunk_by(|a, b| a.scope == b.scope)
}

/// Names a span in a message, as far as it can be read.
pub fn describe(span: &[u8]) -> String {
    const SHOWN_BYTES: usize = 100;
    let (mut trace_id, mut span_id, mut name): (&[u8], &[u8], &[u8]) = (&[], &[], &[]);
    let mut reader = Reader::new(span, 0);
    while let Ok(Some(field)) = reader.field() {
        let value = &field.value[..field.value.len().min(SHOWN_BYTES)];
        match field.number {
            1 => trace_id = value,
            2 => span_id = value,
            5 => name = value,
            _ => {}
        }
    }
    format!("span {:?} (trace {}, span {})", String::from_utf8_lossy(name), hex::encode(trace_id), hex::encode(span_id))
}
