use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use prost::Message;
use spanferry_sampling::{Policies, Summarizer, Summary};
use spanferry_schema::otlp::collector::trace::v1::ExportTraceServiceRequest;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::{ResourceSpans, Span};
use spanferry_schema::{Batch, SpanParts, TraceId};

use crate::model::Policy;
use crate::{file_of, generate, id, parse, policy};

fn decode(request: &[u8]) -> BTreeMap<TraceId, Vec<(Vec<KeyValue>, Span)>> {
    let mut traces = BTreeMap::<_, Vec<_>>::new();
    for resource in ExportTraceServiceRequest::decode(request).unwrap().resource_spans {
        let attributes = resource.resource.unwrap_or_default().attributes;
        for span in resource.scope_spans.into_iter().flat_map(|scope| scope.spans) {
            let trace = TraceId::from_bytes(span.trace_id[..].try_into().unwrap());
            traces.entry(trace).or_default().push((attributes.clone(), span));
        }
    }
    traces
}

fn matched(policies: &Policies, trace: TraceId, mut summary: Summary) -> (bool, Vec<usize>) {
    let mut matched = Vec::new();
    (policies.decide(trace, &mut summary, &mut policies.limits(1), 0, &mut matched).is_kept, matched)
}

/// Half of the requests are damaged, so that some have spans that are invalid or need a repair.
#[test]
fn summaries_decide_as_the_model_does_on_the_spans_that_a_batch_keeps() {
    let mut outcomes = BTreeMap::<&str, usize>::new();
    let mut count = |outcome, has_happened| *outcomes.entry(outcome).or_default() += usize::from(has_happened);
    for seed in 0..200 {
        let random = &mut Rng::with_seed(seed);
        let model = generate::policies(random);
        let policies = Arc::new(parse(&generate::file(&model)));
        let mut summarizer = Summarizer::new(Arc::clone(&policies));
        let mut traces = Vec::new();
        for _ in 0..30 {
            let mut request = Vec::from_iter((0..random.usize(1..9)).flat_map(|_| generate::request(random)));
            if random.bool() {
                generate::damage(random, &mut request, &[0, 1, 0x7f, 0xff]);
            }
            let has_invalid = summarizer.summarize(&request, &mut traces);
            let parsed = Batch::parse(request);
            assert_eq!(has_invalid, parsed.as_ref().map(|parsed| parsed.refused.is_some()).map_err(Clone::clone));
            count("broken", parsed.is_err());
            let Ok(parsed) = parsed else {
                assert!(traces.is_empty());
                continue;
            };
            count("invalid", parsed.refused.is_some());
            count("repaired", parsed.repairs.any());
            let expected = decode(parsed.batch.otlp());
            assert!(traces.iter().map(|(trace, _)| trace).eq(expected.keys()), "seed {seed}");
            for (&(trace, summary), spans) in traces.iter().zip(expected.values()) {
                let ids = Vec::from_iter(parsed.batch.ids());
                assert_eq!(summary.bytes(), parsed.batch.filter(|index| ids[index].0 == trace).otlp().len() as u64);
                assert_eq!(summary.spans(), spans.len() as u64);
                assert_eq!(summary.has_root(), spans.iter().any(|(_, span)| is_root(span)));
                if parsed.batch.parts().all(|parts| is_plain(parts.span)) {
                    let indexes = Vec::from_iter((0..model.len()).filter(|&index| model[index].matches(spans)));
                    let is_vetoed = indexes.iter().any(|&index| matches!(model[index], Policy::Drop(_)));
                    let is_kept = !indexes.is_empty() && !is_vetoed;
                    count(if is_kept { "kept" } else { "dropped" }, true);
                    assert_eq!(matched(&policies, trace, summary), (is_kept, indexes), "seed {seed}");
                }
            }
        }
    }
    assert!(outcomes.len() == 5 && outcomes.values().all(|count| *count > 100), "{outcomes:?}");
}

