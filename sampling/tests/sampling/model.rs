//! The policies, written naively over decoded spans.

use spanferry_schema::otlp::common::v1::KeyValue;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::trace::v1::Span;

/// Each span with the attributes of its resource.
pub type Trace = [(Vec<KeyValue>, Span)];

#[derive(Debug, Clone)]
pub enum Policy {
    Latency(i64, i64),
    SpanCount(usize, usize),
    Status(usize),
    Flags,
    State(&'static str),
    Attribute { key: &'static str, test: Test, is_inverted: bool },
    Not(Box<Policy>),
    And(Vec<Policy>),
    Drop(Vec<Policy>),
}

#[derive(Debug, Clone)]
pub enum Test {
    Equals(&'static str),
    Contains(&'static str),
    Between(i64, i64),
    Is(bool),
}

impl Policy {
    pub fn yaml(&self, name: usize) -> String {
        let list = |policies: &[Policy]| Vec::from_iter(policies.iter().map(|policy| policy.yaml(0))).join(", ");
        let (kind, block) = match self {
            Self::Latency(above, most) => ("latency", format!("threshold_ms: {above}, upper_threshold_ms: {most}")),
            Self::SpanCount(least, most) => ("span_count", format!("min_spans: {least}, max_spans: {most}")),
            Self::Status(code) => ("status_code", format!("status_codes: [{}]", ["UNSET", "OK", "ERROR"][*code])),
            Self::Flags => ("trace_flags", String::new()),
            Self::State(value) => ("trace_state", format!("key: a, values: ['{value}']")),
            Self::Attribute { key, test, is_inverted } => {
                let (kind, rest) = test.yaml();
                (kind, format!("key: {key}, invert_match: {is_inverted}, {rest}"))
            }
            Self::Not(policy) => ("not", format!("not_sub_policy: {}", policy.yaml(0))),
            Self::And(policies) => ("and", format!("and_sub_policy: [{}]", list(policies))),
            Self::Drop(policies) => ("drop", format!("drop_sub_policy: [{}]", list(policies))),
        };
        format!("{{name: p{name}, type: {kind}, {kind}: {{{block}}}}}")
    }

    pub fn matches(&self, trace: &Trace) -> bool {
        let spans = || trace.iter().map(|(_, span)| span);
        match self {
            Self::Latency(above, most) => {
                let start = spans().map(|span| span.start_time_unix_nano).min().unwrap();
                let end = spans().map(|span| span.end_time_unix_nano).max().unwrap();
                let millis = (end as i64 - start as i64) / 1_000_000;
                millis > *above && (*most == 0 || millis <= *most)
            }
            Self::SpanCount(least, most) => trace.len() >= *least && (*most == 0 || trace.len() <= *most),
            Self::Status(code) => spans().any(|span| span.status.clone().unwrap_or_default().code == *code as i32),
            Self::Flags => spans().any(|span| span.flags % 2 == 1),
            Self::State(value) => spans().any(|span| span.trace_state.split(',').any(|at| at == format!("a={value}"))),
            Self::Attribute { key, test, is_inverted } => {
                let has = |attributes: &[KeyValue], is_resource| {
                    let first = attributes.iter().find(|attribute| attribute.key == *key);
                    first.is_some_and(|first| test.accepts(first.value.clone().unwrap_or_default().value, is_resource))
                };
                trace.iter().any(|(resource, span)| has(resource, true) || has(&span.attributes, false)) != *is_inverted
            }
            Self::Not(policy) => !policy.matches(trace),
            Self::And(policies) | Self::Drop(policies) => policies.iter().all(|policy| policy.matches(trace)),
        }
    }
}

impl Test {
    fn yaml(&self) -> (&'static str, String) {
        match self {
            Self::Equals(text) => ("string_attribute", format!("values: ['{text}']")),
            Self::Contains(text) => ("string_attribute", format!("values: ['{text}'], enabled_regex_matching: true")),
            Self::Between(min, max) => ("numeric_attribute", format!("min_value: {min}, max_value: {max}")),
            Self::Is(value) => ("boolean_attribute", format!("value: {value}")),
        }
    }

    fn accepts(&self, value: Option<Value>, is_resource: bool) -> bool {
        let text = if let Some(Value::StringValue(text)) = &value { text.as_str() } else { "" };
        let number = if let Some(Value::IntValue(number)) = value { number } else { 0 };
        match *self {
            Self::Equals(expected) => !text.is_empty() && text == expected,
            Self::Contains(part) => (is_resource || !text.is_empty()) && text.contains(part),
            Self::Between(min, max) => (min == 0 || number >= min) && (max == 0 || number <= max),
            Self::Is(expected) => (value == Some(Value::BoolValue(true))) == expected,
        }
    }
}
