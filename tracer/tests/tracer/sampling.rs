use std::collections::{HashMap, HashSet};

use spanferry_tracer::opentelemetry::trace::{SpanId, TraceId};
use spanferry_tracer::opentelemetry_sdk::trace::IdGenerator;
use spanferry_tracer::propagation::{self, Format};
use spanferry_tracer::{Decision, RandomIds, Sampler, SequentialIds, SnowflakeIds, child_of};
use tracing::info_span;

use crate::{builder, record, text};

/// Differs only in its highest bits.
#[derive(Debug, Default)]
struct Reversed(SequentialIds);

impl IdGenerator for Reversed {
    fn new_trace_id(&self) -> TraceId {
        u128::from_be_bytes(self.0.new_trace_id().to_bytes()).reverse_bits().into()
    }

    fn new_span_id(&self) -> SpanId {
        self.0.new_span_id()
    }
}

#[test]
fn a_probability_is_fair_with_every_kind_of_id_and_keeps_traces_whole() {
    for builder in [
        builder().id_generator(RandomIds::default()),
        builder().id_generator(SequentialIds::default()),
        builder().id_generator(SnowflakeIds::new(3).unwrap()),
        builder().id_generator(Reversed::default()),
    ] {
        let spans = record(builder.sampler(Sampler::probability(0.25)), async |tracer| {
            (0..4000).for_each(|_| info_span!("root").in_scope(|| drop(info_span!("child"))));
            assert_eq!(tracer.stats().traces_started, 4000);
        });
        let traces: HashSet<_> = spans.iter().map(|span| &span.trace_id).collect();
        // Six standard deviations.
        assert!((836..=1164).contains(&traces.len()), "{}", traces.len());
        assert_eq!(spans.iter().map(|span| &span.span_id).collect::<HashSet<_>>().len(), 2 * traces.len());
        let root = spans.iter().find(|span| span.name == "root").unwrap();
        assert_eq!(["sampler.type", "sampler.param"].map(|key| text(&root.attributes, key)), ["probabilistic", "0.25"]);
    }
}

#[test]
fn sequential_ids_count_from_one() {
    let spans = record(builder().id_generator(SequentialIds::default()), async |_| {
        info_span!("root").in_scope(|| drop(info_span!("child")));
    });
    let ids: Vec<_> =
        spans.iter().map(|span| (span.trace_id[15], span.span_id[7], span.parent_span_id.last())).collect();
    assert_eq!(ids, [(1, 2, Some(&1)), (1, 1, None)]);
}

fn kept(sampler: Sampler, names: &[&str]) -> Vec<String> {
    let work = async |_: &_| names.iter().for_each(|name| drop(info_span!("span", otel.name = name)));
    record(builder().sampler(sampler), work).into_iter().map(|span| span.name).collect()
}

#[test]
fn samplers_chain() {
    let named = |name: &'static str, decision| {
        Sampler::custom(move |trace| if trace.name() == name { decision } else { Decision::Pass })
    };
    let (names, once) = (["a", "b", "c", "c", "a"], || Sampler::rate_limit(1e-6));
    assert_eq!(kept(Sampler::always(), &names), names);
    let unruly = Sampler::custom(|_| info_span!("inner").in_scope(|| panic!("a sampler's bug")));
    assert_eq!(kept(unruly.or(Sampler::always()), &names), names);
    assert_eq!(kept(Sampler::never().or(Sampler::always()), &names), [""; 0]);
    assert_eq!(kept(named("a", Decision::Keep), &names), ["a", "a"]);
    assert_eq!(kept(named("a", Decision::Keep).or(named("b", Decision::Drop)).or(once()), &names), ["a", "c", "a"]);
    assert_eq!(kept(named("c", Decision::Keep).and(once()), &names), ["c"]);
    assert_eq!(kept(Sampler::always().and(named("c", Decision::Drop)), &names), ["a", "b", "a"]);
}

#[test]
fn a_callers_decision_holds_and_is_passed_on_unless_it_is_deferred_or_overruled() {
    let ids = "4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7";
    for (b3, sampler, is_kept) in [
        (format!("{ids}-1"), Sampler::never(), true),
        (format!("{ids}-d"), Sampler::never(), true),
        (format!("{ids}-0"), Sampler::always(), false),
        (ids.into(), Sampler::always(), true),
        (ids.into(), Sampler::never(), false),
        ("0".into(), Sampler::always(), false),
        ("1".into(), Sampler::never(), true),
        (format!("{ids}-1"), Sampler::never().overruling_callers(), false),
        (format!("{ids}-0"), Sampler::always().overruling_callers(), true),
        (format!("{ids}-1"), Sampler::header("absent").or(Sampler::never()), true),
    ] {
        let (has_ids, mut sent) = (b3.len() > 1, HashMap::new());
        let spans = record(builder().sampler(sampler).propagation([Format::B3]), async |tracer| {
            let server =
                child_of(info_span!("server"), propagation::extract(&HashMap::from([("b3".into(), b3.clone())])));
            server.in_scope(|| info_span!("client").in_scope(|| propagation::inject(&mut sent)));
            assert_eq!(
                (tracer.stats().traces_joined, tracer.stats().traces_started),
                (has_ids.into(), (!has_ids).into())
            );
        });
        assert_eq!(spans.len(), if is_kept { 2 } else { 0 }, "{b3}");
        assert_eq!((sent["b3"].starts_with(&ids[..32]), sent["b3"].ends_with("-1")), (has_ids, is_kept), "{b3}");
    }
}
