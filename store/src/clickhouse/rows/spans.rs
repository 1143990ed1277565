//! A row of `otel_traces`.

use spanferry_schema::edit::fields;

use super::binary::{put_id, put_length, put_string, put_u64};
use super::{Attributes, RowWriter, all, enumeration, fixed64, last};

const KINDS: [&str; 6] = ["Unspecified", "Internal", "Server", "Client", "Producer", "Consumer"];
const STATUSES: [&str; 3] = ["Unset", "Ok", "Error"];

#[derive(Default)]
struct Span<'a> {
    trace_id: &'a [u8],
    span_id: &'a [u8],
    trace_state: &'a [u8],
    parent_id: &'a [u8],
    name: &'a [u8],
    kind: u32,
    start: u64,
    end: u64,
    status: u32,
    status_message: &'a [u8],
}

impl<'a> RowWriter<'a> {
    pub(super) fn write_span(&mut self, out: &mut Vec<u8>, message: &'a [u8]) {
        let span = self.read_span(message);
        put_u64(out, span.start);
        put_id(out, span.trace_id);
        put_id(out, span.span_id);
        put_id(out, span.parent_id);
        put_string(out, span.trace_state);
        put_string(out, span.name);
        put_name(out, &KINDS, span.kind);
        out.extend_from_slice(&self.resource.service);
        out.extend_from_slice(&self.resource.attributes);
        put_string(out, self.scope.name);
        put_string(out, self.scope.version);
        self.attributes.drain_into(out);
        // An end before the start wraps around, and can still be told from the sum.
        put_u64(out, span.end.wrapping_sub(span.start));
        put_name(out, &STATUSES, span.status);
        put_string(out, span.status_message);

        let attributes = &mut self.attributes;
        put_array(out, &self.events, |out, event| put_u64(out, fixed64(last(event, 1))));
        put_array(out, &self.events, |out, event| put_string(out, last(event, 2)));
        put_array(out, &self.events, |out, event| put_attributes(out, attributes, event, 3));
        put_array(out, &self.links, |out, link| put_id(out, last(link, 1)));
        put_array(out, &self.links, |out, link| put_id(out, last(link, 2)));
        put_array(out, &self.links, |out, link| put_string(out, last(link, 3)));
        put_array(out, &self.links, |out, link| put_attributes(out, attributes, link, 4));
    }

    /// Leaves its attributes, events and links in the writer.
    fn read_span(&mut self, message: &'a [u8]) -> Span<'a> {
        let mut span = Span::default();
        self.events.clear();
        self.links.clear();
        for field in fields(message) {
            match field.number {
                1 => span.trace_id = field.value,
                2 => span.span_id = field.value,
                3 => span.trace_state = field.value,
                4 => span.parent_id = field.value,
                5 => span.name = field.value,
                6 => span.kind = enumeration(field),
                7 => span.start = fixed64(field.value),
                8 => span.end = fixed64(field.value),
                9 => self.attributes.add(field.value),
                11 => self.events.push(field.value),
                13 => self.links.push(field.value),
                15 => fields(field.value).for_each(|field| match field.number {
                    2 => span.status_message = field.value,
                    3 => span.status = enumeration(field),
                    _ => {}
                }),
                _ => {}
            }
        }
        span
    }
}

/// A number without a name is empty.
fn put_name(out: &mut Vec<u8>, names: &[&str], number: u32) {
    put_string(out, names.get(number as usize).copied().unwrap_or_default().as_bytes());
}

fn put_array<'a>(out: &mut Vec<u8>, messages: &[&'a [u8]], mut put: impl FnMut(&mut Vec<u8>, &'a [u8])) {
    put_length(out, messages.len());
    messages.iter().for_each(|message| put(out, message));
}

fn put_attributes<'a>(out: &mut Vec<u8>, attributes: &mut Attributes<'a>, message: &'a [u8], number: u32) {
    all(message, number).for_each(|pair| attributes.add(pair));
    attributes.drain_into(out);
}
