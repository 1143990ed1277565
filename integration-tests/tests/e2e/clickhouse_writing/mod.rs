//! Writing to a real ClickHouse.

mod answers;
mod collector;
mod faults;
mod tables;
mod tls;

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::common::v1::AnyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use spanferry_integration_tests::items::Export;
use spanferry_integration_tests::{LogsRequest, RUNTIME, Request, audit};
use spanferry_schema::{Batch, Outage, StoreError, Storer};
use spanferry_store::Store;

/// Each row of spans as [`span_lines`] gives it.
const SPAN_LINES: &str = "SELECT TraceId, SpanId, toUnixTimestamp64Nano(Timestamp), Duration, SpanName, \
                          SpanAttributes['url.path'] FROM otel_traces";
const LOG_LINES: &str = "SELECT TraceId, SpanId, toUnixTimestamp64Nano(Timestamp), Body FROM otel_logs";

fn try_write<R: Export>(store: &Store, request: &R) -> Result<(), StoreError> {
    let batch = Batch::parse_as(R::SIGNAL, request.encode_to_vec()).unwrap().batch;
    RUNTIME.block_on(store.store(batch)).map(drop)
}

#[track_caller]
fn write<R: Export>(store: &Store, request: &R) {
    try_write(store, request).unwrap();
}

/// The reason of an outage for which no span is suspected.
#[track_caller]
fn blameless(answer: Result<(), StoreError>) -> String {
    match answer {
        Err(StoreError::Unavailable { outage: Outage::Unreachable, reason, .. }) => reason,
        other => panic!("{other:?}"),
    }
}

fn text(value: &Option<AnyValue>) -> &str {
    match value.as_ref().and_then(|any| any.value.as_ref()) {
        Some(Value::StringValue(text)) => text,
        other => panic!("{other:?} is no text"),
    }
}

/// The IDs and content of generated spans.
fn span_lines(request: &Request) -> BTreeSet<String> {
    let lines = audit::spans(request).map(|span| {
        let ids = [&span.trace_id, &span.span_id].map(hex::encode).join("\t");
        let duration = span.end_time_unix_nano.wrapping_sub(span.start_time_unix_nano);
        let path = text(&span.attributes.iter().find(|pair| pair.key == "url.path").unwrap().value);
        format!("{ids}\t{}\t{duration}\t{}\t{path}", span.start_time_unix_nano as i64, span.name)
    });
    lines.collect()
}

fn log_lines(request: &LogsRequest) -> BTreeSet<String> {
    let records = request.resource_logs.iter().flat_map(|part| &part.scope_logs).flat_map(|part| &part.log_records);
    let lines = records.map(|record| {
        let ids = [&record.trace_id, &record.span_id].map(hex::encode).join("\t");
        format!("{ids}\t{}\t{}", record.time_unix_nano, text(&record.body))
    });
    lines.collect()
}

fn lines(answer: &str) -> BTreeSet<String> {
    answer.lines().map(String::from).collect()
}
