use std::sync::Arc;

use prost::Message;
use spanferry_sampling::{Policies, Threshold, write_thresholds};
use spanferry_schema::otlp::trace::v1::Span;
use spanferry_schema::{Batch, Merger, SpanParts};

use crate::{decide, file_of, id, parse, policy, request, span};

fn share(percentage: f64) -> String {
    policy("probabilistic", &format!("sampling_percentage: {percentage}"))
}

fn policies(policies: &[&str]) -> Arc<Policies> {
    Arc::new(parse(&file_of(policies)).with_thresholds())
}

fn span_of(trace: u128, state: &str) -> Span {
    Span { trace_id: id(trace).to_bytes().to_vec(), trace_state: state.to_owned(), ..span() }
}

fn threshold(policies: &Arc<Policies>, span: Span) -> Option<String> {
    let decision = decide(policies, &[span]).0;
    assert_eq!(decision.is_kept, decision.threshold.is_some());
    decision.threshold.map(|threshold| threshold.to_string())
}

fn quarter() -> Threshold {
    decide(&policies(&[&share(25.0)]), &[span_of(u128::MAX, "")]).0.threshold.unwrap()
}

#[test]
fn a_threshold_is_written_without_its_last_zeros() {
    let of = |percentage| threshold(&policies(&[&share(percentage)]), span_of(u128::MAX, ""));
    let written = [100.0, 50.0, 25.0, 99.609375, 10.0, 1.0].map(|percentage| of(percentage).unwrap());
    assert_eq!(written, ["0", "8", "c", "01", "e6666666666666", "fd70a3d70a3d71"]);
    assert_eq!(of(0.0), None);
}

#[test]
fn randomness_is_rv_or_else_the_last_seven_bytes_of_the_id() {
    let policies = policies(&[&share(25.0)]);
    let is_kept = |trace, state| threshold(&policies, span_of(trace, state)).is_some();
    assert!(is_kept(0xc0_0000_0000_0000, "") && !is_kept(0xffbf_ffff_ffff_ffff, ""));
    assert!(is_kept(1, "a=1,ot=rv:c0000000000000") && !is_kept(u128::MAX, "ot=rv:00000000000000"));
    assert!(!is_kept(1, "ot=rv:f") && !is_kept(1, "ot=rv:ffffffffffffff;th:"));
}

#[test]
fn the_lowest_threshold_of_the_policies_counts_and_the_highest_within_and() {
    let flags = policy("trace_flags", "");
    let both = policy("and", &format!("and_sub_policy: [{}, {}]", share(25.0), share(50.0)));
    let policies = policies(&[&both, &flags]);
    assert_eq!(threshold(&policies, span_of(u128::MAX, "")).unwrap(), "c");
    assert_eq!(threshold(&policies, Span { flags: 1, ..span_of(u128::MAX, "") }).unwrap(), "0");
}

#[test]
fn a_threshold_is_only_raised_and_only_in_a_valid_state_with_room() {
    let written = |state: &str| {
        let batch = Batch::parse(request(&[span_of(1, state)])).unwrap().batch;
        let batch = write_thresholds(&batch, |_| Some(quarter()));
        Span::decode(batch.parts().next().unwrap().span).unwrap().trace_state
    };
    let entries = |count| Vec::from_iter((0..count).map(|number| format!("k{number}=v"))).join(",");
    assert_eq!(written(""), "ot=th:c");
    assert_eq!(written("a=1, ot=x:y;th:8;rv:ffffffffffffff ,b=2"), "ot=rv:ffffffffffffff;th:c;x:y,a=1,b=2");
    assert_eq!(written(&entries(31)), format!("ot=th:c,{}", entries(31)));
    for state in ["a=1, ot=th:c1", "ot=th:xyz", "ot=th:+1", "?", &entries(32), &format!("ot=x:{}", "y".repeat(250))] {
        assert_eq!(written(state), state);
    }
}

#[test]
fn all_else_in_a_batch_is_kept() {
    const UNKNOWN: &[u8] = &[0xfa, 0x06, 2, b'h', b'i'];
    let bytes = |trace, state| [&span_of(trace, state).encode_to_vec(), UNKNOWN].concat();
    let mut merger = Merger::default();
    for trace in [1, 2] {
        merger.push(&SpanParts::request(UNKNOWN, UNKNOWN, &bytes(trace, "a=1"))).unwrap();
    }
    let batch = merger.finish();
    let written = write_thresholds(&batch, |trace| (trace == id(1)).then(quarter));
    assert!(written.ids().eq(batch.ids()) && written.inputs().eq([0, 1]));

    let parsed = Batch::parse(written.otlp().clone()).unwrap().batch;
    let [changed, untouched] = Vec::from_iter(parsed.parts())[..] else { panic!("{parsed:?}") };
    assert_eq!([changed.resource, changed.scope], [UNKNOWN; 2]);
    assert_eq!(changed.span, [&bytes(1, "")[..], b"\x1a\x0bot=th:c,a=1"].concat());
    assert_eq!(untouched.span, bytes(2, "a=1"));
}
