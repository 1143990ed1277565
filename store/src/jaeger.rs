//! Traces as Jaeger's HTTP API writes them.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};
use spanferry_schema::TraceId;
use spanferry_schema::tags::{Reference, references};

use crate::{StoredSpan, Tag, TagValue, Trace};

/// JavaScript reads larger integers inexactly, so they are written as text.
const LARGEST_SAFE_INTEGER: u64 = (1 << 53) - 1;

/// What is said of a trace that has more spans than are loaded.
pub const TRUNCATED: &str = "the trace has more spans than are shown";

/// One element of an answer's `data`.
pub fn trace(trace: &Trace) -> Value {
    let mut processes = Processes::default();
    let spans: Vec<Value> = trace.spans.iter().map(|span| processes.span(span)).collect();
    let parsed = |(id, json): (String, String)| (id, serde_json::from_str(&json).unwrap_or_default());
    let processes = Map::from_iter(processes.into_json().map(parsed));
    let warnings = trace.truncated.then_some([TRUNCATED]);
    json!({"traceID": id(trace.id), "spans": spans, "processes": processes, "warnings": warnings})
}

/// A trace's `traceID`.
pub fn id(id: TraceId) -> String {
    trace_id(&id.to_bytes())
}

/// The processes of a trace that is written a span at a time.
#[derive(Debug, Default)]
pub struct Processes {
    /// By their JSON.
    ids: BTreeMap<String, String>,
    memory: usize,
}

impl Processes {
    /// One element of the trace's `spans`.
    pub fn span(&mut self, stored: &StoredSpan) -> Value {
        let own_tags = tags(stored.resource_tags().filter(|(key, _)| *key != "service.name"));
        let process = json!({"serviceName": stored.service(), "tags": own_tags}).to_string();
        let number = self.ids.len() + 1;
        let id = self.ids.entry(process).or_insert_with_key(|process| {
            self.memory += process.capacity() + 100;
            format!("p{number}")
        });
        span(stored, id.clone())
    }

    /// An estimate in bytes.
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// The keys of the trace's `processes`, with their values as JSON text.
    pub fn into_json(self) -> impl Iterator<Item = (String, String)> {
        self.ids.into_iter().map(|(process, id)| (id, process))
    }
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