fn is_root(span: &Span) -> bool {
    span.parent_span_id.is_empty() || span.parent_span_id == [0; 8]
}

/// The model knows neither invalid trace states nor times past the year 2262.
fn is_plain(span: &[u8]) -> bool {
    let span = Span::decode(span).unwrap();
    let is_printable = span.trace_state.bytes().all(|byte| byte.is_ascii_graphic());
    is_printable && (span.start_time_unix_nano | span.end_time_unix_nano) < 1 << 63
}

#[test]
fn pieces_in_any_order_and_grouping_give_the_same_decision() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let half = policy("probabilistic", "sampling_percentage: 50");
        let file = format!("{}  - {half}", generate::file(&generate::policies(random)));
        let policies = Arc::new(parse(&file).with_thresholds());
        let mut summarizer = Summarizer::new(Arc::clone(&policies));
        let requests = Vec::from_iter((0..12).map(|_| generate::request(random)));
        let mut pieces = BTreeMap::<TraceId, Vec<Summary>>::new();
        let mut traces = Vec::new();
        for group in requests.chunks(random.usize(1..4)) {
            summarizer.summarize(&group.concat(), &mut traces).unwrap();
            traces.iter().for_each(|(trace, piece)| pieces.entry(*trace).or_default().push(*piece));
        }
        summarizer.summarize(&requests.concat(), &mut traces).unwrap();
        for (trace, whole) in traces {
            let mut in_order = Summary::default();
            pieces[&trace].iter().for_each(|piece| in_order.merge(piece));
            let mut shuffled = pieces[&trace].clone();
            while shuffled.len() > 1 {
                random.shuffle(&mut shuffled);
                let last = shuffled.pop().unwrap();
                shuffled[0].merge(&last);
            }
            assert_eq!(shuffled, [in_order], "seed {seed}");
            assert_eq!(matched(&policies, trace, in_order), matched(&policies, trace, whole), "seed {seed}");
        }
    }
}

#[test]
fn what_a_resource_matches_stays_right_when_resources_are_forgotten() {
    let even = policy("string_attribute", "key: k, values: ['^[0-9]*[02468] '], enabled_regex_matching: true");
    let policies = Arc::new(parse(&file_of(&[&even])));
    let mut summarizer = Summarizer::new(Arc::clone(&policies));
    let mut random = Rng::with_seed(1);
    let mut traces = Vec::new();
    // Together they are several times what the summarizer remembers.
    for _ in 0..600 {
        let number = random.u32(..400);
        let value = Some(AnyValue { value: Some(Value::StringValue(format!("{number} {}", "x".repeat(20_000)))) });
        let attributes = vec![KeyValue { key: "k".to_owned(), value, ..KeyValue::default() }];
        let resource = Some(Resource { attributes, ..Resource::default() });
        let resource = ResourceSpans { resource, ..ResourceSpans::default() }.encode_to_vec();
        summarizer.summarize(&SpanParts::request(&resource, &[], &crate::span().encode_to_vec()), &mut traces).unwrap();
        assert_eq!(matched(&policies, id(1), traces[0].1).0, number.is_multiple_of(2));
    }
}

#[test]
fn a_damaged_file_gives_policies_or_an_error_of_one_line() {
    let samples = [include_str!("../../../deploy/tail-sampling.yaml"), crate::file::WHOLE, crate::file::ALIASES];
    let mut accepted = 0;
    for seed in 0..6000 {
        let random = &mut Rng::with_seed(seed);
        let mut file = random.choice(samples).unwrap().as_bytes().to_vec();
        generate::damage(random, &mut file, b" \n\t\r\0-:,[]{}&*!|>'\"%#$<?\\09.a\xc3");
        match Policies::parse_with(&file, |name| Some(format!("[{name}]"))) {
            Ok(policies) => accepted += usize::from(!policies.names().is_empty()),
            Err(error) => assert_eq!(error.to_string().lines().count(), 1, "seed {seed}: {error}"),
        }
    }
    assert!((300..5700).contains(&accepted), "{accepted}");
}
