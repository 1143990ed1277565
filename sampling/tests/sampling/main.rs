//! The tests of the crate, in one binary. `sampling_collector` in the end-to-end tests compares it with the Collector.

mod decisions;
mod errors;
mod file;
mod generate;
mod limits;
mod model;
mod properties;
mod thresholds;

use std::sync::Arc;

use prost::Message;
use spanferry_sampling::{Decision, Policies, Summarizer, Summary};
use spanferry_schema::otlp::trace::v1::Span;
use spanferry_schema::{SpanParts, TraceId};

/// With no variables set.
fn parse(file: &str) -> Policies {
    Policies::parse_with(file.as_bytes(), |_| None).unwrap_or_else(|error| panic!("{error}\n{file}"))
}

/// A policy that is named after its type.
fn policy(kind: &str, block: &str) -> String {
    format!("{{name: {kind}, type: {kind}, {kind}: {{{block}}}}}")
}

fn file_of(policies: &[&str]) -> String {
    format!("policies: [{}]", policies.join(", "))
}

fn id(number: u128) -> TraceId {
    TraceId::from_bytes(number.to_be_bytes())
}

/// A root span of trace 1.
fn span() -> Span {
    Span { trace_id: id(1).to_bytes().to_vec(), span_id: vec![1; 8], ..Span::default() }
}

fn request(spans: &[Span]) -> Vec<u8> {
    spans.iter().flat_map(|span| SpanParts::request(&[], &[], &span.encode_to_vec())).collect()
}

/// That of the request's only trace.
fn summary(policies: &Arc<Policies>, request: &[u8]) -> Summary {
    let mut traces = Vec::new();
    assert!(!Summarizer::new(Arc::clone(policies)).summarize(request, &mut traces).unwrap());
    assert_eq!(traces.len(), 1);
    traces[0].1
}

/// The decision on a trace with full buckets, and the policies that matched.
fn decide(policies: &Arc<Policies>, spans: &[Span]) -> (Decision, Vec<usize>) {
    let trace = TraceId::from_bytes(spans[0].trace_id[..].try_into().unwrap());
    let mut summary = summary(policies, &request(spans));
    let mut matched = vec![usize::MAX];
    (policies.decide(trace, &mut summary, &mut policies.limits(1), 0, &mut matched), matched)
}
