//! Generated requests, and ways to write the same request differently.

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::*;
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::{Event, Link};
use opentelemetry_proto::tonic::trace::v1::*;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use prost::encoding::{self, DecodeContext, WireType};
use spanferry_schema::Signal;

pub fn config() -> ProptestConfig {
    ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() }
}

pub fn text() -> impl Strategy<Value = String> {
    let ascii = |lengths| vec(0u8..128, lengths).prop_map(|bytes| String::from_utf8(bytes).unwrap());
    prop_oneof![6 => ascii(0..12), 1 => ascii(110..140), 2 => vec(any::<char>(), 0..6).prop_map(String::from_iter)]
}

pub fn value() -> impl Strategy<Value = AnyValue> {
    let leaf = prop_oneof![
        4 => text().prop_map(Value::StringValue),
        1 => any::<bool>().prop_map(Value::BoolValue),
        2 => (any::<i64>(), 0..64).prop_map(|(number, shift)| Value::IntValue(number >> shift)),
        1 => any::<f64>().prop_map(Value::DoubleValue),
        1 => vec(any::<u8>(), 0..9).prop_map(Value::BytesValue),
    ];
    let nested = leaf.prop_recursive(3, 8, 3, |inner| {
        let inner = inner.prop_map(|value| AnyValue { value: Some(value) });
        prop_oneof![
            vec(inner.clone(), 1..3).prop_map(|values| Value::ArrayValue(ArrayValue { values })),
            vec((text(), inner).prop_map(attribute), 1..3)
                .prop_map(|values| Value::KvlistValue(KeyValueList { values })),
        ]
    });
    nested.prop_map(|value| AnyValue { value: Some(value) })
}

pub fn attribute((key, value): (String, AnyValue)) -> KeyValue {
    KeyValue { key, value: Some(value), ..Default::default() }
}

pub fn attributes() -> BoxedStrategy<Vec<KeyValue>> {
    vec((text(), value()).prop_map(attribute), 0..5).boxed()
}

fn span() -> impl Strategy<Value = Span> {
    let event = (any::<u64>(), text(), attributes(), any::<u32>()).prop_map(|(time, name, attributes, dropped)| {
        Event { time_unix_nano: time, name, attributes, dropped_attributes_count: dropped }
    });
    let link = (any::<([u8; 16], [u8; 8], u32)>(), text(), attributes()).prop_map(
        |((trace, span, flags), state, attributes)| Link {
            trace_id: trace.into(),
            span_id: span.into(),
            trace_state: state,
            attributes,
            dropped_attributes_count: 1,
            flags,
        },
    );
    let status = (text(), 0..3).prop_map(|(message, code)| Status { message, code });
    let ids = (1u8..5, 1..=u64::MAX, option::of(any::<[u8; 8]>()));
    let numbers = (0..6, any::<[u64; 2]>(), any::<[u32; 4]>());
    (ids, numbers, (text(), text()), attributes(), vec(event, 0..2), vec(link, 0..2), option::of(status)).prop_map(
        |((trace, id, parent), (kind, times, counts), (name, trace_state), attributes, events, links, status)| Span {
            trace_id: vec![trace * 51; 16],
            span_id: id.to_be_bytes().into(),
            parent_span_id: parent.map(Vec::from).unwrap_or_default(),
            start_time_unix_nano: times[0],
            end_time_unix_nano: times[1],
            flags: counts[0],
            dropped_attributes_count: counts[1],
            dropped_events_count: counts[2],
            dropped_links_count: counts[3],
            kind,
            name,
            trace_state,
            attributes,
            events,
            links,
            status,
        },
    )
}

pub fn request() -> impl Strategy<Value = Request> {
    let url = || prop_oneof![Just(String::new()), Just("https://example.com/1".to_owned())];
    let scope = (text(), text(), attributes()).prop_map(|(name, version, attributes)| InstrumentationScope {
        name,
        version,
        attributes,
        dropped_attributes_count: 2,
    });
    let scope_spans = (option::of(scope), vec(span(), 0..4), url()).prop_map(|(scope, spans, schema_url)| ScopeSpans {
        scope,
        spans,
        schema_url,
    });
    let entity = (text(), vec(text(), 1..3)).prop_map(|(name, keys)| EntityRef {
        schema_url: name.clone(),
        r#type: name,
        id_keys: keys.clone(),
        description_keys: keys,
    });
    let resource = (attributes(), vec(entity, 0..2)).prop_map(|(attributes, entity_refs)| Resource {
        attributes,
        entity_refs,
        dropped_attributes_count: 3,
    });
    let resource_spans = (option::of(resource), vec(scope_spans, 0..3), url())
        .prop_map(|(resource, scope_spans, schema_url)| ResourceSpans { resource, scope_spans, schema_url });
    vec(resource_spans, 0..4).prop_map(|resource_spans| Request { resource_spans })
}

