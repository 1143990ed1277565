use std::sync::Arc;

use spanferry_sampling::{Limits, Policies, Summary};
use spanferry_schema::otlp::trace::v1::Span;

use crate::{file_of, id, parse, policy, request, span, summary};

/// One partition's sampler.
struct Sampler {
    policies: Arc<Policies>,
    limits: Limits,
}

impl Sampler {
    fn new(file: &str, shares: u32) -> Self {
        let policies = Arc::new(parse(file));
        assert!(policies.has_limits());
        Self { limits: policies.limits(shares), policies }
    }

    fn trace(&self, spans: usize, flags: u32) -> Summary {
        summary(&self.policies, &request(&vec![Span { flags, ..span() }; spans]))
    }

    fn decide(&mut self, summary: &mut Summary, millis: i64) -> bool {
        self.policies.decide(id(1), summary, &mut self.limits, millis, &mut Vec::new()).is_kept
    }

    fn keeps(&mut self, spans: usize, millis: i64) -> bool {
        self.decide(&mut self.trace(spans, 0), millis)
    }

    fn keeps_flagged(&mut self, spans: usize, millis: i64) -> bool {
        self.decide(&mut self.trace(spans, 1), millis)
    }
}

fn ten_a_second() -> String {
    policy("rate_limiting", "spans_per_second: 10")
}

fn composite(allocation: &str) -> String {
    let parts = [policy("trace_flags", ""), policy("always_sample", "")].join(", ");
    let block = format!("max_total_spans_per_second: 10, composite_sub_policy: [{parts}]");
    file_of(&[&policy("composite", &format!("{block}, rate_allocation: [{allocation}]"))])
}

#[test]
fn a_bucket_starts_with_twice_the_rate_and_fills_steadily() {
    let mut sampler = Sampler::new(&file_of(&[&ten_a_second()]), 1);
    let steps = [(21, 0), (15, 0), (6, 0), (5, 0), (1, 99), (1, 100), (21, 60_000), (20, 60_000), (1, 60_000)];
    let kept = steps.map(|(spans, millis)| sampler.keeps(spans, millis));
    assert_eq!(kept, [false, true, false, true, false, true, false, true, false]);
}

#[test]
fn bytes_are_limited_by_the_size_of_the_request() {
    let size = request(&[span()]).len();
    let limit = policy("bytes_limiting", &format!("bytes_per_second: {size}, burst_capacity: {}", 3 * size - 1));
    let mut sampler = Sampler::new(&file_of(&[&limit]), 1);
    assert_eq!([0, 0, 0, 1000, 1000].map(|millis| sampler.keeps(1, millis)), [true, true, false, true, false]);
}

#[test]
fn partitions_together_keep_to_the_rate_with_traces_of_any_size() {
    for file in [file_of(&[&ten_a_second()]), composite("{policy: always_sample, percent: 100}")] {
        for (shares, spans) in [(1, 1), (4, 1), (8, 10), (64, 1), (64, 10)] {
            let mut sampler = Sampler::new(&file, shares);
            let trace = sampler.trace(spans, 0);
            let kept = (0..6400).filter(|step| sampler.decide(&mut { trace }, step * 100)).count();
            let per_second = (kept * spans * shares as usize) as f64 / 640.0;
            assert!((7.9..=11.0).contains(&per_second), "{per_second} with {shares} shares, {spans} spans: {file}");
        }
    }
    assert!(!Sampler::new(&file_of(&[&ten_a_second()]), 8).keeps(21, 0));
}

#[test]
fn a_composite_gives_each_part_its_share_of_each_second() {
    let mut sampler = Sampler::new(&composite("{policy: trace_flags, percent: 30}"), 1);
    assert_eq!([4, 2, 2, 1].map(|spans| sampler.keeps_flagged(spans, 1500)), [false, true, false, true]);
    // A part without a percentage gets an equal part of the whole, and the first part's refusals took none of it.
    assert_eq!([5, 1].map(|spans| sampler.keeps(spans, 1999)), [true, false]);
    assert_eq!([5, 1].map(|spans| sampler.keeps(spans, 2000)), [true, false]);
}

#[test]
fn a_late_span_is_not_kept_because_tokens_came_back() {
    let errors = policy("status_code", "status_codes: [ERROR]");
    for file in [file_of(&[&ten_a_second(), &errors]), composite("")] {
        let mut sampler = Sampler::new(&file, 1);
        while sampler.keeps(1, 0) {}
        let mut refused = sampler.trace(1, 0);
        assert!(!sampler.decide(&mut refused, 0));
        let mut late = sampler.trace(1, 0);
        late.merge(&refused);
        assert!(!sampler.decide(&mut late, 60_000));
        assert!(sampler.keeps(2, 60_000));
    }
}

#[test]
fn a_late_span_is_not_kept_because_tokens_ran_out() {
    let mut sampler = Sampler::new(&file_of(&[&policy("not", &format!("not_sub_policy: {}", ten_a_second()))]), 1);
    let mut dropped = sampler.trace(20, 0);
    assert!(!sampler.decide(&mut dropped, 0));
    dropped.merge(&sampler.trace(1, 0));
    assert!(!sampler.decide(&mut dropped, 0));
}

#[test]
fn only_traces_that_reach_a_limit_spend_its_tokens() {
    let flags = policy("trace_flags", "");
    let unflagged = policy("not", &format!("not_sub_policy: {flags}"));
    let spent_by_flagged = |file: String| {
        let mut sampler = Sampler::new(&file, 1);
        sampler.keeps_flagged(20, 0);
        !sampler.keeps(1, 0)
    };
    let limit = ten_a_second();
    assert!(spent_by_flagged(file_of(&[&flags, &limit])));
    assert!(!spent_by_flagged(file_of(&[&flags, &limit]) + "\nsample_on_first_match: true"));
    assert!(!spent_by_flagged(file_of(&[&limit, &policy("drop", &format!("drop_sub_policy: [{flags}]"))])));
    assert!(!spent_by_flagged(file_of(&[&policy("and", &format!("and_sub_policy: [{unflagged}, {limit}]"))])));
    assert!(spent_by_flagged(file_of(&[&policy("and", &format!("and_sub_policy: [{limit}, {unflagged}]"))])));
}

#[test]
fn extreme_rates_times_and_shares_do_not_overflow() {
    let limit = policy("rate_limiting", &format!("spans_per_second: {}", i64::MAX));
    for shares in [0, 1, u32::MAX] {
        let mut sampler = Sampler::new(&file_of(&[&limit]), shares);
        assert!([i64::MIN, 0, i64::MAX, 0].into_iter().all(|millis| sampler.keeps(1, millis)));
    }
}
