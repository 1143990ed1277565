use std::collections::HashSet;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, any_value::Value};
use opentelemetry_proto::tonic::trace::v1::Span;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use prost::Message;
use spanferry_schema::{DecodeError, Merger, Signal, SpanBatch, TraceId};

use crate::model::*;

fn parse(bytes: &[u8]) -> SpanBatch {
    let parsed = SpanBatch::parse(bytes.to_vec()).unwrap();
    assert_eq!(parsed.refused, None);
    parsed.batch
}

fn split(batch: &SpanBatch, max_bytes: usize) -> Vec<(TraceId, Vec<u8>)> {
    let mut records = batch.records(max_bytes);
    std::iter::from_fn(|| records.next_record().map(|record| (record.trace_id, record.value.to_vec()))).collect()
}

fn merge<'a>(records: impl IntoIterator<Item = &'a Vec<u8>>) -> SpanBatch {
    let mut merger = Merger::default();
    records.into_iter().for_each(|record| assert_eq!(merger.push(record).unwrap().refused, None));
    merger.finish()
}

fn spans_of(bytes: &[u8]) -> Vec<Span> {
    let request = Request::decode(bytes).unwrap();
    request.resource_spans.into_iter().flat_map(|r| r.scope_spans).flat_map(|s| s.spans).collect()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn split_and_merge_keep_every_span_in_any_field_order(request in request(), seed: u32, max in 1usize..4000) {
        let original = request.encode_to_vec();
        let batch = parse(&scramble(&original, 0, seed));
        let records = split(&batch, max);
        prop_assert_eq!(flatten(records.iter().map(|(_, value)| value)), flatten([&original]));
        prop_assert_eq!(batch.records(max).total_bytes(), records.iter().map(|(_, value)| value.len()).sum::<usize>());
        for (trace_id, value) in &records {
            let spans = spans_of(value);
            prop_assert!(value.len() <= max || spans.len() == 1);
            prop_assert!(spans.iter().all(|span| hex::encode(&span.trace_id).as_bytes() == trace_id.key()));
            prop_assert_eq!(TraceId::from_key(&trace_id.key()), Some(*trace_id));
            assert_unknown_fields_kept(Signal::Traces, value, 0);
        }
        let merged = merge(records.iter().map(|(_, value)| value));
        prop_assert_eq!(flatten([merged.otlp()]), flatten([&original]));
        if !merged.is_empty() {
            assert_unknown_fields_kept(Signal::Traces, merged.otlp(), 0);
        }
    }

    #[test]
    fn a_trace_is_one_record_and_equal_resources_merge(request in request()) {
        let original = request.encode_to_vec();
        let records = split(&parse(&original), usize::MAX);
        let traces: HashSet<_> = spans_of(&original).into_iter().map(|span| span.trace_id).collect();
        prop_assert_eq!(records.len(), traces.len());

        let merged = merge(records.iter().map(|(_, value)| value));
        let mut resources = HashSet::new();
        for mut resource in Request::decode(merged.otlp().clone()).unwrap().resource_spans {
            let mut scopes = HashSet::new();
            for mut scope in std::mem::take(&mut resource.scope_spans) {
                scope.spans.clear();
                prop_assert!(scopes.insert(scope.encode_to_vec()));
            }
            prop_assert!(resources.insert(resource.encode_to_vec()));
        }
        for ((trace_id, _), input) in merged.ids().zip(merged.inputs()) {
            prop_assert_eq!(records[input].0, trace_id);
        }
        let [first, second] = merged.halves();
        prop_assert_eq!(flatten([first.otlp(), second.otlp()]), flatten([&original]));
    }

    #[test]
    fn fit_refuses_exactly_the_spans_that_no_record_can_hold(request in request(), max in 1usize..1500) {
        let original = request.encode_to_vec();
        let (small, large): (Vec<_>, Vec<_>) =
            flatten([&original]).into_iter().partition(|alone| delimited(1, alone).len() <= max);
        let fitted = parse(&original).fit(max);
        prop_assert_eq!(flatten([fitted.batch.otlp()]), small);
        prop_assert_eq!(fitted.refused.map_or(0, |refused| refused.spans), large.len() as u64);
    }

    #[test]
    fn truncated_input_is_refused_exactly_when_prost_refuses_it(request in request(), cut: Index) {
        let bytes = request.encode_to_vec();
        let bytes = &bytes[..cut.index(bytes.len() + 1)];
        prop_assert_eq!(SpanBatch::parse(bytes.to_vec()).is_ok(), Request::decode(bytes).is_ok());
    }

    #[test]
    fn whatever_passes_after_damage_is_valid_for_prost(request in request(), flips in vec((any::<Index>(), 1u8..), 1..40)) {
        let original = request.encode_to_vec();
        prop_assume!(!original.is_empty());
        for (position, mask) in flips {
            let mut bytes = original.clone();
            bytes[position.index(original.len())] ^= mask;
            let mut merger = Merger::default();
            let pushed = merger.push(&bytes);
            let merged = merger.finish();
            prop_assert_eq!(spans_of(merged.otlp()).len(), pushed.as_ref().map_or(0, |pushed| pushed.spans));
            if Request::decode(&*bytes).is_ok() && pushed.is_ok_and(|pushed| pushed.refused.is_none()) {
                prop_assert_eq!(flatten([merged.otlp()]), flatten([&bytes]));
            }
        }
    }
}

