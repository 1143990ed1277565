use std::sync::Arc;

use spanferry_sampling::Decision;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::trace::v1::Span;

use crate::{decide, file_of, id, parse, policy, request, span};

fn with_text(text: &str) -> Span {
    let value = Some(AnyValue { value: Some(Value::StringValue(text.to_owned())) });
    Span { attributes: vec![KeyValue { key: "k".to_owned(), value, ..KeyValue::default() }], ..span() }
}

#[test]
fn a_decision_names_the_first_policy_that_kept_or_vetoed() {
    let drop = policy("drop", &format!("drop_sub_policy: [{}]", policy("trace_flags", "")));
    let file = file_of(&[&policy("span_count", "min_spans: 2"), &policy("always_sample", ""), &drop]);
    let policies = Arc::new(parse(&file));
    let decision = |is_kept, policy| Decision { is_kept, policy: Some(policy), threshold: None };
    assert_eq!([0, 1, 2, 3].map(|index| policies.is_drop(index)), [false, false, true, false]);
    assert_eq!(decide(&policies, &[span()]), (decision(true, 1), vec![1]));
    assert_eq!(decide(&policies, &[span(), span()]), (decision(true, 0), vec![0, 1]));
    assert_eq!(decide(&policies, &[Span { flags: 1, ..span() }]), (decision(false, 2), vec![1, 2]));

    let policies = Arc::new(parse(&format!("sample_on_first_match: true\n{file}")));
    assert_eq!(decide(&policies, &[span(), span()]), (decision(true, 0), vec![0]));
    assert_eq!(decide(&policies, &[Span { flags: 1, ..span() }]).0, decision(false, 2));
}

#[test]
fn a_trace_past_the_maximum_size_is_dropped_by_no_policy() {
    let size = request(&[span()]).len();
    let all = file_of(&[&policy("always_sample", "")]);
    let decision = |most| decide(&Arc::new(parse(&format!("maximum_trace_size_bytes: {most}\n{all}"))), &[span()]).0;
    assert!(decision(size).is_kept && decision(0).is_kept);
    assert_eq!(decision(size - 1), Decision { is_kept: false, policy: None, threshold: None });
}

#[test]
fn a_probabilistic_policy_keeps_its_share_and_all_that_a_lower_one_keeps() {
    let kept = |percentage: f64| {
        let policies = parse(&file_of(&[&policy("probabilistic", &format!("sampling_percentage: {percentage}"))]));
        let mut random = fastrand::Rng::with_seed(1);
        let mut limits = policies.limits(1);
        let mut is_kept = |trace| policies.decide(trace, &mut <_>::default(), &mut limits, 0, &mut vec![]).is_kept;
        Vec::from_iter((0..10_000).filter(|_| is_kept(id(random.u128(..)))))
    };
    assert_eq!([-1.0, 0.0, 100.0, 250.0].map(|percentage| kept(percentage).len()), [0, 0, 10_000, 10_000]);
    let tenth = kept(10.0);
    assert!((900..1100).contains(&tenth.len()), "{}", tenth.len());
    assert!(kept(2.5).iter().all(|trace| tenth.contains(trace)));
}

#[test]
fn patterns_have_the_syntax_of_go() {
    let cases = [
        ("ealt", "/health", "/heal"),
        (r"^\d{2,3}$", "123", "\u{661}\u{662}"),
        (r"^[\w-]+$", "a-b", "é"),
        (r"^[^\s]\S$", "\u{a0}\u{a0}", " a"),
        (r"a\b", "aé", "ab"),
        ("^/users/{id}$", "/users/{id}", "/users/1"),
        ("a{,2}", "a{,2}", "aa"),
        ("^[[a]]$", "[]", "a"),
        ("^[]a&&b~~]$", "&", "c"),
        ("^[+--]$", ",", "."),
        (r"\Q.*\E$", "a.*", "ab"),
        (r"\<a\>", "<a>", "a"),
        (r"^[[:alpha:]]\p{^Greek}\x{e9}\101$", "abéA", "aβéA"),
    ];
    for (pattern, matching, other) in cases {
        let block = format!("key: k, enabled_regex_matching: true, values: ['{pattern}']");
        let policies = Arc::new(parse(&file_of(&[&policy("string_attribute", &block)])));
        let kept = [matching, other].map(|text| decide(&policies, &[with_text(text)]).0.is_kept);
        assert_eq!(kept, [true, false], "{pattern}");
    }
}

#[test]
fn an_invalid_trace_state_has_no_entries() {
    let policies = Arc::new(parse(&file_of(&[&policy("trace_state", "key: a, values: ['1']")])));
    let is_kept = |state: &str| decide(&policies, &[Span { trace_state: state.to_owned(), ..span() }]).0.is_kept;
    let entries = |count| String::from_iter((1..count).map(|number| format!("k{number}=v,"))) + "a=1";
    for state in ["a=1", "b=2,\ta=1 ,,", "7t@s=x y,a=1", &entries(32)] {
        assert!(is_kept(state), "{state}");
    }
    for state in ["", "a=11", "a= 1", "a=1,a=1", "a=1,B=2", "a=1,b", "a=1,b=é", "a=1,7t=x", &entries(33)] {
        assert!(!is_kept(state), "{state}");
    }
}
