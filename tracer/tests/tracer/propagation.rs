use std::collections::{BTreeMap, HashMap};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spanferry_tracer::opentelemetry::baggage::BaggageExt;
use spanferry_tracer::opentelemetry::propagation::TextMapPropagator;
use spanferry_tracer::opentelemetry::trace::{SpanContext, TraceContextExt, TraceFlags, TraceState};
use spanferry_tracer::opentelemetry::{Context, KeyValue};
use spanferry_tracer::propagation::Format::{self, B3, B3Multi, Baggage, CloudTrace, Jaeger, TraceContext};
use spanferry_tracer::propagation::{self, Propagator, extract_binary, inject_binary};
use spanferry_tracer::{child_of, follows_from};
use tracing::info_span;

use crate::{builder, record, text};

const ALL: [Format; 6] = [TraceContext, Baggage, Jaeger, B3, B3Multi, CloudTrace];
const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const SPAN: &str = "00f067aa0ba902b7";

/// `T` and `S` stand for the two IDs.
fn headers(pairs: &[(&str, &str)]) -> HashMap<String, String> {
    pairs.iter().map(|(name, value)| (name.to_string(), value.replace('T', TRACE).replace('S', SPAN))).collect()
}

fn contents(context: &Context) -> (SpanContext, BTreeMap<String, String>) {
    let baggage = context.baggage().iter().map(|(key, (value, _))| (key.to_string(), value.to_string()));
    (context.span().span_context().clone(), baggage.collect())
}

