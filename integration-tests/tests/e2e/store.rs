//! One conformance suite for SQLite, PostgreSQL and ClickHouse, and what only one of them has.

use std::time::{Duration, UNIX_EPOCH};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::{Event, Link};
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use prost::Message;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::generator::{attribute, text};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, Request, certificates, corpus, eventually, generator, sleep, store};
use spanferry_schema::{SpanBatch, Storer};
use spanferry_store::{ClickHouseSettings, Query, Sort, Store, TagFilter};
use spanferry_xtask::postgres::PASSWORD;
use spanferry_xtask::process::Scratch;

const SECOND: u64 = 1_000_000_000;

pub fn put(store: &Store, request: &Request) {
    let parsed = SpanBatch::parse(request.encode_to_vec()).unwrap();
    assert!(parsed.refused.is_none());
    assert!(RUNTIME.block_on(store.store(parsed.batch)).unwrap().refused.is_none());
}

/// Starts at second `id`, and lasts `millis`.
pub fn span(trace: u128, id: u64, parent: u64, name: &str, millis: u64) -> Span {
    Span {
        trace_id: trace.to_be_bytes().into(),
        span_id: id.to_be_bytes().into(),
        parent_span_id: if parent == 0 { vec![] } else { parent.to_be_bytes().into() },
        name: name.into(),
        start_time_unix_nano: id * SECOND,
        end_time_unix_nano: id * SECOND + millis * 1_000_000,
        ..Default::default()
    }
}

pub fn of(service: &str, spans: Vec<Span>) -> Request {
    let resource = Some(Resource { attributes: vec![text("service.name", service)], ..Default::default() });
    let scope_spans = vec![ScopeSpans { spans, ..Default::default() }];
    Request { resource_spans: vec![ResourceSpans { resource, scope_spans, ..Default::default() }] }
}

fn query(edit: impl FnOnce(&mut Query)) -> Query {
    let mut query = Query::default();
    edit(&mut query);
    query
}

/// What a database keeps of an item.
#[derive(Clone, Copy, PartialEq)]
pub enum Keeps {
    Everything,
    /// What the Collector's tables have columns for. They also expire by themselves, which has a test of its own.
    Columns,
}

#[track_caller]
fn assert_holds(store: &Store, request: &Request, keeps: Keeps) {
    match keeps {
        Keeps::Everything => store::audit(store, &SpanSet::of([request])).assert_exactly_once(),
        Keeps::Columns => store::audit_columns(store, request).assert_exactly_once(),
    }
}

fn conformance(store: &Store, keeps: Keeps) {
    searches(store);
    if keeps == Keeps::Everything {
        retention(store);
    }
    identity(store, keeps);
    derived_tags(store);
    awkward_content(store, keeps);
    paging(store);
    for body in corpus::capture().unwrap_or_default().iter().step_by(if keeps == Keeps::Columns { 100 } else { 10 }) {
        let request = Request::decode(&body[..]).unwrap();
        put(store, &request);
        assert_holds(store, &request, keeps);
    }
}

