//! Finding spans through Jaeger's query API.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;
use spanferry_xtask::jaeger::{Jaeger, Ports};
use spanferry_xtask::process::Scratch;

use crate::audit::{Key, SpanSet};
use crate::client;

pub fn start() -> (Jaeger, Scratch) {
    let scratch = Scratch::new().unwrap();
    (Jaeger::start(scratch.path(), Ports::free()).unwrap(), scratch)
}

/// Calls `visit` with every stored span of the traces in `spans`, in Jaeger's JSON and not deduplicated.
pub fn visit(jaeger: &Jaeger, spans: &SpanSet, mut visit: impl FnMut(Key, &Value)) {
    visit_traces(jaeger, spans.keys().map(|(trace, _)| trace).collect(), &mut visit);
}

/// The same by trace ID. Each span has its `process`.
pub fn visit_traces(jaeger: &Jaeger, traces: BTreeSet<u128>, mut visit: impl FnMut(Key, &Value)) {
    for traces in Vec::from_iter(traces).chunks(200) {
        let query: String = traces.iter().map(|trace| format!("&traceID={trace:032x}")).collect();
        let answer = client::get(&format!("{}/api/traces?raw=true{query}", jaeger.query_url())).unwrap().json();
        for trace in answer["data"].as_array().into_iter().flatten() {
            for mut span in trace["spans"].as_array().unwrap().iter().cloned() {
                span["process"] = trace["processes"][span["processID"].as_str().unwrap()].clone();
                let id = |name: &str| u128::from_str_radix(span[name].as_str().unwrap(), 16).unwrap();
                visit((id("traceID"), id("spanID") as u64), &span);
            }
        }
    }
}

/// The name and the duration in microseconds of each span that Jaeger has.
pub fn find(jaeger: &Jaeger, spans: &SpanSet) -> HashMap<Key, (String, u64)> {
    let mut found = HashMap::new();
    visit(jaeger, spans, |key, span| {
        found.insert(key, (span["operationName"].as_str().unwrap().to_owned(), span["duration"].as_u64().unwrap()));
    });
    found
}

/// How many of `spans` Jaeger does not have.
pub fn missing(jaeger: &Jaeger, spans: &SpanSet) -> usize {
    let found = find(jaeger, spans);
    spans.keys().filter(|key| !found.contains_key(key)).count()
}

/// The value of a span's tag, or null.
pub fn tag<'a>(span: &'a Value, key: &str) -> &'a Value {
    span["tags"].as_array().unwrap().iter().find(|tag| tag["key"] == key).map_or(&Value::Null, |tag| &tag["value"])
}

/// The ID in a span's first reference.
pub fn parent(span: &Value) -> Option<u64> {
    Some(u64::from_str_radix(span["references"][0]["spanID"].as_str()?, 16).unwrap())
}

/// A span from Zipkin also has its message under this key.
pub fn has_failed(span: &Value) -> bool {
    span["tags"].as_array().unwrap().iter().any(|tag| tag["key"] == "error" && tag["value"] == true)
}