pub fn request_of(spans: Vec<Span>) -> Request {
    let scope_spans = vec![ScopeSpans { spans, ..Default::default() }];
    Request { resource_spans: vec![ResourceSpans { scope_spans, ..Default::default() }] }
}

pub fn plain_span(id: u8) -> Span {
    Span { trace_id: vec![1; 16], span_id: vec![id; 8], name: format!("span {id}"), ..Default::default() }
}

/// Every span with its own copy of its resource and scope, as `prost` reads and writes them, sorted.
pub fn flatten<B: AsRef<[u8]>>(requests: impl IntoIterator<Item = B>) -> Vec<Vec<u8>> {
    let mut flat = Vec::new();
    for resource in requests.into_iter().flat_map(|bytes| Request::decode(bytes.as_ref()).unwrap().resource_spans) {
        for scope in &resource.scope_spans {
            for span in &scope.spans {
                let scope_spans = vec![ScopeSpans { spans: vec![span.clone()], ..scope.clone() }];
                flat.push(ResourceSpans { scope_spans, ..resource.clone() }.encode_to_vec());
            }
        }
    }
    flat.sort();
    flat
}

pub fn delimited(number: u32, value: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    encoding::bytes::encode(number, &value.to_vec(), &mut out);
    out
}

/// A message's fields as (number, bytes): the content if delimited, or else the whole field.
pub fn fields(mut message: &[u8]) -> Vec<(u32, WireType, Vec<u8>)> {
    let mut fields = Vec::new();
    while !message.is_empty() {
        let start = message;
        let (number, wire_type) = encoding::decode_key(&mut message).unwrap();
        let mut value = Vec::new();
        if wire_type == WireType::LengthDelimited {
            encoding::bytes::merge(wire_type, &mut value, &mut message, DecodeContext::default()).unwrap();
        } else {
            encoding::skip_field(wire_type, number, &mut message, DecodeContext::default()).unwrap();
            value = start[..start.len() - message.len()].to_vec();
        }
        fields.push((number, wire_type, value));
    }
    fields
}

/// Unknown fields of each wire type, the last a group, which tell the four levels of a request apart.
pub fn unknown_fields(level: u8) -> Vec<u8> {
    let scalars = [0xa0, 0x06, level, 0xa9, 0x06, 1, 2, 3, 4, 5, 6, 7, 8, 0xb5, 0x06, 1, 2, 3, 4];
    [&scalars[..], &delimited(103, &[0xff, level]), &[0xc3, 0x06, 0x08, 0x01, 0xc4, 0x06]].concat()
}

/// Whether this field of a message at `level` is an item, or has items in it.
fn holds_items(signal: Signal, level: u8, number: u32) -> bool {
    let is_in_metric = matches!((level, number), (3, 5 | 7 | 9 | 10 | 11) | (4, 1));
    matches!((level, number), (0, 1) | (1 | 2, 2)) || (signal == Signal::Metrics && is_in_metric)
}

/// Reorders the fields of the request, its resources, scopes and spans, and adds unknown ones to each.
pub fn scramble(message: &[u8], level: u8, seed: u32) -> Vec<u8> {
    scramble_as(Signal::Traces, message, level, seed)
}

pub fn scramble_as(signal: Signal, message: &[u8], level: u8, seed: u32) -> Vec<u8> {
    let mut fields = fields(message);
    fields.sort_by_key(|(number, ..)| (number ^ seed).wrapping_mul(0x9e37_79b9));
    let mut out = Vec::new();
    for (number, wire_type, value) in fields {
        out.extend(match wire_type {
            _ if holds_items(signal, level, number) => delimited(number, &scramble_as(signal, &value, level + 1, seed)),
            WireType::LengthDelimited => delimited(number, &value),
            _ => value,
        });
    }
    if out.is_empty() && level == 0 {
        return out;
    }
    if seed.is_multiple_of(2) { [unknown_fields(level), out] } else { [out, unknown_fields(level)] }.concat()
}

/// Of a request that was scrambled.
pub fn assert_unknown_fields_kept(signal: Signal, message: &[u8], level: u8) {
    let (unknown, known): (Vec<_>, Vec<_>) = fields(message).into_iter().partition(|(number, ..)| *number >= 100);
    assert_eq!(unknown, fields(&unknown_fields(level)), "at level {level}");
    for (number, _, value) in known {
        if holds_items(signal, level, number) {
            assert_unknown_fields_kept(signal, &value, level + 1);
        }
    }
}
