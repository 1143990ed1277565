//! Reads the few fields by which spans are counted, straight from their bytes.

use crate::tags::SERVICE_NAME;
use crate::wire::{Field, Reader};
use crate::{Batch, Signal};

const UNKNOWN_SERVICE: &str = "unknown_service";

/// Who did what, with which result, and how long it took.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpanOutline<'a> {
    /// The resource's `service.name`, or `unknown_service` if that is missing, empty or no string.
    pub service: &'a str,
    /// The span's name.
    pub name: &'a str,
    /// Its kind, as OTLP numbers it. A sender may use any number.
    pub kind: i32,
    /// Its status code, likewise.
    pub status: i32,
    /// Its duration, which is 0 if it ends before it starts.
    pub nanoseconds: u64,
}

impl Batch {
    /// The outline of each span, in order. Other signals have none.
    pub fn outlines(&self) -> impl Iterator<Item = SpanOutline<'_>> {
        let spans = if self.signal == Signal::Traces { &self.items[..] } else { &[] };
        spans.chunk_by(|a, b| a.parents.resource == b.parents.resource).flat_map(move |spans| {
            let service = service(self.envelopes.get(spans[0].parents.resource)).unwrap_or(UNKNOWN_SERVICE);
            spans.iter().map(move |span| outline(service, &self.bytes[span.range()]))
        })
    }
}

/// As in any protobuf reader, the last value of a field counts, and the parts of a repeated message are merged.
fn outline<'a>(service: &'a str, span: &'a [u8]) -> SpanOutline<'a> {
    let mut outline = SpanOutline { service, ..SpanOutline::default() };
    let mut start = 0;
    let mut end = 0;
    for Field { number, value, .. } in fields(span) {
        match number {
            5 => outline.name = str::from_utf8(value).unwrap_or_default(),
            6 => outline.kind = enum_number(value),
            7 => start = value.try_into().map_or(0, u64::from_le_bytes),
            8 => end = value.try_into().map_or(0, u64::from_le_bytes),
            15 => outline.status = values(value, 3).last().map_or(outline.status, enum_number),
            _ => {}
        }
    }
    outline.nanoseconds = end.saturating_sub(start);
    outline
}

fn service(resource_spans: &[u8]) -> Option<&str> {
    let mut attributes = values(resource_spans, 1).flat_map(|resource| values(resource, 1));
    let attribute = attributes.find(|attribute| values(attribute, 1).last() == Some(SERVICE_NAME.as_bytes()))?;
    // The fields of an `AnyValue` replace each other, and the first is its string.
    let choices = values(attribute, 2).flat_map(fields).filter(|field| field.number <= 8);
    let text = choices.last().filter(|field| field.number == 1)?;
    str::from_utf8(text.value).ok().filter(|name| !name.is_empty())
}

fn fields(message: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let mut reader = Reader::new(message, 0);
    std::iter::from_fn(move || reader.field().ok()?)
}

fn values(message: &[u8], number: u32) -> impl Iterator<Item = &[u8]> {
    fields(message).filter(move |field| field.number == number).map(|field| field.value)
}

fn enum_number(varint: &[u8]) -> i32 {
    Reader::new(varint, 0).varint().unwrap_or_default() as i32
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use crate::otlp::collector::trace::v1::ExportTraceServiceRequest;
    use crate::otlp::common::v1::any_value::Value;
    use crate::otlp::common::v1::{AnyValue, KeyValue};
    use crate::otlp::resource::v1::Resource;
    use crate::otlp::trace::v1::{ResourceSpans, Span, Status};
    use crate::{Batch, SpanParts, tags};

    fn span() -> impl Strategy<Value = Span> {
        let time = || prop_oneof![Just(0), any::<u64>()];
        let status = proptest::option::of((-1..4).prop_map(|code| Status { code, message: "why".into() }));
        (".{0,3}", -1..7, time(), time(), status).prop_map(|(name, kind, start, end, status)| Span {
            trace_id: vec![1; 16],
            span_id: vec![2; 8],
            name,
            kind,
            start_time_unix_nano: start,
            end_time_unix_nano: end,
            status,
            ..Span::default()
        })
    }

    fn resource() -> impl Strategy<Value = ResourceSpans> {
        let value = prop_oneof![".{0,2}".prop_map(Value::StringValue), Just(Value::BytesValue(b"raw".into()))];
        let attribute = ("service\\.name|host", proptest::option::of(value)).prop_map(|(key, value)| KeyValue {
            key,
            value: Some(AnyValue { value }),
            ..KeyValue::default()
        });
        vec(attribute, 0..3).prop_map(|attributes| ResourceSpans {
            resource: Some(Resource { attributes, ..Resource::default() }),
            ..ResourceSpans::default()
        })
    }

    /// One message in several parts, whose fields repeat.
    fn joined(parts: &[impl Message]) -> Vec<u8> {
        parts.iter().flat_map(Message::encode_to_vec).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn an_outline_is_what_prost_reads(spans in vec((vec(resource(), 0..3), vec(span(), 1..4)), 1..5)) {
            let request = |(resource, span): &(Vec<_>, Vec<_>)| SpanParts::request(&joined(resource), &[], &joined(span));
            let bytes = Vec::from_iter(spans.iter().flat_map(request));
            let decoded = ExportTraceServiceRequest::decode(&*bytes).unwrap();
            let batch = Batch::parse(bytes).unwrap().batch;
            prop_assert_eq!(batch.outlines().count(), spans.len());
            for (outline, expected) in batch.outlines().zip(decoded.resource_spans) {
                let attributes = expected.resource.unwrap_or_default().attributes;
                let span = &expected.scope_spans[0].spans[0];
                prop_assert_eq!(outline.service, tags::service(&attributes));
                prop_assert_eq!(outline.name, &span.name);
                prop_assert_eq!(outline.kind, span.kind);
                prop_assert_eq!(outline.status, span.status.as_ref().map_or(0, |status| status.code));
                prop_assert_eq!(outline.nanoseconds, span.end_time_unix_nano.saturating_sub(span.start_time_unix_nano));
            }
        }
    }
}
