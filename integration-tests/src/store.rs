//! Own stores, and finding spans in them.

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::common::v1::{InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::Message;
use spanferry_schema::{TraceId, tags};
use spanferry_store::{Store, Trace};
use spanferry_xtask::postgres::Postgres;
use spanferry_xtask::process::Scratch;

use crate::audit::{Audit, SpanSet, spans_mut};
use crate::generator::text;
use crate::{RUNTIME, Request, certificates, within_patience};

pub fn start_postgres() -> (Postgres, Scratch) {
    let (scratch, [certificate, key]) = (Scratch::new().unwrap(), ["server.pem", "server.key"].map(certificates::read));
    (Postgres::start(scratch.path(), &certificate, &key).unwrap(), scratch)
}

pub fn trace(store: &Store, id: u128) -> Option<Trace> {
    RUNTIME.block_on(store.trace(TraceId::from_bytes(id.to_be_bytes()))).unwrap()
}

/// Compares what the store holds with `acknowledged`, once it has all of it or patience ends.
pub fn audit(store: &Store, acknowledged: &SpanSet) -> Audit {
    let (traces, mut found) = (BTreeSet::from_iter(acknowledged.keys().map(|(trace, _)| trace)), SpanSet::default());
    within_patience(|| {
        found = SpanSet::default();
        let spans = traces.iter().map_while(|id| trace(store, *id)).flat_map(|trace| trace.spans);
        spans.for_each(|span| found.add_encoded(&span.otlp()));
        found.covers(acknowledged)
    });
    Audit::new(acknowledged, &found, &SpanSet::default())
}

/// The same for the Collector's tables, at once. Both sides are reduced to what those have columns for.
pub fn audit_columns(store: &Store, sent: &Request) -> Audit {
    let mut found = SpanSet::default();
    for id in SpanSet::of([sent]).traces() {
        for span in trace(store, id).into_iter().flat_map(|trace| trace.spans) {
            found.add(in_columns(Request::decode(&*span.otlp()).unwrap()));
        }
    }
    Audit::new(&SpanSet::of([&in_columns(sent.clone())]), &found, &SpanSet::default())
}

fn as_text(attributes: &[KeyValue]) -> Vec<KeyValue> {
    let mut texts = Vec::from_iter(tags::of_attributes(attributes).map(|(key, value)| text(key, value.to_string())));
    texts.sort_by(|a, b| a.key.cmp(&b.key));
    texts
}

fn in_columns(mut request: Request) -> Request {
    for resource in &mut request.resource_spans {
        let attributes = as_text(&resource.resource.take().unwrap_or_default().attributes);
        resource.resource = Some(Resource { attributes, ..Resource::default() });
        resource.schema_url.clear();
        for scope in &mut resource.scope_spans {
            let InstrumentationScope { name, version, .. } = scope.scope.take().unwrap_or_default();
            scope.scope = Some(InstrumentationScope { name, version, ..InstrumentationScope::default() });
            scope.schema_url.clear();
        }
    }
    for span in spans_mut(&mut request) {
        span.attributes = as_text(&span.attributes);
        span.status.get_or_insert_default();
        span.flags = 0;
        span.dropped_events_count = 0;
        span.events.iter_mut().for_each(|event| event.attributes = as_text(&event.attributes));
        for link in &mut span.links {
            link.attributes = as_text(&link.attributes);
            link.flags = 0;
        }
    }
    request
}
