//! Own stores, and finding spans in them.

use std::collections::BTreeSet;

use spanferry_schema::TraceId;
use spanferry_store::{Store, Trace};
use spanferry_xtask::postgres::Postgres;
use spanferry_xtask::process::Scratch;

use crate::audit::{Audit, SpanSet};
use crate::{RUNTIME, certificates, within_patience};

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
