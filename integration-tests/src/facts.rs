//! Spans as sets of one-line facts, for comparing them across formats that keep less than OTLP.

use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Any;
use opentelemetry_proto::tonic::common::v1::{AnyValue, KeyValue};
use serde_json::Value;
use spanferry_xtask::jaeger::Jaeger;

use crate::audit::key;
use crate::{Request, jaeger};

/// A span's IDs and start in microseconds, and something about it.
pub type Facts = BTreeSet<(String, String)>;

pub fn text(value: &AnyValue) -> String {
    match value.value.as_ref().unwrap() {
        Any::StringValue(text) => text.clone(),
        Any::BoolValue(value) => value.to_string(),
        Any::IntValue(value) => value.to_string(),
        Any::DoubleValue(value) => value.to_string(),
        Any::BytesValue(bytes) => STANDARD.encode(bytes),
        Any::ArrayValue(list) => format!("[{}]", Vec::from_iter(list.values.iter().map(text)).join(",")),
        other => format!("{other:?}"),
    }
}

/// Each as `KEY=VALUE`.
pub fn pairs(attributes: &[KeyValue]) -> BTreeSet<String> {
    attributes
        .iter()
        .map(|attribute| format!("{}={}", attribute.key, text(attribute.value.as_ref().unwrap())))
        .collect()
}

/// What every encoding keeps: times in microseconds, and attributes as text, be they the span's or the resource's.
pub fn of_otlp<'a>(requests: impl IntoIterator<Item = &'a Request>) -> Facts {
    let mut facts = Facts::new();
    for resource in requests.into_iter().flat_map(|request| &request.resource_spans) {
        for (scope, span) in
            resource.scope_spans.iter().flat_map(|scope| scope.spans.iter().map(move |span| (scope, span)))
        {
            let (scope, status) = (scope.scope.clone().unwrap_or_default(), span.status.clone().unwrap_or_default());
            let own = [
                format!("name {}", span.name),
                format!("parent {}", hex::encode(&span.parent_span_id)),
                format!("kind {}", span.kind),
                format!("duration {}", (span.end_time_unix_nano - span.start_time_unix_nano) / 1000),
                format!("status {} {}", status.code, status.message),
                format!("state {}", span.trace_state),
                format!("scope {} {}", scope.name, scope.version),
            ];
            let events = span.events.iter().map(|event| {
                format!("event {} {} {:?}", event.time_unix_nano / 1000, event.name, pairs(&event.attributes))
            });
            let links = span
                .links
                .iter()
                .map(|link| format!("link {} {}", hex::encode(&link.trace_id), hex::encode(&link.span_id)));
            let attributes = pairs(&span.attributes)
                .into_iter()
                .chain(pairs(&resource.resource.clone().unwrap_or_default().attributes));
            let about = format!("{:x?} {}", key(span), span.start_time_unix_nano / 1000);
            facts
                .extend(own.into_iter().chain(events).chain(links).chain(attributes).map(|fact| (about.clone(), fact)));
        }
    }
    facts
}

/// Everything that Jaeger's API says about these traces, in whatever order.
pub fn in_jaeger(jaeger: &Jaeger, traces: &BTreeSet<u128>) -> Facts {
    let items = |list: &Value| list.as_array().cloned().unwrap_or_default();
    let tags =
        |list: &Value| {
            BTreeSet::from_iter(items(list).iter().map(|tag| {
                format!("{} {} {}", tag["key"].as_str().unwrap(), tag["type"].as_str().unwrap(), tag["value"])
            }))
        };
    let mut facts = Facts::new();
    jaeger::visit_traces(jaeger, traces.clone(), |key, span| {
        let about = format!("{key:x?} {}", span["startTime"]);
        let mut add = |what: &str, all: Vec<String>| {
            facts.extend(all.iter().map(|fact| (about.clone(), format!("{what} {fact}"))))
        };
        ["operationName", "duration", "flags"].into_iter().for_each(|field| add(field, vec![span[field].to_string()]));
        add("service", vec![span["process"]["serviceName"].to_string()]);
        add("reference", items(&span["references"]).iter().map(Value::to_string).collect());
        add("tag", tags(&span["tags"]).into_iter().collect());
        add("process", tags(&span["process"]["tags"]).into_iter().collect());
        add(
            "log",
            items(&span["logs"]).iter().map(|log| format!("{} {:?}", log["timestamp"], tags(&log["fields"]))).collect(),
        );
    });
    facts
}

/// The facts that only `before` has, after `-`, and those that only `after` has, after `+`.
pub fn changes(before: &Facts, after: &Facts) -> Vec<String> {
    let signed =
        |sign, from: &Facts, other| Vec::from_iter(from.difference(other).map(|(_, fact)| format!("{sign} {fact}")));
    BTreeSet::from_iter([signed('-', before, after), signed('+', after, before)].concat()).into_iter().collect()
}

/// How many different spans they are about.
pub fn spans(facts: &Facts) -> usize {
    BTreeSet::from_iter(facts.iter().map(|(about, _)| about)).len()
}