#[test]
fn an_invalid_span_is_named_and_costs_no_other() {
    let cases = [
        (Span { trace_id: vec![0; 16], ..plain_span(2) }.encode_to_vec(), "`traceId` is missing or all zeros"),
        (Span { span_id: vec![], ..plain_span(2) }.encode_to_vec(), "`spanId` is missing or all zeros"),
        (
            Span { parent_span_id: vec![1; 3], ..plain_span(2) }.encode_to_vec(),
            "`parentSpanId` has 3 bytes instead of 8",
        ),
        ([plain_span(2).encode_to_vec(), vec![0x28, 1]].concat(), "`name` has the wrong protobuf wire type"),
    ];
    for (bad, cause) in cases {
        let spans = [plain_span(1).encode_to_vec(), bad, plain_span(3).encode_to_vec()].map(|span| delimited(2, &span));
        let parsed = SpanBatch::parse(delimited(1, &delimited(2, &spans.concat()))).unwrap();
        assert_eq!(spans_of(parsed.batch.otlp()), [plain_span(1), plain_span(3)]);
        let refused = parsed.refused.unwrap();
        assert!(refused.spans == 1 && refused.reason.contains(cause), "{refused:?}");
    }
}

#[test]
fn an_invalid_resource_costs_only_its_own_spans() {
    let url_as_a_number = vec![0x18, 1];
    let bad = [url_as_a_number, delimited(2, &delimited(2, &plain_span(2).encode_to_vec()))].concat();
    let parsed =
        SpanBatch::parse([delimited(1, &bad), request_of(vec![plain_span(1)]).encode_to_vec()].concat()).unwrap();
    assert_eq!(spans_of(parsed.batch.otlp()), [plain_span(1)]);
    assert!(parsed.refused.unwrap().reason.contains("invalid resource or scope"));
}

#[test]
fn nesting_passes_up_to_a_depth_that_prost_still_reads() {
    let mut value = AnyValue::default();
    for arrays in 0..60 {
        let span = Span { attributes: vec![attribute(("deep".into(), value.clone()))], ..plain_span(1) };
        let parsed = SpanBatch::parse(request_of(vec![span]).encode_to_vec()).unwrap();
        assert_eq!(spans_of(parsed.batch.otlp()).len(), usize::from(arrays <= 45));
        assert!(parsed.refused.is_none_or(|refused| refused.reason.contains("nested more than 96 deep")));
        value = AnyValue { value: Some(Value::ArrayValue(ArrayValue { values: vec![value] })) };
    }
    assert_eq!(SpanBatch::parse(vec![0x13; 1 << 20]).unwrap_err(), DecodeError::TooDeep);
}

#[test]
fn protobuf_of_another_kind_is_no_empty_success() {
    assert_eq!(SpanBatch::parse(delimited(7, b"other")).unwrap_err(), DecodeError::NotTraces);
    let zipkin_root_span = [delimited(1, &[0xab; 16]), delimited(3, &[0xcd; 8]), delimited(5, b"get")].concat();
    assert!(SpanBatch::parse(delimited(1, &zipkin_root_span)).is_err());
    assert!(parse(b"").is_empty());
}

#[test]
fn scopes_under_the_legacy_field_number_are_read_once() {
    let scope = delimited(2, &plain_span(1).encode_to_vec());
    for resource in [delimited(1000, &scope), [delimited(1000, &scope), delimited(2, &scope)].concat()] {
        let records = split(&parse(&delimited(1, &resource)), usize::MAX);
        assert_eq!(records[0].1, request_of(vec![plain_span(1)]).encode_to_vec());
    }
}

#[test]
fn responses_agree_with_prost() {
    use opentelemetry_proto::tonic::collector::trace::v1::{ExportTracePartialSuccess, ExportTraceServiceResponse};
    use spanferry_schema::{Refusal, response};

    let refusal = Refusal { spans: 300, reason: "too old".into() };
    let partial = |rejected_spans| ExportTraceServiceResponse {
        partial_success: Some(ExportTracePartialSuccess { rejected_spans, error_message: "too old".into() }),
    };
    assert_eq!(response::to_protobuf(Some(&refusal)), partial(300).encode_to_vec());
    assert_eq!(response::from_protobuf(&partial(300).encode_to_vec()), Ok(Some(refusal.clone())));
    assert_eq!(response::from_protobuf(&partial(0).encode_to_vec()), Ok(None));
    for json in [response::to_json(Some(&refusal)), serde_json::to_value(partial(300)).unwrap()] {
        assert_eq!(response::from_json(json.to_string().as_bytes()), Ok(Some(refusal.clone())));
    }
}

#[test]
fn a_records_own_unknown_fields_stay_with_its_spans() {
    let [plain, extended] = [1, 2].map(|id| request_of(vec![plain_span(id)]).encode_to_vec());
    let extended = [extended, delimited(9, b"unknown")].concat();
    let halves = merge([&plain, &extended]).halves();
    assert_eq!(halves.map(|half| half.otlp().to_vec()), [plain, extended]);
}

#[test]
fn a_flood_of_distinct_resources_is_refused() {
    let flood: Vec<u8> = (0..200_001).flat_map(|n| delimited(1, &delimited(3, n.to_string().as_bytes()))).collect();
    assert_eq!(SpanBatch::parse(flood).unwrap_err(), DecodeError::TooManyResources);
}

#[test]
fn an_invalid_scope_without_spans_is_left_out_of_the_batch() {
    let good = request_of(vec![plain_span(1)]).encode_to_vec();
    let parsed =
        SpanBatch::parse([good.clone(), delimited(1, &delimited(2, &delimited(3, b"\xff")))].concat()).unwrap();
    assert_eq!((flatten([parsed.batch.otlp()]), parsed.refused), (flatten([good]), None));
}
