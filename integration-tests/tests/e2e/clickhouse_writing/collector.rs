//! The same items, written by Spanferry and by the real Collector's exporter.

use bytes::Bytes;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue, KeyValueList};
use prost::Message;
use serde_json::json;
use spanferry_integration_tests::audit::spans_mut;
use spanferry_integration_tests::clickhouse::Database;
use spanferry_integration_tests::generator::{self, attribute, text};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{RUNTIME, Signal, client, collector, corpus, eventually};
use spanferry_xtask::net::{free_port, is_listening, loopback};

use super::write;

const DOUBLES: [f64; 12] =
    [0.0, -0.0, 1.0, 0.1, 1e-6, 9.9e-7, -1.5e-10, 1e20, 1e21, -1.25e100, f64::MAX, f64::MIN_POSITIVE / 8.0];

fn odd_value(rng: &mut fastrand::Rng, depth: u8) -> AnyValue {
    let odd_text = |rng: &mut fastrand::Rng, most| {
        let characters = Vec::from_iter("aZ<&\"\\/'\0\u{8}\t\n\u{c}\r\u{1f}\u{7f}é\u{2027}\u{2028}\u{2029}🦀".chars());
        String::from_iter((0..rng.usize(..most)).map(|_| characters[rng.usize(..characters.len())]))
    };
    let value = match rng.u8(..if depth < 3 { 9 } else { 7 }) {
        0 => return AnyValue::default(),
        1 => Value::StringValue(odd_text(rng, 100)),
        2 => Value::BoolValue(rng.bool()),
        3 => Value::IntValue(rng.i64(..) >> rng.u8(..64)),
        4 => Value::DoubleValue(DOUBLES[rng.usize(..DOUBLES.len())]),
        5 => Value::DoubleValue((rng.f64() - 0.5) * 10_f64.powi(rng.i32(-25..25))),
        6 => Value::BytesValue((0..rng.usize(..5)).map(|_| rng.u8(..)).collect()),
        7 => Value::ArrayValue(ArrayValue { values: (0..rng.usize(..4)).map(|_| odd_value(rng, depth + 1)).collect() }),
        _ => {
            let pairs = (0..rng.usize(..5)).map(|_| KeyValue {
                key: odd_text(rng, 2),
                value: Some(odd_value(rng, depth + 1)),
                ..KeyValue::default()
            });
            Value::KvlistValue(KeyValueList { values: pairs.collect() })
        }
    };
    AnyValue { value: Some(value) }
}

/// Out of order, and with keys that come twice.
fn odd_attributes(rng: &mut fastrand::Rng) -> Vec<KeyValue> {
    let pair = |_| KeyValue { key: rng.alphabetic().into(), value: Some(odd_value(rng, 0)), ..KeyValue::default() };
    let mut pairs = Vec::from_iter((0..8).map(pair));
    let endless = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY][rng.usize(..3)];
    pairs.extend([attribute("endless", Value::DoubleValue(endless)), KeyValue::default()]);
    pairs
}

fn odd_spans(rng: &mut fastrand::Rng) -> Bytes {
    let mut request = generator::among(300, &generator::varied());
    for (index, span) in spans_mut(&mut request).enumerate() {
        span.attributes = odd_attributes(rng);
        span.events.iter_mut().for_each(|event| event.attributes = odd_attributes(rng));
        span.links
            .iter_mut()
            .for_each(|link| (link.attributes, link.trace_state) = (odd_attributes(rng), "a=b".into()));
        match index {
            0 => span.end_time_unix_nano = 0,
            1 => span.start_time_unix_nano = 0,
            2 => span.start_time_unix_nano = u64::MAX,
            3 => span.start_time_unix_nano = i64::MAX as u64,
            4 => span.kind = 9,
            5 => span.status.get_or_insert_default().code = -1,
            6 => span.parent_span_id = vec![0; 8],
            _ => {}
        }
    }
    request.resource_spans[0].resource = None;
    request.resource_spans[1].scope_spans[0].scope = None;
    request.resource_spans[2].resource.as_mut().unwrap().attributes[0] = attribute("service.name", Value::IntValue(7));
    request.encode_to_vec().into()
}

