//! Log records in the own store: one suite for SQLite and PostgreSQL, and their migrations.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use opentelemetry_proto::tonic::common::v1::AnyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::logs::v1::{LogRecord, LogsData, ResourceLogs, ScopeLogs};
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::Message;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::generator::{self, text};
use spanferry_integration_tests::{RUNTIME, eventually, fixture, sleep, store};
use spanferry_schema::{Batch, Merger, Signal, SpanParts, StoreError, Storer, TraceId};
use spanferry_store::{LogQuery, Store, StoredLog};
use spanferry_xtask::process::Scratch;

use crate::store::{of, put, span};

const SECOND: u64 = 1_000_000_000;

pub fn log(second: u64, body: &str) -> LogRecord {
    let body = Some(AnyValue { value: Some(Value::StringValue(body.into())) });
    LogRecord { time_unix_nano: second * SECOND, body, ..Default::default() }
}

pub fn in_trace(trace: u128, record: LogRecord) -> LogRecord {
    LogRecord { trace_id: trace.to_be_bytes().into(), ..record }
}

pub fn logs_of(service: &str, log_records: Vec<LogRecord>) -> Batch {
    let resource = Some(Resource { attributes: vec![text("service.name", service)], ..Default::default() });
    let scope_logs = vec![ScopeLogs { log_records, ..Default::default() }];
    let request = LogsData { resource_logs: vec![ResourceLogs { resource, scope_logs, ..Default::default() }] };
    Batch::parse_as(Signal::Logs, request.encode_to_vec()).unwrap().batch
}

pub fn keep(store: &Store, batch: &Batch) {
    assert_eq!(RUNTIME.block_on(store.store(batch.clone())).unwrap().refused, None);
}

/// From all pages.
fn find(store: &Store, edit: impl FnOnce(&mut LogQuery)) -> Vec<StoredLog> {
    let mut query = LogQuery::default();
    edit(&mut query);
    let mut found = Vec::new();
    loop {
        let page = RUNTIME.block_on(store.logs(&query)).unwrap();
        assert!(page.items.len() <= query.limit.unwrap_or(20));
        found.extend(page.items);
        query.after = page.next;
        if query.after.is_none() {
            return found;
        }
    }
}

fn bodies(store: &Store, service: &str) -> Vec<String> {
    let oldest_first = |query: &mut LogQuery| {
        query.service = Some(service.into());
        query.oldest_first = true;
    };
    find(store, oldest_first).iter().map(StoredLog::body).collect()
}

fn conformance(store: &Store) {
    searches(store);
    retention(store);
    repeats(store);
    records_without_a_time(store);
    lines_of_the_same_second(store);
    awkward_content(store);
    paging(store);
    assert_eq!(Vec::from_iter(Signal::ALL.iter().map(|&signal| store.takes(signal))), [true, true, false]);
    let answer = RUNTIME.block_on(store.store(Batch::empty(Signal::Metrics)));
    assert_eq!(answer, Err(StoreError::not_taken(Signal::Metrics)));
}

fn searches(store: &Store) {
    let web = vec![
        in_trace(1, LogRecord { severity_number: 9, ..log(1, "a: Straße") }),
        LogRecord { severity_text: "warning".into(), attributes: vec![text("cause", "Disk FULL")], ..log(3, "c") },
        in_trace(0, LogRecord { observed_time_unix_nano: 5 * SECOND, event_name: "ΟΔΟΣΑ".into(), ..log(0, "e") }),
    ];
    let db = vec![
        in_trace(1, LogRecord { severity_number: 17, observed_time_unix_nano: 9 * SECOND, ..log(2, "b: 100%") }),
        in_trace(2, LogRecord { severity_number: 5, severity_text: "fatal".into(), ..log(4, "d") }),
    ];
    keep(store, &logs_of("web", web));
    keep(store, &logs_of("db", db));

    let names =
        |edit: &dyn Fn(&mut LogQuery)| String::from_iter(find(store, edit).iter().map(|log| log.body().remove(0)));
    let at = |second| Some(UNIX_EPOCH + Duration::from_secs(second));
    let first_trace = TraceId::from_hex("1");
    assert_eq!(names(&|_| {}), "edcba");
    assert_eq!(names(&|q| q.oldest_first = true), "abcde");
    assert_eq!(names(&|q| q.trace_id = first_trace), "ba");
    assert_eq!(names(&|q| q.trace_id = Some(TraceId::NONE)), "");
    assert_eq!(names(&|q| q.service = Some("db".into())), "db");
    assert_eq!(names(&|q| (q.trace_id, q.service) = (first_trace, Some("db".into()))), "b");
    assert_eq!(names(&|q| (q.since, q.until) = (at(2), at(4))), "dcb");
    assert_eq!(names(&|q| q.since = at(5)), "e");
    for (severity, expected) in [("trace", "dcba"), ("info", "cba"), ("warn", "cb"), ("17", "b"), ("error2", "")] {
        assert_eq!(names(&|q| q.min_severity = severity.parse().ok()), expected, "{severity}");
    }
    for (text, expected) in [("STRASSE", "a"), ("disk full", "c"), ("οδος", "e"), ("%", "b"), ("cause", "")] {
        assert_eq!(names(&|q| q.text = Some(text.into())), expected, "{text}");
    }
}

