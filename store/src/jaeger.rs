//! Traces as Jaeger's HTTP API writes them.

use std::collections::HashMap;

use serde_json::{Map, Value, json};

use crate::otlp::common::v1::any_value::Value::StringValue;
use crate::{StoredSpan, Tag, TagValue, Trace};

/// JavaScript reads larger integers inexactly, so they are written as text.
const LARGEST_SAFE_INTEGER: u64 = (1 << 53) - 1;

/// One element of an answer's `data`.
pub fn trace(trace: &Trace) -> Value {
    let (mut ids, mut processes) = (HashMap::new(), Map::new());
    let mut process_id = |span: &StoredSpan| {
        let process = json!({"serviceName": span.service(), "tags": tags(span.resource_tags().filter(|(key, _)| *key != "service.name"))});
        let id = format!("p{}", processes.len() + 1);
        let id: &String = ids.entry(process.to_string()).or_insert(id);
        processes.entry(id).or_insert(process);
        id.clone()
    };
    let spans: Vec<Value> = trace.spans.iter().map(|stored| span(stored, process_id(stored))).collect();
    let warnings = trace.truncated.then_some(["the trace has more spans than are shown"]);
    json!({"traceID": trace_id(&trace.id.to_bytes()), "spans": spans, "processes": processes, "warnings": warnings})
}

fn span(stored: &StoredSpan, process_id: String) -> Value {
    let span = &stored.span;
    let logs: Vec<Value> =
        stored.logs().map(|(time, fields)| json!({"timestamp": time / 1000, "fields": tags(fields)})).collect();
    json!({
        "traceID": trace_id(&span.trace_id),
        "spanID": hex::encode(&span.span_id),
        "operationName": span.name,
        "references": references(stored),
        "startTime": span.start_time_unix_nano / 1000,
        "duration": stored.duration().as_micros() as u64,
        "tags": tags(stored.tags()),
        "logs": logs,
        "processID": process_id,
        "warnings": null,
    })
}

/// The parent, then the links. A link to the parent only says what kind of parent it is.
fn references(stored: &StoredSpan) -> Vec<Value> {
    let reference = |kind, trace: &[u8], span: &[u8]| json!({"refType": kind, "traceID": trace_id(trace), "spanID": hex::encode(span)});
    let mut all = Vec::from_iter(stored.parent_id().map(|parent| reference("CHILD_OF", &stored.span.trace_id, parent)));
    for link in &stored.span.links {
        let mut kinds = link.attributes.iter().filter(|attribute| attribute.key == "opentracing.ref_type");
        let is_child =
            kinds.any(|kind| kind.value.as_ref().is_some_and(|any| any.value == Some(StringValue("child_of".into()))));
        let linked = reference(if is_child { "CHILD_OF" } else { "FOLLOWS_FROM" }, &link.trace_id, &link.span_id);
        if link.trace_id == stored.span.trace_id && stored.parent_id() == Some(&link.span_id) {
            all[0] = linked;
        } else {
            all.push(linked);
        }
    }
    all
}

/// Without an upper half that is zero.
fn trace_id(bytes: &[u8]) -> String {
    hex::encode(bytes.strip_prefix(&[0; 8]).unwrap_or(bytes))
}

fn tags<'a>(tags: impl IntoIterator<Item = Tag<'a>>) -> Vec<Value> {
    let one = |(key, value): Tag<'_>| {
        let (kind, json) = match &value {
            TagValue::Text(text) => ("string", json!(text)),
            TagValue::Bool(switch) => ("bool", json!(switch)),
            TagValue::Int(number) if number.unsigned_abs() <= LARGEST_SAFE_INTEGER => ("int64", json!(number)),
            TagValue::Int(_) => ("int64", json!(value.to_string())),
            TagValue::Double(number) if number.is_finite() => ("float64", json!(number)),
            TagValue::Double(_) => ("string", json!(value.to_string())),
            TagValue::Bytes(_) => ("binary", json!(value.to_string())),
        };
        json!({"key": key, "type": kind, "value": json})
    };
    tags.into_iter().map(one).collect()
}