fn searches(store: &Store) {
    let status = |code| vec![attribute("status", Value::IntValue(code))];
    let log = Event { name: "retry".into(), attributes: vec![text("cause", "Disk FULL")], ..Default::default() };
    // Children first, and trace 3 never gets its root.
    put(store, &of("db", vec![Span { events: vec![log], ..span(1, 2, 1, "b", 5) }, span(3, 5, 9, "e", 20)]));
    assert!(!store::trace(store, 1).unwrap().is_finished());
    let roots = vec![
        Span { attributes: status(90), ..span(1, 1, 0, "a", 100) },
        Span { attributes: status(500), ..span(2, 3, 0, "c", 900) },
        Span { end_time_unix_nano: 0, ..span(4, 4, 0, "d", 0) },
    ];
    put(store, &of("web", roots));

    let names = |edit: &dyn Fn(&mut Query)| -> String {
        RUNTIME.block_on(store.spans(&query(edit))).unwrap().items.into_iter().map(|found| found.span.name).collect()
    };
    let (at, millis) =
        (|second| Some(UNIX_EPOCH + Duration::from_secs(second)), |count| Some(Duration::from_millis(count)));
    assert_eq!(names(&|q| (q.since, q.until) = (at(2), at(4))), "dcb");
    assert_eq!(names(&|q| (q.min_duration, q.max_duration) = (millis(20), millis(100))), "ea");
    assert_eq!(names(&|q| q.service = Some("db".into())), "eb");
    assert_eq!(names(&|q| q.operation = Some("c".into())), "c");
    assert_eq!(names(&|q| (q.service, q.operation) = (Some("db".into()), Some("c".into()))), "");
    assert_eq!(names(&|q| q.service = Some("' OR 1=1 --".into())), "");
    assert_eq!(names(&|q| q.log = Some("disk full".into())), "b");
    assert_eq!(names(&|q| q.finished = Some(false)), "d");
    for (sort, expected) in
        [(Sort::Newest, "edcba"), (Sort::Oldest, "abcde"), (Sort::Longest, "caebd"), (Sort::Shortest, "dbeac")]
    {
        assert_eq!(names(&|q| q.sort = sort), expected);
    }
    // As text, "90" would be the greater.
    for (filter, expected) in
        [("status", "ca"), ("!status", "edb"), ("status>100", "c"), ("status=90.0", "a"), ("status!=90", "c")]
    {
        assert_eq!(names(&|q| q.tags = vec![filter.parse().unwrap()]), expected, "{filter}");
    }

    let traces = |edit: &dyn Fn(&mut Query)| -> Vec<(u8, usize)> {
        let found = RUNTIME.block_on(store.traces(&query(edit))).unwrap().items;
        found.iter().map(|trace| (trace.id.to_bytes()[15], trace.spans.len())).collect()
    };
    assert_eq!(traces(&|q| q.service = Some("db".into())), [(3, 1), (1, 2)]);
    assert_eq!(traces(&|q| q.finished = Some(true)), [(2, 1), (1, 2)]);
    assert_eq!(traces(&|q| q.finished = Some(false)), [(3, 1), (4, 1)]);

    assert_eq!(RUNTIME.block_on(store.services()).unwrap(), ["db", "web"]);
    assert_eq!(
        Vec::from_iter(RUNTIME.block_on(store.operations("db")).unwrap().into_iter().map(|found| found.name)),
        ["b", "e"]
    );
    let calls = RUNTIME.block_on(store.dependencies(UNIX_EPOCH..=at(9).unwrap())).unwrap();
    assert_eq!(Vec::from_iter(calls.iter().map(|call| (&*call.parent, &*call.child, call.calls))), [("web", "db", 1)]);
}

/// Expects the five spans of `searches`.
fn retention(store: &Store) {
    assert_eq!(RUNTIME.block_on(store.expire(Duration::from_secs(3600))).unwrap(), 0);
    sleep(6.0);
    put(store, &of("web", vec![span(5, 1, 0, "young", 1)]));
    assert_eq!(RUNTIME.block_on(store.expire(Duration::from_secs(4))).unwrap(), 5);
    assert!(store::trace(store, 1).is_none() && store::trace(store, 5).is_some());
    assert_eq!(RUNTIME.block_on(store.services()).unwrap(), ["web"]);
}

fn identity(store: &Store, keeps: Keeps) {
    let (client, server) = (Span { kind: 3, ..span(6, 1, 0, "call", 9) }, Span { kind: 2, ..span(6, 1, 0, "call", 7) });
    for _ in 0..2 {
        put(store, &of("caller", vec![client.clone(), client.clone()]));
        put(store, &of("callee", vec![server.clone()]));
    }
    let mut found = Vec::from_iter(store::trace(store, 6).unwrap().spans.into_iter().map(|stored| stored.span));
    // No column says which was stored first.
    if keeps == Keeps::Columns {
        found.sort_by_key(|span| -span.kind);
    }
    assert_eq!(found, [client, server]);
}