/// Expects the five records of `searches`.
fn retention(store: &Store) {
    put(store, &of("db", vec![span(1, 1, 0, "old", 1)]));
    assert_eq!(RUNTIME.block_on(store.expire(Duration::from_secs(3600))).unwrap(), 0);
    sleep(6.0);
    // Each has the resource of an old item of the other signal.
    keep(store, &logs_of("db", vec![log(1, "young")]));
    put(store, &of("web", vec![span(2, 1, 0, "young", 1)]));
    assert_eq!(RUNTIME.block_on(store.expire(Duration::from_secs(4))).unwrap(), 6);
    assert_eq!(Vec::from_iter(find(store, |_| {}).iter().map(StoredLog::body)), ["young"]);
    assert!(store::trace(store, 1).is_none() && store::trace(store, 2).is_some());
}

fn repeats(store: &Store) {
    let log = |second, body| LogRecord { observed_time_unix_nano: 1, ..log(second, body) };
    let with_twins = |service| logs_of(service, vec![log(1, "twin"), log(1, "other"), log(1, "twin"), log(2, "last")]);
    let expected = ["twin", "other", "twin", "last"];

    let request = with_twins("repeated");
    let mut merger = Merger::new(Signal::Logs);
    for _ in 0..2 {
        merger.push(request.otlp()).unwrap();
    }
    for batch in [merger.finish(), request, logs_of("repeated", vec![log(2, "last")])] {
        keep(store, &batch);
    }
    assert_eq!(bodies(store, "repeated"), expected);

    // The twins come in different batches, as when a consumer cuts one.
    let halves = with_twins("halved").halves();
    halves.iter().chain(&halves).for_each(|half| keep(store, half));
    assert_eq!(bodies(store, "halved"), expected);
}

fn lines_of_the_same_second(store: &Store) {
    let line = LogRecord { time_unix_nano: 1_700_000_000_000_000_000, ..log(0, "Failed password for root") };
    (0..3).for_each(|_| keep(store, &logs_of("syslog", vec![line.clone()])));
    assert_eq!(bodies(store, "syslog").len(), 3);
}

fn records_without_a_time(store: &Store) {
    let before = SystemTime::now();
    for _ in 0..2 {
        keep(store, &logs_of("timeless", vec![log(0, "tick"), log(0, "tick")]));
    }
    let found = find(store, |query| query.since = Some(before));
    assert_eq!(found.len(), 4);
    let period = before..=SystemTime::now();
    assert!(found.iter().all(|log| period.contains(&(UNIX_EPOCH + Duration::from_nanos(log.time())))));
}

fn awkward_content(store: &Store) {
    let record = LogRecord {
        time_unix_nano: u64::MAX,
        severity_number: -1,
        severity_text: "\0".into(),
        ..in_trace(u128::MAX, log(0, &format!("\0{}", generator::noise(1_500_000))))
    };
    let batch = logs_of("ser\0vice", vec![record]);
    let parts = batch.parts().next().unwrap();
    let [resource, scope, record] =
        [parts.resource, parts.scope, parts.span].map(|known| [known, b"\xa0\x06\x07"].concat());
    let request = SpanParts::request(&resource, &scope, &record);
    keep(store, &Batch::parse_as(Signal::Logs, request.clone()).unwrap().batch);
    let found = find(store, |query| query.service = Some("ser\0vice".into()));
    assert!(found.len() == 1 && found[0].otlp() == request);
    assert_eq!((found[0].time(), found[0].severity()), (u64::MAX, None));
}

/// With many equal times, and more records than one transaction takes.
fn paging(store: &Store) {
    let records = Vec::from_iter((0..2500).map(|number| log(1 + number / 900, &number.to_string())));
    keep(store, &logs_of("paged", records));
    let mut expected = Vec::from_iter((0..2500).map(|number| number.to_string()));
    assert_eq!(bodies(store, "paged"), expected);
    expected.retain(|body| body.contains("77"));
    expected.reverse();
    let found = find(store, |query| {
        query.service = Some("paged".into());
        query.text = Some("77".into());
        query.limit = Some(7);
    });
    assert_eq!(Vec::from_iter(found.iter().map(StoredLog::body)), expected);
}

#[test]
fn sqlite_conforms() {
    let scratch = Scratch::new().unwrap();
    conformance(&Store::sqlite(scratch.path().join("spans.db")).unwrap());
}

/// Its tables cannot tell a repeat from a second line that is the same, and keep no order within one time.
#[test]
fn clickhouse_finds_the_same() {
    let database = Database::fresh();
    let store = &database.store();
    searches(store);
    let records = Vec::from_iter((0..300).map(|number| log(1 + number / 100, &format!("{number:03}"))));
    keep(store, &logs_of("paged", records.clone()));
    keep(store, &logs_of("paged", records[50..].into()));
    database.sql("ALTER TABLE otel_logs DROP INDEX idx_event_name, DROP COLUMN EventName");
    let mut found = bodies(store, "paged");
    assert!(found.is_sorted_by_key(|body| body.as_bytes()[0]));
    found.sort();
    assert_eq!(found, Vec::from_iter((0..300).map(|number| format!("{number:03}"))));
}