prop_compose! {
    fn contexts()(
        trace in prop_oneof![1..=u128::MAX, 1..=u128::from(u64::MAX)],
        span in 1..=u64::MAX,
        is_sampled: bool,
        baggage in prop::collection::btree_map("[a-z][a-z0-9_.-]{0,8}", "(\\PC|[ +%=,;\r\n]){0,12}", 0..5),
    ) -> Context {
        let flags = TraceFlags::default().with_sampled(is_sampled);
        let ids = SpanContext::new(trace.into(), span.into(), flags, true, TraceState::NONE);
        Context::new().with_remote_span_context(ids).with_baggage(baggage.into_iter().map(|(key, value)| KeyValue::new(key, value)))
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn every_format_reads_what_it_wrote(context in contexts(), payload: Vec<u8>) {
        for formats in [&[Jaeger][..], &[TraceContext, Baggage], &[B3, Baggage], &[B3Multi, Baggage], &[CloudTrace, Baggage]] {
            let (propagator, mut headers) = (Propagator::new(formats.iter().copied()), HashMap::new());
            propagator.inject_context(&context, &mut headers);
            prop_assert!(headers.values().all(|value| value.bytes().all(|byte| byte.is_ascii_graphic())), "{headers:?}");
            prop_assert_eq!(contents(&propagator.extract(&headers)), contents(&context));
            prop_assert_eq!(propagator.bad_contexts(), 0);
        }
        let prefix = { let _current = context.clone().attach(); inject_binary() };
        let (read, size) = extract_binary(&[&*prefix, &payload].concat());
        prop_assert_eq!((contents(&read), size), (contents(&context), prefix.len()));
        prop_assert!((0..prefix.len()).all(|cut| extract_binary(&prefix[..cut]).1 == 0));
    }

    #[test]
    fn a_damaged_header_is_either_read_or_counted(context in contexts(), at: prop::sample::Index, cut in 0..3usize, junk in "[-:/;=+%0aFé]{0,2}") {
        for format in [TraceContext, Jaeger, B3, CloudTrace] {
            let (propagator, mut headers) = (Propagator::new([format]), HashMap::<String, String>::new());
            propagator.inject_context(&context.with_cleared_baggage(), &mut headers);
            for value in headers.values_mut() {
                let start = at.index(value.len());
                value.replace_range(start..value.len().min(start + cut), &junk);
            }
            let is_read = propagator.extract(&headers).span().span_context().is_valid();
            prop_assert_eq!(propagator.bad_contexts(), u64::from(!is_read), "{:?}", headers);
        }
    }

    #[test]
    fn any_bytes_give_a_prefix_within_them(bytes in prop::collection::vec(prop_oneof![4 => Just(0u8), 1 => 0..4u8, 1 => any::<u8>()], 0..80)) {
        let (context, size) = extract_binary(&bytes);
        prop_assert!(size == 0 && !context.has_active_span() || (37..=bytes.len()).contains(&size));
    }
}

#[test]
fn contexts_are_read_as_real_senders_spell_them() {
    for (pairs, trace, span, is_sampled) in [
        (&[("traceparent", " 00-T-S-03 ")][..], TRACE, SPAN, true),
        (&[("traceparent", "cc-T-S-00-what-comes")], TRACE, SPAN, false),
        (&[("uber-trace-id", "A3%3Af0%3A0%3A3")], "a3", "f0", true),
        (&[("uber-trace-id", "T:S:S:2")], TRACE, SPAN, true),
        (&[("uber-trace-id", "T:S:0:08")], TRACE, SPAN, false),
        (&[("b3", "S-S-1-S"), ("x-b3-traceid", "T"), ("x-b3-spanid", "S")], SPAN, SPAN, true),
        (&[("x-b3-traceid", "T"), ("x-b3-spanid", "S"), ("x-b3-sampled", "true")], TRACE, SPAN, true),
        (&[("x-b3-traceid", "T"), ("x-b3-spanid", "S"), ("x-b3-flags", "1")], TRACE, SPAN, true),
        (&[("x-cloud-trace-context", "T/255;o=1")], TRACE, "ff", true),
        (&[("x-cloud-trace-context", "T")], TRACE, "ffffffffffffffff", false),
        (&[("x-cloud-trace-context", "T/1;o=0"), ("traceparent", "00-T-S-01")], TRACE, SPAN, true),
    ] {
        let propagator = Propagator::new(ALL);
        let ids = contents(&propagator.extract(&headers(pairs))).0;
        let found =
            (ids.trace_id().to_string(), ids.span_id().to_string(), ids.is_sampled(), propagator.bad_contexts());
        assert_eq!(found, (format!("{trace:0>32}"), format!("{span:0>16}"), is_sampled, 0), "{pairs:?}");
    }
}

#[test]
fn a_malformed_context_starts_a_new_trace_and_is_counted() {
    let long = format!("cc-T-S-01-{}", "x".repeat(40_000));
    let malformed = [
        ("traceparent", "00-S-S-01"),
        ("traceparent", "00-T-S-01-"),
        ("traceparent", "ff-T-S-01"),
        ("traceparent", "00-T-0000000000000000-01"),
        ("traceparent", "00-T-00F067AA0BA902B7-01"),
        ("traceparent", &long),
        ("uber-trace-id", "0:S:0:1"),
        ("uber-trace-id", "T:+f:0:1"),
        ("uber-trace-id", "T:S:1"),
        ("b3", "T-S-yes"),
        ("x-b3-traceid", "T"),
        ("x-cloud-trace-context", "T/S;o=1"),
        ("x-cloud-trace-context", "T/18446744073709551616"),
    ];
    let spans = record(builder().propagation(ALL), async |tracer| {
        let _ambient = info_span!("ambient").entered();
        malformed
            .iter()
            .for_each(|pair| drop(child_of(info_span!("server"), propagation::extract(&headers(&[*pair])))));
        drop(child_of(info_span!("server"), extract_binary(b"a payload without any prefix, and long enough").0));
        assert_eq!(
            (tracer.stats().bad_contexts, tracer.stats().traces_started, tracer.stats().traces_joined),
            (14, 15, 0)
        );
    });
    assert!(spans.len() == 15 && spans.iter().all(|span| span.parent_span_id.is_empty()));
}

#[test]
fn tracestate_and_baggage_properties_pass_through_and_a_bad_member_costs_no_other() {
    let mut sent = HashMap::new();
    record(builder(), async |_| {
        let baggage = "a = x=y;ttl=5 , nonsense,(=1,b=%E2%82%AC+1";
        let got = headers(&[("traceparent", "00-T-S-01"), ("tracestate", "one=1, two=2"), ("baggage", baggage)]);
        child_of(info_span!("server"), propagation::extract(&got)).in_scope(|| propagation::inject(&mut sent));
    });
    assert_eq!([&sent["tracestate"], &sent["baggage"]], ["one=1,two=2", "a=x%3Dy;ttl=5,b=%E2%82%AC%2B1"]);
}

#[test]
fn baggage_is_cut_at_its_limits() {
    let many = Vec::from_iter((0..100).map(|number| format!("k{number}=v"))).join(",");
    let read = |list: &str| Propagator::new([Baggage]).extract(&headers(&[("baggage", list)])).baggage().len();
    assert_eq!([read(&many), read(&format!("a={},b=1", "x".repeat(9000))), read(&many.repeat(100))], [64, 1, 0]);
    let items = [("a", "é".repeat(1000)), ("b", "é".repeat(1000)), ("c", "/:@".into())];
    let (context, mut sent) =
        (Context::new().with_baggage(items.map(|(key, value)| KeyValue::new(key, value))), HashMap::new());
    Propagator::new([Baggage]).inject_context(&context, &mut sent);
    assert_eq!(sent["baggage"], format!("a={},c=/:@", "%C3%A9".repeat(1000)));
}

#[test]
fn follows_from_stays_in_the_trace_and_says_so() {
    let spans = record(builder(), async |_| {
        drop(follows_from(info_span!("later"), propagation::extract(&headers(&[("traceparent", "00-T-S-01")]))));
    });
    let (span, link) = (&spans[0], &spans[0].links[0]);
    assert_eq!((&link.trace_id, &link.span_id), (&span.trace_id, &span.parent_span_id));
    assert_eq!(text(&link.attributes, "opentracing.ref_type"), "follows_from");
}
