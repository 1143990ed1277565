use std::time::Duration;

use spanferry_sampling::Policies;

use crate::{file_of, parse, policy};

const ALL: &str = "policies: [{name: all, type: always_sample}]";

pub const WHOLE: &str = r#"
exporters:
  otlp: {endpoint: "${file:/not/read}", headers: {key: "${env:NOT_SET}"}}
processors:
  batch:
  tail_sampling:
    policies: [{name: unused, type: ottl_condition}]
  tail_sampling/used:
    decision_wait: 1m30s
    policies:
      - name: café
        type: string_attribute
        string_attribute: {key: k, values: ['^/[a-z\d]+/{id}$$', '${env:X:-y}'], enabled_regex_matching: true}
service:
  pipelines:
    logs: {processors: [tail_sampling]}
    traces/sampled: {processors: [tail_sampling/used, batch]}
"#;

pub const ALIASES: &str = "
common: &common {name: common, type: latency, latency: {threshold_ms: 1_000}}
other: &other {name: other, type: unknown}
tail_sampling:
  policies:
    - *common
    - {name: own, <<: [*common, *other]}
";

fn with_variables(file: &str) -> Policies {
    let variables =
        [("WAIT", "5s"), ("LIST", "[{name: a, type: always_sample}]"), ("OUTER", "<${WAIT}>"), ("EMPTY", "")];
    let lookup = |name: &str| variables.iter().find(|known| known.0 == name).map(|known| known.1.to_owned());
    Policies::parse_with(file.as_bytes(), lookup).unwrap()
}

#[test]
fn the_block_stands_alone_under_its_name_or_in_a_whole_configuration() {
    let wrapped =
        [format!("tail_sampling: {{{ALL}}}"), format!("---\nprocessors: {{tail_sampling/x: {{{ALL}}}}}\n---")];
    for file in [ALL, &wrapped[0], &wrapped[1]] {
        let policies = parse(file);
        assert_eq!(policies.names(), ["all"]);
        assert_eq!((policies.wait(), policies.wait_after_root()), (Duration::from_secs(30), None));
        assert!(policies.notes().is_empty() && !policies.has_limits());
    }
    assert_eq!(parse(ALIASES).names(), ["common", "own"]);
}

#[test]
fn how_an_editor_saved_the_file_makes_no_difference() {
    let windows = format!("\u{feff}{}", WHOLE.replace('\n', "\r\n"));
    let little = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for file in [WHOLE.into(), little, big, windows.into_bytes()] {
        let policies = Policies::parse_with(&file, |_| None).unwrap();
        assert_eq!((policies.names(), policies.wait().as_secs()), (vec!["café"], 90));
        assert!(policies.notes().is_empty());
    }
}

#[test]
fn durations_are_those_of_go() {
    let wait = |text| parse(&format!("decision_wait_after_root_received: {text}\n{ALL}")).wait_after_root();
    let micros = ["1h2m3.5s", ".5m", "+250ms", "7µs", "3000ns"].map(|text| wait(text).unwrap().as_micros());
    assert_eq!(micros, [3_723_500_000, 30_000_000, 250_000, 7, 3]);
    assert_eq!(["0", "0s", ""].map(wait), [None; 3]);
}

#[test]
fn variables_are_replaced_as_in_the_collector() {
    let name = |text| with_variables(&format!("policies: [{{name: '{text}', type: always_sample}}]")).names().concat();
    assert_eq!(name("${env:WAIT} ${WAIT} ${OUTER}"), "5s 5s <5s>");
    assert_eq!(name("${env:NONE:-a:b} ${env:EMPTY:-c}${env:NONE:-${WAIT}}"), "a:b 5s");
    assert_eq!(name("$$ $${WAIT} $$${WAIT} $WAIT ${open $"), "$ ${WAIT} $5s $WAIT ${open $");
    assert_eq!(name("${LIST}"), "[{name: a, type: always_sample}]");

    let policies = with_variables("decision_wait: ${WAIT}\nnum_traces: ${NONE}\npolicies: ${env:LIST}");
    assert_eq!((policies.wait().as_secs(), policies.names()), (5, vec!["a"]));
    assert_eq!(policies.notes(), ["the variable NONE is not set, so it counts as empty"]);
}

#[test]
fn each_setting_without_effect_gets_a_note() {
    let settings = [
        "num_traces: 100",
        "expected_new_traces_per_sec: 10",
        "block_on_overflow: true",
        "decision_cache: {sampled_cache_size: 1, non_sampled_cache_size: 1}",
        "num_shards: 4",
        "tail_storage: pebble",
        "drop_pending_traces_on_shutdown: true",
        "sampling_strategy: span-ingest",
        "decision_wait: 0s",
    ];
    for setting in settings {
        let policies = parse(&format!("{setting}\n{ALL}"));
        assert!(
            matches!(policies.notes(), [note] if note.starts_with(setting.split(':').next().unwrap())),
            "{setting}"
        );
    }
}

#[test]
fn a_policy_that_is_unlikely_to_do_what_was_meant_gets_a_note() {
    let parts = "max_total_spans_per_second: 9, composite_sub_policy: [{name: a, type: always_sample}]";
    let cases = [
        (policy("string_attribute", "key: k, values: [v], cache_max_size: 9"), "cache_max_size is not needed"),
        (policy("string_attribute", "key: k"), "`values` is empty"),
        (policy("numeric_attribute", "key: k, min_value: 0, max_value: 9"), "min_value is 0, which means no bound"),
        (policy("latency", "threshold_ms: 9, upper_threshold_ms: 9"), "no trace meets"),
        (policy("probabilistic", ""), "sampling_percentage is not above 0"),
        (policy("rate_limiting", ""), "spans_per_second is 0"),
        (policy("and", ""), "matches every trace"),
        (policy("drop", "drop_sub_policy: [{type: trace_flags}]"), "nothing is kept"),
        (policy("composite", &format!("{parts}, policy_order: [b, a]")), "policy_order has no effect"),
        (policy("composite", &format!("{parts}, rate_allocation: [{{policy: b}}]")), "rate_allocation names \"b\""),
        ("{name: a, type: always_sample, latency: {threshold_ms: 1}}".to_owned(), "`latency` block has no effect"),
    ];
    for (policy, expected) in cases {
        let policies = parse(&file_of(&[&policy]));
        assert!(matches!(policies.notes(), [note] if note.contains(expected)), "{policy}: {:?}", policies.notes());
    }
}
