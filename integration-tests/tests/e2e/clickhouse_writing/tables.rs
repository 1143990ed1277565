//! Creating and fitting the tables, repeats, retention and `check`.

use std::time::Duration;

use opentelemetry_proto::tonic::logs::v1::LogRecord;
use spanferry_integration_tests::audit::spans_mut;
use spanferry_integration_tests::clickhouse::{self, Database};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, Signal, eventually, generator};
use spanferry_store::{ClickHouseSettings, Store};
use spanferry_xtask::clickhouse::PASSWORD;

use super::{LOG_LINES, SPAN_LINES, blameless, lines, log_lines, span_lines, try_write, write};
use crate::store_logs::{keep, log, logs_of};

const DAY: u64 = 24 * 3600;

fn open(url: String) -> Store {
    Store::clickhouse(&ClickHouseSettings::new(url)).unwrap()
}

fn clauses(database: &Database, table: &str) -> String {
    database
        .sql(&format!("SELECT engine_full FROM system.tables WHERE database = currentDatabase() AND name = '{table}'"))
}

#[test]
fn a_repeat_is_stored_once_unless_the_server_has_restarted() {
    let (mut server, data) = clickhouse::start();
    let database = Database::on(&server);
    let store = database.store();
    let spans = generator::request(8);
    let mut log = generator::logs(1);
    for _ in 0..2 {
        write(&store, &spans);
        write(&store, &log);
    }
    assert_eq!(["otel_traces", "otel_traces_trace_id_ts", "otel_logs"].map(|table| database.count(table)), [8, 2, 1]);

    // Another record, although its row is the same.
    log.resource_logs[0].scope_logs[0].log_records[0].observed_time_unix_nano += 1;
    write(&store, &log);
    assert_eq!(database.count("otel_logs"), 2);

    // A crash that has left the token of an insert, and not its rows.
    let part = database.sql("SELECT DISTINCT path FROM system.parts WHERE table = 'otel_traces'");
    server.kill();
    assert!(try_write(&store, &spans).is_err());
    std::fs::remove_dir_all(data.path().join(part)).unwrap();
    server.restart("").unwrap();
    assert_eq!(database.count("otel_traces"), 0);
    write(&store, &spans);
    assert_eq!(lines(&database.sql(SPAN_LINES)), span_lines(&spans));
}

#[test]
fn spans_of_any_time_are_kept_for_the_retention() {
    let database = Database::fresh();
    let pipeline = Pipeline::local();
    let node = pipeline.run_all(&["--backend", &database.url(), "--store-retention", "2d", "--linger", "200ms"]);
    let mut request = generator::request(104);
    // More days than one insert may have.
    for (days, span) in (0..).zip(spans_mut(&mut request)) {
        span.start_time_unix_nano -= days * DAY * 1_000_000_000;
    }
    for (span, time) in spans_mut(&mut request).zip([0, i64::MAX as u64, i64::MAX as u64 + 1, u64::MAX]) {
        span.start_time_unix_nano = time;
    }
    node.send(&request);
    eventually("all are stored", || database.count("otel_traces") >= 104);
    assert_eq!(lines(&database.sql(SPAN_LINES)), span_lines(&request));
    assert!(pipeline.dead_spans().is_empty());
    let soonest = "SELECT min(delete_ttl_info_min) - now() FROM system.parts \
                   WHERE database = currentDatabase() AND table = 'otel_traces'";
    assert!((2 * DAY - 100..=2 * DAY).contains(&database.sql(soonest).parse().unwrap()));
}

#[test]
fn a_new_retention_applies_to_stored_rows_and_only_to_our_tables() {
    let database = Database::fresh();
    let store = database.store();
    write(&store, &generator::request(4));
    write(&store, &generator::logs(4));
    database.sql("ALTER TABLE otel_logs MODIFY COMMENT 'mine'");
    let of_logs = database.store();
    write(&of_logs, &generator::logs(4));
    RUNTIME.block_on(of_logs.expire(Duration::from_secs(1))).unwrap();
    assert!(!clauses(&database, "otel_traces").contains(" TTL "));
    RUNTIME.block_on(store.expire(Duration::from_secs(1))).unwrap();
    assert!(!clauses(&database, "otel_logs").contains(" TTL "));
    eventually("the spans have expired", || {
        let _ = database.try_sql("OPTIMIZE TABLE otel_traces FINAL");
        database.count("otel_traces") == 0
    });
}

