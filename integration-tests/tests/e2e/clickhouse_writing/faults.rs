//! ClickHouse's troubles, under load.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;
use spanferry_integration_tests::clickhouse::{self, Database};
use spanferry_integration_tests::items::Export;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Signal, eventually, generator, sleep};

use super::{LOG_LINES, SPAN_LINES, lines, log_lines, span_lines};

const SIGNALS: &[Signal] = &[Signal::Traces, Signal::Logs];
const TABLES: [&str; 2] = ["otel_traces", "otel_logs"];
/// Set wrongly on purpose, since each insert has to overrule them.
const PROFILE: &str = "<max_memory_usage>300000000</max_memory_usage><async_insert>1</async_insert>\
                       <wait_for_async_insert>0</wait_for_async_insert>";

type Sent = Arc<Mutex<BTreeSet<String>>>;

/// Also returns the lines of what it sends.
fn load<R: Export>(url: &str, make: fn(usize) -> R, lines: fn(&R) -> BTreeSet<String>) -> (Load, Sent) {
    let sent = Sent::default();
    let source = || {
        let sent = Arc::clone(&sent);
        move || {
            let request = make(4);
            sent.lock().extend(lines(&request));
            request
        }
    };
    (Load::from_sources(url, &[], 1000, source), sent)
}

#[test]
fn no_fault_of_clickhouse_loses_or_dead_letters_anything() {
    let (mut server, _data) = clickhouse::start();
    server.restart(PROFILE).unwrap();
    let database = Database::on(&server);
    let pipeline = Pipeline::shared().carrying(SIGNALS);
    let gateway = pipeline.gateway(&["--partitions", "2"]);
    let impatient = ["--poison-after", "300ms", "--backoff-max", "100ms", "--linger", "200ms"];
    let consumer = pipeline.consumer(&database.url(), &impatient);
    let (spans, sent_spans) = load(&gateway.url(), generator::request, span_lines);
    let (logs, sent_logs) = load(&gateway.url_of(Signal::Logs), generator::logs, log_lines);

    let delivered = |signal| consumer.metric_of(signal, "spans_delivered_total");
    let await_delivery = || {
        let before = Vec::from_iter(SIGNALS.iter().map(|&signal| (signal, delivered(signal))));
        eventually("more is delivered", || before.iter().all(|&(signal, count)| delivered(signal) > count));
    };
    let endure = |cause: &str| {
        eventually(&format!("the status page says {cause:?}"), || consumer.get("/").text().contains(cause));
        // Longer than an item may fail before it is dead-lettered.
        sleep(0.6);
    };
    let alter = |change: &str| TABLES.map(|table| database.sql(&format!("ALTER TABLE {table} {change}")));
    await_delivery();

    server.kill();
    endure("cannot connect to ClickHouse");
    server.restart("<readonly>1</readonly>").unwrap();
    endure("READONLY");
    server.restart(PROFILE).unwrap();
    await_delivery();

    alter("MODIFY SETTING parts_to_throw_insert = 1");
    endure("Too many parts");
    alter("RESET SETTING parts_to_throw_insert");
    await_delivery();

    database.sql("RENAME TABLE otel_traces TO earlier_traces, otel_logs TO earlier_logs");
    eventually("the tables are back", || TABLES.iter().all(|table| database.count(table) > 0));

    alter("ADD CONSTRAINT hungry CHECK repeat(repeat(toString(Timestamp), 20), 1000000) != ''");
    endure("MEMORY_LIMIT_EXCEEDED");
    let acknowledged = [spans.stop(), logs.stop()];
    alter("DROP CONSTRAINT hungry");

    pipeline.await_commits();
    for ((query, sent), acknowledged) in [(SPAN_LINES, sent_spans), (LOG_LINES, sent_logs)].iter().zip(acknowledged) {
        let stored = lines(&database.sql(&format!("{query} UNION ALL {}", query.replace("otel_", "earlier_"))));
        let sent = sent.lock();
        assert_eq!(acknowledged.len(), sent.len());
        assert!(stored == *sent, "{} of {} differ", stored.symmetric_difference(&sent).count(), sent.len());
    }
    assert!(SIGNALS.iter().all(|&signal| pipeline.dead_letters_of(signal).is_empty()));
    let unlisted = "SELECT count() FROM otel_traces WHERE TraceId NOT IN (SELECT TraceId FROM otel_traces_trace_id_ts)";
    assert_eq!(database.sql(unlisted), "0");
}
