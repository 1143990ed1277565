//! Searching for rare tags, for which the store keeps filters.

use std::time::Duration;

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::span::Event;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use spanferry_integration_tests::generator::{attribute, text};
use spanferry_integration_tests::{RUNTIME, eventually, sleep, store};
use spanferry_store::{Query, Sort, Store};
use spanferry_xtask::process::Scratch;

use crate::store::{of, put, span};

/// Enough for 40 filters.
const SPANS: u64 = 20_600;
const COUNT_FILTERS: &str = "SELECT COUNT(*) FROM spanferry_tag_filters_v1";

/// The span's ID is its row number, and its duration is in another order than its start.
fn numbered(id: u64) -> Span {
    let mut span = span(id.into(), id, 0, "s", id * 7 % 1000);
    match id {
        511 => span.attributes.push(attribute("status", Value::IntValue(90))),
        512 => span.attributes.push(text("status", "090")),
        9000 => span.attributes.push(attribute("status", Value::DoubleValue(90.0))),
        9001 => span.attributes.push(text("status", "teapot")),
        3000 => span.status = Some(Status { code: 2, ..Default::default() }),
        4000 => {
            let attributes = vec![text("cause", "disk")];
            span.events.push(Event { name: "retry".into(), attributes, ..Default::default() });
        }
        SPANS => span.attributes.push(attribute("status", Value::IntValue(500))),
        _ => {}
    }
    if is_sprinkled(id) {
        span.attributes.push(attribute("sprinkled", Value::BoolValue(true)));
    }
    span
}

/// One span in each of more blocks than are read whole.
fn is_sprinkled(id: u64) -> bool {
    id % 512 == 100 && !(6000..8000).contains(&id)
}

/// The IDs on all pages.
fn find(store: &Store, filters: &str, edit: impl FnOnce(&mut Query)) -> Result<Vec<u64>, spanferry_store::Error> {
    let mut query = Query::default();
    query.tags = filters.split(' ').map(|filter| filter.parse().unwrap()).collect();
    edit(&mut query);
    let mut ids = Vec::new();
    loop {
        let page = RUNTIME.block_on(store.spans(&query))?;
        ids.extend(page.items.iter().map(|found| u64::from_be_bytes(found.span.span_id[..].try_into().unwrap())));
        query.after = page.next;
        if query.after.is_none() {
            return Ok(ids);
        }
    }
}

/// `sql` runs a statement, and returns the number that it selects, if it does.
fn finds_rare_tags_without_reading_the_other_spans(store: &Store, sql: impl Fn(&str) -> Option<i64>) {
    put(store, &of("web", (1..5000).map(numbered).collect()));
    put(store, &of("rare", vec![numbered(5000)]));
    put(store, &of("web", (5001..=SPANS).map(numbered).collect()));
    eventually("the filters are made", || sql(COUNT_FILTERS) == Some(40));
    // A search that reads this span fails.
    sql("UPDATE spanferry_spans SET body = 'zzz' WHERE id = 7000");
    assert!(find(store, "!status", |query| query.after = "7001000000000.0".parse().ok()).is_err());

    for (filters, expected) in [
        ("status=90", &[9000, 512, 511][..]),
        ("status=9e1", &[9000, 512, 511]),
        ("status=teapot", &[9001]),
        ("status!=90", &[SPANS, 9001]),
        ("status>100", &[SPANS]),
        ("status", &[SPANS, 9001, 9000, 512, 511]),
        ("status=91", &[]),
        ("error=true", &[3000]),
        ("event=retry cause=disk !status", &[4000]),
        ("service.name=rare", &[5000]),
    ] {
        assert_eq!(find(store, filters, |_| {}).unwrap(), expected, "{filters}");
    }
    let second = |number| Some(std::time::UNIX_EPOCH + Duration::from_secs(number));
    let narrowed = |query: &mut Query| {
        query.service = Some("web".into());
        query.since = second(512);
        query.until = second(9000);
    };
    assert_eq!(find(store, "status", narrowed).unwrap(), [9000, 512]);

    let few = vec![511, 512, 9000];
    let many = Vec::from_iter((1..=SPANS).filter(|&id| is_sprinkled(id)));
    for (filter, mut ids) in [("status=90", few), ("sprinkled=true", many)] {
        assert_eq!(find(store, filter, |query| query.sort = Sort::Oldest).unwrap(), ids);
        ids.sort_by_key(|id| std::cmp::Reverse((id * 7 % 1000, *id)));
        assert_eq!(find(store, filter, |query| query.sort = Sort::Longest).unwrap(), ids);
    }
}

