//! Where the items of a request lie, and what encloses each.

mod describe;
mod scanner;

use std::collections::BTreeSet;
use std::ops::Range;

pub use self::describe::describe;
pub use self::scanner::{Scanned, Scanner};
use crate::descriptor::metrics::POINTS_FIELD;
use crate::wire::{self, delimited_size};
use crate::{SpanId, TraceId};

const RESOURCES_FIELD: u32 = 1;
/// That of a resource's scopes, and of a scope's spans, log records or metrics.
const CHILD_FIELD: u32 = 2;

/// A span, a log record or a data point.
#[derive(Debug, Clone, Copy)]
pub struct Item {
    pub trace_id: TraceId,
    pub span_id: SpanId,
    pub parents: Parents,
    /// Which of a merger's inputs it came from.
    pub input: u32,
    /// How many valid items came before it in that input.
    pub position: u32,
    pub start: u32,
    pub length: u32,
}

/// What encloses an item, as indexes into [`Envelopes`].
#[derive(Debug, Clone, Copy, Default)]
pub struct Parents {
    pub request: u32,
    pub resource: u32,
    pub scope: u32,
    /// The next two mean something only for a data point.
    pub metric: u32,
    pub data: u32,
    /// The metric's field that holds the data, or 0 for an item that is no data point.
    pub data_field: u8,
}

impl Item {
    pub fn range(&self) -> Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }

    /// The order in which [`Envelopes::write`] writes each resource and scope once.
    pub fn group(&self) -> (u32, u32) {
        (self.parents.resource, self.parents.scope)
    }

    fn is_point(&self) -> bool {
        self.parents.data_field != 0
    }
}

/// An envelope is all fields of a message that encloses items but its children, unknown ones included.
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

    /// The fields of the requests that these items came in.
    fn request_fields(&self, items: &[Item]) -> impl Iterator<Item = &[u8]> {
        let requests =
            self.has_request_fields.then(|| BTreeSet::from_iter(items.iter().map(|item| item.parents.request)));
        requests.into_iter().flatten().map(|request| self.get(request))
    }

    fn data_size(&self, points: &[Item]) -> usize {
        self.get(points[0].parents.data).len() + items_size(points)
    }

    fn metric_size(&self, points: &[Item]) -> usize {
        self.get(points[0].parents.metric).len() + delimited_size(self.data_size(points))
    }

    fn scope_size(&self, items: &[Item]) -> usize {
        let children = match items[0].is_point() {
            true => by_metric(items).map(|points| delimited_size(self.metric_size(points))).sum(),
            false => items_size(items),
        };
        self.get(items[0].parents.scope).len() + children
    }

    fn resource_size(&self, items: &[Item]) -> usize {
        self.get(items[0].parents.resource).len()
            + by_scope(items).map(|scope| delimited_size(self.scope_size(scope))).sum::<usize>()
    }

    /// The size of what [`Envelopes::write`] writes.
    pub fn request_size(&self, items: &[Item]) -> usize {
        self.request_fields(items).map(<[u8]>::len).sum::<usize>()
            + by_resource(items).map(|items| delimited_size(self.resource_size(items))).sum::<usize>()
    }

    /// Writes a request of `items` in their order, and reports where each one's bytes now start.
    pub fn write(&self, source: &[u8], items: &[Item], out: &mut Vec<u8>, mut placed: impl FnMut(usize)) {
        let mut write_items = |out: &mut Vec<u8>, number, items: &[Item]| {
            for item in items {
                wire::put_prefix(out, number, item.length as usize);
                placed(out.len());
                out.extend_from_slice(&source[item.range()]);
            }
        };
        for resource in by_resource(items) {
            self.open(out, RESOURCES_FIELD, self.resource_size(resource), resource[0].parents.resource);
            for scope in by_scope(resource) {
                self.open(out, CHILD_FIELD, self.scope_size(scope), scope[0].parents.scope);
                if !scope[0].is_point() {
                    write_items(out, CHILD_FIELD, scope);
                    continue;
                }
                for points in by_metric(scope) {
                    let Parents { metric, data, data_field, .. } = points[0].parents;
                    self.open(out, CHILD_FIELD, self.metric_size(points), metric);
                    self.open(out, data_field.into(), self.data_size(points), data);
                    write_items(out, POINTS_FIELD, points);
                }
            }
        }
        self.request_fields(items).for_each(|fields| out.extend_from_slice(fields));
    }

    /// Writes a message of `size` bytes up to its children.
    #[inline]
    fn open(&self, out: &mut Vec<u8>, number: u32, size: usize, envelope: u32) {
        wire::put_prefix(out, number, size);
        out.extend_from_slice(self.get(envelope));
    }
}

fn items_size(items: &[Item]) -> usize {
    items.iter().map(|item| delimited_size(item.length as usize)).sum()
}

/// Data points of two inputs stay apart, since Prometheus makes a `target_info` sample of each time that a resource stands.
fn by_resource(items: &[Item]) -> impl Iterator<Item = &[Item]> {
    items.chunk_by(|a, b| a.parents.resource == b.parents.resource && (a.input == b.input || !a.is_point()))
}

fn by_scope(items: &[Item]) -> impl Iterator<Item = &[Item]> {
    items.chunk_by(|a, b| a.parents.scope == b.parents.scope)
}

fn by_metric(points: &[Item]) -> impl Iterator<Item = &[Item]> {
    let metric = |point: &Item| (point.parents.metric, point.parents.data, point.parents.data_field);
    points.chunk_by(move |a, b| metric(a) == metric(b))
}
