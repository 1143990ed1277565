use spanferry_sampling::{FileError, Policies, Problem};

use crate::{file_of, parse, policy};

fn error(file: impl AsRef<[u8]>) -> FileError {
    let lookup = |name: &str| match name {
        "LOOP" => Some("${LOOP}".to_owned()),
        "LARGE" => Some("x".repeat(1 << 20)),
        _ => None,
    };
    Policies::parse_with(file.as_ref(), lookup).unwrap_err()
}

fn problem(file: &str) -> Problem {
    match error(file) {
        FileError::Invalid { problem, .. } => problem,
        other => panic!("{other}"),
    }
}

#[test]
fn an_error_names_the_line_the_policy_the_key_and_the_remedy() {
    let file = "policies:\n  - name: slow\n    type: latency\n    latency:\n      treshold_ms: 5\n";
    let expected = "line 5, policy \"slow\": the key \"treshold_ms\" is unknown; did you mean `threshold_ms`?";
    assert_eq!(error(file).to_string(), expected);
}

#[test]
fn a_wrong_policy_is_refused() {
    let ottl = policy("ottl_condition", "span: ['true']");
    let cases = [
        (ottl.clone(), "policy \"ottl_condition\": `ottl_condition` is not supported"),
        (policy("and", &format!("and_sub_policy: [{ottl}]")), "`ottl_condition` is not supported"),
        (policy("and", "and_sub_policy: [{type: and}]"), "policy \"and\": a policy of type `and` cannot stand inside"),
        (policy("probabalistic", ""), "did you mean `probabilistic`?"),
        (policy("trace_flags", "sampled: true"), "\"sampled\" is unknown; remove it"),
        (policy("latency", "zzz: 1"), "choose from threshold_ms, upper_threshold_ms"),
        (policy("latency", "threshold_ms: 1s"), "`threshold_ms` must be a whole number"),
        (policy("latency", "threshold_ms: 0.5"), "`threshold_ms` must be a whole number"),
        (policy("probabilistic", "sampling_percentage: 10%"), "must be a number"),
        (policy("probabilistic", "sampling_percentage: nan"), "must be a number"),
        (policy("rate_limiting", "spans_per_second: -1"), "not negative"),
        (policy("status_code", "status_codes: [error]"), "in capitals"),
        (policy("status_code", ""), "`status_codes` is missing"),
        (policy("boolean_attribute", "key: k, value: yes"), "true or false"),
        (policy("boolean_attribute", "value: true"), "`key` is missing"),
        (policy("numeric_attribute", "key: k, min_value: 0"), "0 means no bound"),
        (policy("string_attribute", "key: k, values: [[a]]"), "a list of texts"),
        (policy("string_attribute", "key: k, values: ['('], enabled_regex_matching: true"), "unclosed group"),
        (policy("string_attribute", r"key: k, values: ['\pL{999}'], enabled_regex_matching: true"), "2 MiB"),
        (policy("not", ""), "`not_sub_policy` is missing"),
        (policy("composite", "rate_allocation: [{percentage: 1}]"), "did you mean `percent`?"),
        ("{name: a}".to_owned(), "`type` is missing"),
        ("{type: always_sample}".to_owned(), "`name` is missing"),
        ("{name: a, type: latency, threshold_ms: 1}".to_owned(), "\"threshold_ms\" is unknown"),
        ([policy("trace_flags", ""), policy("trace_flags", "")].join(", "), "has the same name"),
        (String::new(), "`policies` is missing or empty"),
    ];
    for (policy, expected) in cases {
        let message = error(file_of(&[&policy])).to_string();
        assert!(message.contains(expected), "{policy}: {message}");
    }
}

#[test]
fn a_wrong_setting_is_refused() {
    let cases = [
        ("decison_wait: 1s", "did you mean `decision_wait`?"),
        ("decision_wait: 10", "with a unit"),
        ("decision_wait: -1s", "with a unit"),
        ("decision_wait: 1d", "with a unit"),
        ("decision_wait: 9999999h", "with a unit"),
        ("decision_wait: ${file:wait.txt}", "${file:wait.txt} is not an environment variable"),
        ("decision_wait: ${LOOP}", "names itself"),
        ("decision_cache: {policies: []}", "\"policies\" is unknown"),
        ("sampling_strategy: fast", "trace-complete or span-ingest"),
        ("num_traces: many", "`num_traces` must be"),
        ("tail_sampling: {}", "\"tail_sampling\" is unknown"),
        ("policies: []", "\"policies\" stands twice"),
        ("--- {a: 1}", "second YAML document"),
        ("a: b: c", "not YAML"),
    ];
    for (setting, expected) in cases {
        let message = error(format!("policies: [{{name: a, type: always_sample}}]\n{setting}")).to_string();
        assert!(message.starts_with("line 2: ") && message.contains(expected), "{setting}: {message}");
    }
}

#[test]
fn a_file_needs_exactly_one_block() {
    for file in ["", "# nothing", "[1]", "processors: {batch: {}, tail_sampling_2: {}}"] {
        assert_eq!(error(file), FileError::NoBlock, "{file}");
    }
    let three = "processors: {tail_sampling: {}, tail_sampling/b: {}, tail_sampling/c: {}}";
    assert!(error(three).to_string().contains("(tail_sampling, tail_sampling/b, tail_sampling/c)"));
    let two_used =
        format!("{three}\nservice: {{pipelines: {{traces: {{processors: [tail_sampling, tail_sampling/c]}}}}}}");
    assert!(error(two_used).to_string().contains("(tail_sampling, tail_sampling/c)"));
    assert_eq!(error(b"policies: \xff"), FileError::NotText);
    assert_eq!(error(b"policies: []\0"), FileError::NotText);
}

#[test]
fn size_nesting_and_expansion_are_limited() {
    assert_eq!(error("#".repeat((1 << 20) + 1)), FileError::TooLarge);
    assert_eq!(problem(&"- ".repeat(100_000)), Problem::TooDeep);
    assert_eq!(problem(&format!("{}{}", "[".repeat(100), "]".repeat(100))), Problem::TooDeep);
    let chain = |levels, width| {
        let level = |level| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(width));
        format!("a0: &a0 x\n{}", String::from_iter((1..levels).map(level)))
    };
    assert_eq!(problem(&chain(100, 1)), Problem::TooDeep);
    assert_eq!(problem(&chain(20, 9)), Problem::ExpandsTooFar);
    assert!(matches!(problem("policies: &a [*a]"), Problem::Syntax(_)));
    assert_eq!(problem(&format!("policies: {}", "${LARGE}".repeat(5))), Problem::ExpandsTooFar);
    assert_eq!(problem(&format!("policies: {}{}", "${".repeat(9999), "}".repeat(9999))), Problem::VariableLoop);
}

#[test]
fn only_distinct_conditions_count_towards_their_limit() {
    let file = |policies: usize, keys: usize| {
        let line =
            |n| format!("- {{name: p{n}, type: boolean_attribute, boolean_attribute: {{key: k{}}}}}\n", n % keys);
        format!("policies:\n{}", String::from_iter((0..policies).map(line)))
    };
    assert_eq!(parse(&file(500, 192)).names().len(), 500);
    assert_eq!(problem(&file(193, 193)), Problem::TooManyConditions);
    let with_limit = format!("{}- {}", file(191, 191), policy("rate_limiting", "spans_per_second: 1"));
    assert_eq!(problem(&with_limit), Problem::TooManyConditions);
}
