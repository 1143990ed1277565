//! Traces as Jaeger's HTTP API writes them.

use std::collections::HashMap;

use serde_json::{Map, Value, json};
use spanferry_schema::tags::{Reference, references};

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
        "references": references(span).into_iter().map(reference).collect::<Value>(),
        "startTime": span.start_time_unix_nano / 1000,
        "duration": stored.duration().as_micros() as u64,
        "tags": tags(stored.tags()),
        "logs": logs,
        "processID": process_id,
        "warnings": null,
    })
}

fn reference(to: Reference<'_>) -> Value {
    json!({"refType": to.kind, "traceID": trace_id(to.trace_id), "spanID": hex::encode(to.span_id)})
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
