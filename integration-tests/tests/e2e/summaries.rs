//! Traces that are summed up or read in parts agree with those that are loaded whole.

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::generator::{self, text};
use spanferry_integration_tests::{RUNTIME, store};
use spanferry_schema::TraceId;
use spanferry_store::{Error, Query, Sort, Store};
use spanferry_xtask::process::Scratch;

use crate::store::{of, put, span};

const LARGE: u128 = 0xa;

/// It has 2,500 spans, some of them long, between traces of one. One service's first span is long too.
fn fill(store: &Store) {
    let step = |id: u64| Span {
        status: id.is_multiple_of(100).then(|| Status { code: 2, ..Default::default() }),
        attributes: vec![text("padding", generator::noise(if id.is_multiple_of(40) { 30_000 } else { 10 }))],
        ..span(LARGE, id, if id == 12 { 0 } else { 12 }, &format!("step {id}"), id % 7)
    };
    put(store, &of("web", (10..2000).map(step).collect()));
    put(store, &of("db", (2000..2509).map(step).collect()));
    put(store, &of("db", vec![span(LARGE, 2509, 9999, "orphan", 1)]));
    put(store, &of("web", [1, 500, 1500, 3000].map(|id| span(id.into(), id, 0, "small", 3)).into()));
    put(store, &of("web", vec![span(0xb, 700, 5, "no root", 2)]));
    put(store, &of("web", vec![Span { end_time_unix_nano: 0, ..span(0xc, 800, 0, "no end", 0) }]));
    put(store, &generator::varied());
}

/// For the suite that every store passes.
pub fn check(store: &Store) {
    fill(store);
    RUNTIME.block_on(async {
        let large = store.summary(TraceId::from_bytes(LARGE.to_be_bytes())).await.unwrap().unwrap();
        assert_eq!((large.total.spans, large.total.errors, large.orphans), (2500, 25, 1));
        assert_eq!((large.service.as_str(), large.operation.as_str()), ("web", "step 12"));
        assert_eq!((large.services["db"].spans, large.services["db"].errors), (510, 6));
        assert_eq!(large.period, 10_000_000_000..2_509_001_000_000);
        assert!(store.summary(TraceId::from_bytes([9; 16])).await.unwrap().is_none());

        let all = store.traces(&Query::default()).await.unwrap().items;
        assert_eq!(all.len(), 10);
        for trace in &all {
            let summary = store.summary(trace.id).await.unwrap().unwrap();
            assert_eq!(summary, trace.summary());
            assert_eq!((summary.is_finished, summary.period), (trace.is_finished(), trace.period()));
            let parts = store.trace_parts(trace.id).await.unwrap().unwrap();
            let joined = parts.collect(|_| Ok::<_, Error>(())).await.unwrap();
            assert!(joined.spans.iter().map(|span| span.otlp()).eq(trace.spans.iter().map(|span| span.otlp())));
        }
        for sort in [Sort::Newest, Sort::Oldest, Sort::Longest, Sort::Shortest] {
            let mut query = Query::default();
            query.sort = sort;
            let at_once = store.trace_ids(&query).await.unwrap().items;
            assert_eq!(BTreeSet::from_iter(&at_once), all.iter().map(|trace| &trace.id).collect());
            query.limit = Some(3);
            assert_eq!(paged(store, query).await, at_once, "{sort:?}");
        }
    });

    // The summary of a large trace may be remembered, but not past a change.
    put(store, &of("db", vec![span(LARGE, 9999, 12, "late parent", 1)]));
    let large = RUNTIME.block_on(store.summary(TraceId::from_bytes(LARGE.to_be_bytes()))).unwrap().unwrap();
    assert_eq!((large.total.spans, large.orphans, large.is_finished), (2501, 0, true));
}

async fn paged(store: &Store, mut query: Query) -> Vec<TraceId> {
    let mut ids = Vec::new();
    loop {
        let page = store.summaries(&query).await.unwrap();
        ids.extend(page.items.iter().map(|summary| summary.id));
        query.after = page.next;
        if query.after.is_none() {
            return ids;
        }
    }
}

#[test]
fn in_sqlite() {
    let scratch = Scratch::new().unwrap();
    check(&Store::sqlite(scratch.path().join("spans.db")).unwrap());
}

#[test]
fn in_postgres() {
    let (postgres, _data) = store::start_postgres();
    check(&Store::postgres(&postgres.url(), None).unwrap());
}

#[test]
fn in_clickhouse() {
    check(&Database::fresh().store());
}