fn sqlite(scratch: &Scratch) -> (Store, impl Fn(&str) -> Option<i64>) {
    let path = scratch.path().join("spans.db");
    let store = Store::sqlite(&path).unwrap();
    let connection = rusqlite::Connection::open(&path).unwrap();
    (store, move |sql: &str| connection.query_row(sql, [], |row| row.get(0)).ok())
}

#[test]
fn sqlite_finds_rare_tags_without_reading_the_other_spans() {
    let scratch = Scratch::new().unwrap();
    let (store, sql) = sqlite(&scratch);
    finds_rare_tags_without_reading_the_other_spans(&store, sql);
}

#[test]
fn postgres_finds_rare_tags_without_reading_the_other_spans_and_waits_for_a_slow_writer() {
    let (postgres, _data) = store::start_postgres();
    let store = Store::postgres(&postgres.url(), None).unwrap();
    let sql = |sql: &str| postgres.psql(sql).ok()?.parse().ok();
    finds_rare_tags_without_reading_the_other_spans(&store, sql);

    // Another consumer has drawn a row number, and commits only after the block has filled.
    let (slow, connection) = RUNTIME.block_on(tokio_postgres::connect(&postgres.url(), tokio_postgres::NoTls)).unwrap();
    RUNTIME.spawn(connection);
    let rest = "fingerprint, parent_id, service_key, operation_key, start, duration, stored, origin, body";
    let copy = format!(
        "BEGIN; INSERT INTO spanferry_spans (trace_id, span_id, {rest}) \
         SELECT trace_id, 0, {rest} FROM spanferry_spans WHERE id = 3000"
    );
    RUNTIME.block_on(slow.batch_execute(&copy)).unwrap();
    put(&store, &of("web", (SPANS + 1..SPANS + 600).map(numbered).collect()));
    sleep(1.0);
    RUNTIME.block_on(slow.batch_execute("COMMIT")).unwrap();
    eventually("the next filter is made", || sql(COUNT_FILTERS) == Some(41));
    assert_eq!(find(&store, "error=true", |_| {}).unwrap(), [3000, 3000]);
}

#[test]
fn spans_of_a_release_without_filters_are_found_and_get_theirs() {
    let scratch = Scratch::new().unwrap();
    let (store, sql) = sqlite(&scratch);
    let expire = || RUNTIME.block_on(store.expire(Duration::from_secs(3600))).unwrap();
    put(&store, &of("web", (2001..4100).map(numbered).collect()));
    eventually("the filters are made", || sql(COUNT_FILTERS) == Some(4));

    // That release empties the table and stores again, so the rows' numbers now stand for other spans.
    sql("UPDATE spanferry_spans SET id = id + 10000");
    sql("UPDATE spanferry_spans SET id = 12100 - id");
    assert_eq!(find(&store, "event=retry", |_| {}).unwrap(), [4000]);

    let witnesses = "SELECT COUNT(*) FROM spanferry_tag_filters_v1 JOIN spanferry_spans \
                     ON id = witness_id AND fingerprint = witness_fingerprint";
    expire();
    eventually("the filters are made anew", || sql(witnesses) == Some(4));
    assert_eq!(find(&store, "event=retry", |_| {}).unwrap(), [4000]);

    sql("UPDATE spanferry_spans SET stored = 0 WHERE id < 1100");
    assert_eq!(expire(), 1099);
    eventually("the filters of deleted spans are deleted", || sql(COUNT_FILTERS) == Some(2));
}