/// The tags that are no attributes of the span, and keys and values that a query language might misread.
fn derived_tags(store: &Store) {
    let odd = "'\\\t\n{p0:String}\\N%";
    let event = Event { name: "retry".into(), attributes: vec![text(odd, odd)], ..Default::default() };
    let status = Some(Status { code: 2, message: "no stock".into() });
    let failed = Span { kind: 2, status, events: vec![event], trace_state: "a=b".into(), ..span(7, 1, 0, "f", 1) };
    put(store, &of("derived", vec![failed, span(8, 2, 0, "g", 1)]));
    let filters = ["error=true", "span.kind=server", "otel.status_code=ERROR", "otel.status_description=no stock"];
    let filters = filters.into_iter().chain(["w3c.tracestate", "event=retry"]).map(|text| text.parse().unwrap());
    let found = |filter: TagFilter| {
        let query = query(|q| (q.service, q.tags) = (Some("derived".into()), vec![filter]));
        String::from_iter(RUNTIME.block_on(store.spans(&query)).unwrap().items.into_iter().map(|found| found.span.name))
    };
    for filter in filters.chain([TagFilter::equals(odd, odd)]) {
        assert_eq!(found(filter.clone()), "f", "{filter:?}");
    }
    assert_eq!(
        ["!error", "!span.kind", "service.name=derived"].map(|text| found(text.parse().unwrap())),
        ["g", "g", "gf"]
    );
    let summaries = RUNTIME.block_on(store.summaries(&query(|q| q.service = Some("derived".into())))).unwrap().items;
    assert_eq!(Vec::from_iter(summaries.iter().map(|it| (&*it.operation, it.total.errors))), [("g", 0), ("f", 1)]);
}

fn awkward_content(store: &Store, keeps: Keeps) {
    let attributes = vec![
        attribute("least", Value::IntValue(i64::MIN)),
        attribute("most", Value::IntValue(i64::MAX)),
        attribute("bytes", Value::BytesValue(vec![0, 255])),
        attribute("nan", Value::DoubleValue(f64::NAN)),
        attribute("list", Value::ArrayValue(ArrayValue { values: vec![AnyValue::default()] })),
        text("nul\0", "a\0b 🚢"),
    ];
    let odd = Span {
        span_id: vec![255; 8],
        end_time_unix_nano: u64::MAX,
        events: vec![Event { name: "\0".into(), attributes: attributes.clone(), ..Default::default() }],
        links: vec![Link {
            trace_id: vec![1; 16],
            span_id: vec![2; 8],
            attributes: attributes.clone(),
            ..Default::default()
        }],
        attributes,
        ..span(u128::MAX, 1, 0, &format!("\0{}", generator::noise(20_000)), 1)
    };
    let request = of("ser\0vice", vec![odd]);
    put(store, &request);
    assert_holds(store, &request, keeps);
    let count = |filter: String| {
        let query = query(|q| (q.service, q.tags) = (Some("ser\0vice".into()), vec![filter.parse().unwrap()]));
        RUNTIME.block_on(store.spans(&query)).unwrap().items.len()
    };
    assert_eq!([i64::MAX, i64::MAX - 1].map(|number| count(format!("most={number}"))), [1, 0]);
}

/// With many equal sort keys, and traces whose spans lie on several pages.
fn paging(store: &Store) {
    put(store, &of("paged", (0..90).map(|n| span(100 + n % 30, 1 + n as u64 / 30, 0, "p", n as u64 % 4)).collect()));
    for sort in [Sort::Newest, Sort::Oldest, Sort::Longest, Sort::Shortest] {
        let first = query(|q| (q.service, q.sort, q.limit) = (Some("paged".into()), sort, Some(7)));
        let (mut next, mut spans, mut traces) = (first.clone(), Vec::new(), Vec::new());
        loop {
            let page = RUNTIME.block_on(store.spans(&next)).unwrap();
            spans.extend(page.items.iter().map(|found| (found.trace_id().to_bytes(), found.span.span_id.clone())));
            next.after = page.next;
            if next.after.is_none() {
                break;
            }
        }
        loop {
            let page = RUNTIME.block_on(store.traces(&next)).unwrap();
            traces.extend(page.items.iter().map(|found| found.id.to_bytes()));
            next.after = page.next;
            if next.after.is_none() {
                break;
            }
        }
        assert_eq!((spans.len(), traces.len()), (90, 30), "{sort:?}");
        assert_eq!(
            (std::collections::BTreeSet::from_iter(spans).len(), std::collections::BTreeSet::from_iter(traces).len()),
            (90, 30)
        );
    }
}

#[test]
fn sqlite_conforms() {
    let scratch = Scratch::new().unwrap();
    conformance(&Store::sqlite(scratch.path().join("spans.db")).unwrap(), Keeps::Everything);
}