#[test]
fn an_older_collectors_table_is_fitted_and_an_unfit_one_is_named() {
    let database = Database::fresh();
    database.create();
    database.sql(
        "CREATE TABLE otel_logs (Body String, Timestamp DateTime64(9, 'UTC'), \
         TimestampTime DateTime DEFAULT toDateTime(Timestamp), TraceId String, SpanId String, TraceFlags UInt32, \
         SeverityText String, SeverityNumber Int32, ServiceName String, ResourceSchemaUrl String, \
         ResourceAttributes Map(String, String), ScopeSchemaUrl String, ScopeName String, ScopeVersion String, \
         ScopeAttributes Map(String, String), LogAttributes Map(String, String)) \
         ENGINE = MergeTree ORDER BY ServiceName TTL TimestampTime + toIntervalDay(1)",
    );
    let store = database.store();
    let mut request = generator::logs(8);
    write(&store, &request);
    assert_eq!(lines(&database.sql(LOG_LINES)), log_lines(&request));
    assert_eq!(database.sql("SELECT max(TraceFlags), min(SeverityNumber) >= 9 FROM otel_logs"), "1\t1");

    // What its owner's TTL has already passed is ClickHouse's to drop.
    let mut old = generator::logs(1);
    old.resource_logs[0].scope_logs[0].log_records[0].time_unix_nano = 1;
    write(&store, &old);

    request = generator::logs(8);
    database.sql("ALTER TABLE otel_logs MODIFY COLUMN TraceFlags UInt64");
    assert!(try_write(&store, &request).is_err());
    assert!(blameless(try_write(&store, &request)).contains("TraceFlags of otel_logs is of type UInt64"));
    database.sql("ALTER TABLE otel_logs MODIFY COLUMN TraceFlags UInt8");
    write(&store, &request);
    assert!(lines(&database.sql(LOG_LINES)).is_superset(&log_lines(&request)));
}

#[test]
fn a_user_who_may_not_create_the_tables_waits_for_them() {
    let database = Database::fresh();
    let inserter = open(database.url_for("inserter"));
    let request = generator::request(4);
    assert!(blameless(try_write(&inserter, &request)).contains("CREATE DATABASE"));
    let stranger = blameless(try_write(&open(database.url().replace(PASSWORD, "hunter2")), &request));
    assert!(stranger.contains("check the user and the password") && !stranger.contains("hunter2"), "{stranger}");

    write(&database.store(), &generator::request(0));
    write(&inserter, &request);
    assert_eq!(lines(&database.sql(SPAN_LINES)), span_lines(&request));
}

#[test]
fn no_lookup_table_is_added_to_a_table_that_has_none() {
    let database = Database::fresh();
    write(&database.store(), &generator::request(4));
    database.sql("DROP TABLE otel_traces_trace_id_ts_mv, otel_traces_trace_id_ts SYNC");
    write(&database.store(), &generator::request(4));
    assert_eq!(database.sql("SHOW TABLES"), "otel_traces");
}

#[test]
fn check_judges_the_user_and_the_table() {
    let database = Database::fresh();
    let check = |user: &str| {
        let out = Pipeline::shared().run(&["check", "--backend", &database.url_for(user)]).out;
        Vec::from_iter(out.lines().filter(|line| line.contains(" backend ")).map(String::from))
    };
    let good = check("writer");
    assert!(matches!(&good[..], [only] if only.starts_with("ok") && only.contains("synced to disk")), "{good:?}");
    let refused = check("reader");
    assert!(refused[0].starts_with("FAIL") && refused[0].contains("readonly"), "{refused:?}");
    database.sql("ALTER TABLE otel_traces MODIFY SETTING fsync_after_insert = 0");
    let risky = check("writer");
    assert!(risky[1].starts_with("RISK") && risky[1].contains("fsync_after_insert"), "{risky:?}");

    database.sql("RENAME TABLE otel_traces TO kept");
    database.sql("CREATE TABLE otel_traces AS kept ENGINE = Null");
    let found = RUNTIME.block_on(database.settings().check(Signal::Traces)).unwrap();
    assert!(found.risks[0].contains("the engine Null"), "{found:?}");
}

#[test]
fn a_line_that_is_logged_twice_is_no_repeat() {
    let database = Database::fresh();
    let store = database.store();
    for _ in 0..2 {
        keep(&store, &logs_of("syslog", vec![log(1_700_000_000, "Failed password")]));
    }
    let timed = LogRecord { observed_time_unix_nano: 1, ..log(1_700_000_000, "twin") };
    logs_of("halved", vec![timed.clone(), timed]).halves().iter().for_each(|half| keep(&store, half));
    assert_eq!(database.count("otel_logs"), 4);
}
