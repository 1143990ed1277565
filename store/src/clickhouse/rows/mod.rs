//! Spans and log records as RowBinary, straight from their protobuf. The values are those of the Collector's exporter.

mod attributes;
pub mod binary;
mod logs;
mod spans;
mod text;

use spanferry_schema::edit::{Field, fields};
use spanferry_schema::{Signal, SpanParts};

use self::attributes::Attributes;
use self::binary::put_string;
pub use self::logs::LogColumns;

/// Keeps its buffers from row to row, and the cells of a resource and a scope for as long as they stay the same.
pub struct RowWriter<'a> {
    signal: Signal,
    log_columns: LogColumns,
    resource: Resource<'a>,
    scope: Scope<'a>,
    attributes: Attributes<'a>,
    events: Vec<&'a [u8]>,
    links: Vec<&'a [u8]>,
}

#[derive(Default)]
struct Resource<'a> {
    source: Option<&'a [u8]>,
    service: Vec<u8>,
    schema_url: &'a [u8],
    attributes: Vec<u8>,
}

#[derive(Default)]
struct Scope<'a> {
    source: Option<&'a [u8]>,
    name: &'a [u8],
    version: &'a [u8],
    schema_url: &'a [u8],
    attributes: Vec<u8>,
}

impl<'a> RowWriter<'a> {
    pub fn new(signal: Signal, log_columns: LogColumns) -> Self {
        Self {
            signal,
            log_columns,
            resource: Resource::default(),
            scope: Scope::default(),
            attributes: Attributes::default(),
            events: Vec::new(),
            links: Vec::new(),
        }
    }

    pub fn write(&mut self, out: &mut Vec<u8>, item: &SpanParts<'a>) {
        let is_same = |known: Option<&[u8]>, next: &[u8]| known.is_some_and(|known| std::ptr::eq(known, next));
        if !is_same(self.resource.source, item.resource) {
            self.read_resource(item.resource);
        }
        if !is_same(self.scope.source, item.scope) {
            self.read_scope(item.scope);
        }
        match self.signal {
            Signal::Logs => self.write_log(out, item.span),
            _ => self.write_span(out, item.span),
        }
    }

    fn read_resource(&mut self, envelope: &'a [u8]) {
        let resource = &mut self.resource;
        resource.source = Some(envelope);
        resource.schema_url = last(envelope, 3);
        all(envelope, 1).flat_map(|message| all(message, 1)).for_each(|pair| self.attributes.add(pair));
        resource.service.clear();
        match self.attributes.get(b"service.name") {
            Some(value) => text::put(&mut resource.service, value),
            None => put_string(&mut resource.service, b""),
        }
        resource.attributes.clear();
        self.attributes.drain_into(&mut resource.attributes);
    }

    fn read_scope(&mut self, envelope: &'a [u8]) {
        let mut attributes = std::mem::take(&mut self.scope.attributes);
        self.scope = Scope { source: Some(envelope), schema_url: last(envelope, 3), ..Scope::default() };
        for field in all(envelope, 1).flat_map(fields) {
            match field.number {
                1 => self.scope.name = field.value,
                2 => self.scope.version = field.value,
                3 => self.attributes.add(field.value),
                _ => {}
            }
        }
        attributes.clear();
        self.attributes.drain_into(&mut attributes);
        self.scope.attributes = attributes;
    }
}

/// An item's `Timestamp`.
pub fn time(signal: Signal, item: &[u8]) -> u64 {
    match signal {
        Signal::Logs => logs::time(fixed64(last(item, 1)), fixed64(last(item, 11))),
        _ => fixed64(last(item, 7)),
    }
}

/// Each value of a field.
fn all(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    fields(message).filter(move |field| field.number == number).map(|field| field.value)
}

/// The value that counts of a field that is not repeated.
fn last(message: &[u8], number: u32) -> &[u8] {
    all(message, number).last().unwrap_or_default()
}

fn fixed64(value: &[u8]) -> u64 {
    value.try_into().map_or(0, u64::from_le_bytes)
}

/// Protobuf cuts an enumeration's number to 32 bits.
fn enumeration(field: Field<'_>) -> u32 {
    field.varint().unwrap_or(0) as u32
}