#[test]
fn clickhouse_conforms() {
    let database = Database::fresh();
    let reader = Store::clickhouse(&ClickHouseSettings::new(database.url_for("reader"))).unwrap();
    assert!(RUNTIME.block_on(reader.traces(&Query::default())).unwrap().items.is_empty());
    conformance(&database.store(), Keeps::Columns);

    // As after a crash, and in tables that another program has made.
    let spans = |store: &Store| RUNTIME.block_on(store.spans(&query(|q| q.limit = Some(50)))).unwrap().items;
    let before = spans(&reader);
    database.sql("DROP VIEW otel_traces_trace_id_ts_mv");
    database.sql("DROP TABLE otel_traces_trace_id_ts");
    database.sql("INSERT INTO otel_traces SELECT otel_traces.* FROM otel_traces, numbers(3) AS copies");
    assert!(spans(&reader).iter().map(|it| &it.span).eq(before.iter().map(|it| &it.span)));
    assert_eq!(store::trace(&reader, 1).unwrap().spans.len(), 2);
}

#[test]
fn postgres_conforms_over_tls_and_names_wrong_credentials() {
    let (postgres, _data) = store::start_postgres();
    let open = |url: &str, ca: &str| Store::postgres(url, Some(certificates::path(ca).as_ref())).unwrap();
    conformance(&open(&postgres.url(), "ca.pem"), Keeps::Everything);

    let failure = |store: Store| RUNTIME.block_on(store.services()).unwrap_err().to_string();
    let wrong_password = failure(open(&postgres.url().replace(PASSWORD, "hunter2"), "ca.pem"));
    assert!(
        wrong_password.contains("password authentication failed") && !wrong_password.contains("hunter2"),
        "{wrong_password}"
    );
    let stranger = failure(open(&postgres.url(), "other-ca.pem"));
    assert!(stranger.contains("certificate"), "{stranger}");
}

#[test]
fn consumers_share_a_postgres_that_crashes() {
    let (pipeline, (mut postgres, _data)) = (Pipeline::shared(), store::start_postgres());
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let consumers =
        [(); 2].map(|()| pipeline.consumer(&postgres.url(), &["--poison-after", "2s", "--log-level", "debug"]));
    let load = Load::with(&gateway.url(), 400, |_| {});
    eventually("both deliver", || consumers.iter().all(|consumer| consumer.metric("spans_delivered_total") > 0.0));
    postgres.crash().unwrap();
    load.advance(2000);
    postgres.resume().unwrap();
    load.advance(400);
    let acknowledged = load.stop();
    pipeline.await_commits();
    store::audit(&Store::postgres(&postgres.url(), None).unwrap(), &acknowledged).assert_exactly_once();
    assert!(pipeline.dead_letters().is_empty());
    assert!(
        consumers
            .iter()
            .all(|consumer| ![PASSWORD, "with parameters"].iter().any(|text| consumer.log().contains(text)))
    );
}

#[test]
fn a_locked_sqlite_is_an_outage() {
    let pipeline = Pipeline::local();
    let (node, database) = (pipeline.run_all(&["--poison-after", "1s"]), pipeline.path("data/spans.db"));
    let intruder = rusqlite::Connection::open(&database).unwrap();
    intruder.execute_batch("BEGIN IMMEDIATE").unwrap();
    let acknowledged = node.send(&generator::request(400));
    node.await_log("database is locked");
    drop(intruder);
    store::audit(&Store::sqlite(database).unwrap(), &acknowledged).assert_exactly_once();
    assert!(pipeline.dead_spans().is_empty());
}

#[test]
fn a_database_of_version_1_opens_and_a_newer_one_is_refused() {
    let scratch = Scratch::new().unwrap();
    let path = scratch.path().join("spans.db");
    let raw = rusqlite::Connection::open(&path).unwrap();
    raw.execute_batch(include_str!("../../fixtures/store-v1.sql")).unwrap();
    let (store, request) = (Store::sqlite(&path).unwrap(), of("web", vec![span(1, 1, 0, "a", 100)]));
    store::audit(&store, &SpanSet::of([&request])).assert_exactly_once();
    // Holds only while the hashes are computed as they were.
    put(&store, &request);
    let search = query(|q| (q.service, q.operation) = (Some("web".into()), Some("a".into())));
    assert_eq!(RUNTIME.block_on(store.spans(&search)).unwrap().items.len(), 1);
    assert_eq!(RUNTIME.block_on(store.operations("web")).unwrap().len(), 1);

    raw.execute_batch("INSERT INTO spanferry_schema VALUES (99)").unwrap();
    assert!(Store::sqlite(&path).is_err_and(|error| error.to_string().contains("version 99")));
}