#[test]
fn postgres_conforms() {
    let (postgres, _data) = store::start_postgres();
    conformance(&Store::postgres(&postgres.url(), None).unwrap());
}

#[test]
fn a_span_does_not_wait_for_a_flood_of_logs() {
    let scratch = Scratch::new().unwrap();
    let store = Store::sqlite(scratch.path().join("spans.db")).unwrap();
    let batches =
        ["a", "b", "c", "d"].map(|service| logs_of(service, (1..=25_000).map(|at| log(at, "flood")).collect()));
    let floods = batches.map(|batch| {
        let store = store.clone();
        RUNTIME.spawn(async move { store.store(batch).await })
    });
    eventually("the flood begins", || !RUNTIME.block_on(store.logs(&LogQuery::default())).unwrap().items.is_empty());
    put(&store, &of("web", vec![span(1, 1, 0, "urgent", 1)]));
    assert!(floods.iter().filter(|flood| !flood.is_finished()).count() >= 2);
    for flood in floods {
        RUNTIME.block_on(flood).unwrap().unwrap();
    }
}

fn sample() -> Batch {
    Batch::parse_json_as(Signal::Logs, &std::fs::read(fixture("signals/logs.json")).unwrap()).unwrap().batch
}

/// Both fixtures have one span, and that of version 2 also has the sample of logs.
fn assert_opens_whole(store: &Store, logs: usize) {
    let request = of("web", vec![span(1, 1, 0, "a", 100)]);
    store::audit(store, &SpanSet::of([&request])).assert_exactly_once();
    assert_eq!(bodies(store, "checkout").len(), logs);
    // Holds only while the hashes are computed as they were.
    put(store, &request);
    // The third is timed in whole seconds, so a repeat of it would be kept.
    keep(store, &sample().filter(|index| logs == 0 || index < 2));
    store::audit(store, &SpanSet::of([&request])).assert_exactly_once();
    let expected =
        Vec::from_iter(sample().parts().map(|part| SpanParts::request(part.resource, part.scope, part.span)));
    assert_eq!(Vec::from_iter(find(store, |query| query.oldest_first = true).iter().map(StoredLog::otlp)), expected);
}

const VERSIONS: [(&str, usize); 2] = [("store-v1.sql", 0), ("store-v2.sql", 3)];

#[test]
fn a_sqlite_of_each_version_opens_whole_and_takes_logs() {
    for (name, logs) in VERSIONS {
        let scratch = Scratch::new().unwrap();
        let path = scratch.path().join("spans.db");
        let dump = std::fs::read_to_string(fixture(name)).unwrap();
        rusqlite::Connection::open(&path).unwrap().execute_batch(&dump).unwrap();
        assert_opens_whole(&Store::sqlite(&path).unwrap(), logs);
        assert_opens_whole(&Store::sqlite(&path).unwrap(), 3);
    }
}

#[test]
fn a_store_keeps_the_version_of_earlier_releases_until_its_first_log_record() {
    let scratch = Scratch::new().unwrap();
    let path = scratch.path().join("spans.db");
    let store = Store::sqlite(&path).unwrap();
    let version = || -> i64 {
        let connection = rusqlite::Connection::open(&path).unwrap();
        connection.query_row("SELECT MAX(version) FROM spanferry_schema", [], |row| row.get(0)).unwrap()
    };
    put(&store, &of("web", vec![span(1, 1, 0, "a", 100)]));
    RUNTIME.block_on(store.expire(Duration::from_secs(60))).unwrap();
    assert!(bodies(&store, "checkout").is_empty());
    assert_eq!(version(), 1);
    keep(&Store::sqlite(&path).unwrap(), &sample());
    assert_eq!((version(), bodies(&store, "checkout").len()), (2, 3));
}

#[test]
fn a_postgres_of_each_version_opens_whole_and_takes_logs() {
    let (postgres, _data) = store::start_postgres();
    let (client, connection) =
        RUNTIME.block_on(tokio_postgres::connect(&postgres.url(), tokio_postgres::NoTls)).unwrap();
    RUNTIME.spawn(connection);
    for (name, logs) in VERSIONS {
        let dump = std::fs::read_to_string(fixture(name)).unwrap().replace("BLOB", "BYTEA").replace("X'", "'\\x");
        let dump = dump.replace("INTEGER PRIMARY KEY", "BIGINT GENERATED BY DEFAULT AS IDENTITY (START 9) PRIMARY KEY");
        let clear = "DROP TABLE IF EXISTS spanferry_schema, spanferry_origins, spanferry_operations, spanferry_spans, spanferry_logs";
        RUNTIME.block_on(client.batch_execute(&format!("{clear}; {dump}"))).unwrap();
        assert_opens_whole(&Store::postgres(&postgres.url(), None).unwrap(), logs);
    }
}