fn odd_logs(rng: &mut fastrand::Rng) -> Bytes {
    let mut request = generator::logs(600);
    let part = &mut request.resource_logs[0];
    part.schema_url = "https://example.com/resource".into();
    let scope = &mut part.scope_logs[0];
    scope.schema_url = "https://example.com/scope".into();
    scope.scope.as_mut().unwrap().attributes = vec![text("b", "1"), text("a", "2")];
    for (index, record) in scope.log_records.iter_mut().enumerate() {
        record.body = Some(odd_value(rng, 0));
        record.attributes = odd_attributes(rng);
        match index {
            0 => record.time_unix_nano = 0,
            1 => (record.time_unix_nano, record.observed_time_unix_nano) = (0, 0),
            2 => record.event_name = "order.placed".into(),
            3 => (record.flags, record.severity_number) = (0x301, 300),
            4 => record.body = None,
            _ => {}
        }
    }
    request.encode_to_vec().into()
}

/// Rows that one side has more often than the other.
fn difference(ours: &Database, theirs: &Database, query: &str) -> String {
    let side = |database: &Database, sign| {
        format!("SELECT toString(tuple(*)) AS row, {sign} AS sign FROM ({})", query.replace("DB", &database.name))
    };
    let both = format!("{} UNION ALL {}", side(ours, 1), side(theirs, -1));
    ours.sql(&format!(
        "SELECT sum(sign) AS excess, row FROM ({both}) GROUP BY row HAVING excess != 0 ORDER BY row LIMIT 4"
    ))
}

#[test]
fn the_rows_and_tables_are_the_collectors() {
    let pipeline = Pipeline::local().carrying(&[Signal::Traces, Signal::Logs]);
    let [ours, theirs] = [(); 2].map(|()| Database::fresh());
    let port = free_port();
    let through = json!({"receivers": ["otlp"], "exporters": ["clickhouse"]});
    let configuration = json!({
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": loopback(port), "max_request_body_size": 1 << 27}}}},
        "exporters": {"clickhouse": {
            "endpoint": format!("tcp://{}", loopback(theirs.tcp_port)),
            "database": theirs.name,
            "timeout": "60s",
            "sending_queue": {"enabled": false},
        }},
        "service": {"pipelines": {"traces": through, "logs": through}},
    });
    let mut collector = collector::configured(&pipeline, configuration);
    let spanferry = pipeline.run_all(&["--backend", &ours.url(), "--linger", "100ms"]);
    collector.wait_until(|| is_listening(port)).unwrap();

    let mut rng = fastrand::Rng::with_seed(1);
    // Requests that are joined are a request too.
    let capture = corpus::capture().unwrap_or_default();
    let mut traces = Vec::from_iter(capture.chunks(100).map(|requests| Bytes::from(requests.concat())));
    traces.push(odd_spans(&mut rng));
    for (signal, requests, table) in
        [(Signal::Traces, traces, "otel_traces"), (Signal::Logs, vec![odd_logs(&mut rng)], "otel_logs")]
    {
        let sent = spanferry.send_encoded_as(signal, &requests);
        for request in requests {
            let answer = RUNTIME.block_on(client::export(&format!("http://{}/v1/{signal}", loopback(port)), request));
            let answer = answer.unwrap();
            assert!(answer.is_acknowledgement(), "{answer:?}");
        }
        let items = sent.len() + sent.repeats();
        eventually("both have every item", || ours.count(table) >= items && theirs.count(table) >= items);
        assert_eq!(difference(&ours, &theirs, &format!("SELECT * FROM DB.{table}")), "");
    }
    for query in [
        "SELECT TraceId, min(Start), max(End) FROM DB.otel_traces_trace_id_ts GROUP BY TraceId",
        "SELECT name, engine, partition_key, sorting_key FROM system.tables WHERE database = 'DB'",
        "SELECT table, position, name, type, default_expression FROM system.columns \
         WHERE database = 'DB' AND name != 'StoredAt'",
        "SELECT table, name, expr FROM system.data_skipping_indices WHERE database = 'DB' AND name != 'idx_event_name'",
    ] {
        assert_eq!(difference(&ours, &theirs, query), "", "{query}");
    }

    let before = theirs.count("otel_traces");
    write(&theirs.store(), &generator::request(8));
    assert_eq!(theirs.count("otel_traces"), before + 8);
    let check = RUNTIME.block_on(theirs.settings().check(Signal::Logs)).unwrap();
    assert!(check.risks.is_empty(), "{check:?}");
}
