//! Logs and metrics beside traces.

use std::collections::BTreeSet;

use prost::Message as _;
use rdkafka::Message;
use spanferry_integration_tests::audit::{Audit, ItemSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::client::{self, JSON, Transport};
use spanferry_integration_tests::generator::{self, MetricsGenerator, noise};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{LogsRequest, MetricsRequest, Signal, browser, eventually};
use tonic::Code;

use crate::spool::nowhere;

pub fn send_each(gateway: &Node, transport: Transport, metrics: &mut MetricsGenerator) -> ItemSet {
    let mut sent = gateway.send_over(transport, &generator::request(20));
    sent.extend(&gateway.send_over(transport, &generator::logs(30)));
    sent.extend(&gateway.send_over(transport, &metrics.request()));
    sent
}

#[test]
fn every_signal_arrives_once_over_every_transport_and_only_spans_count_as_spans() {
    let pipeline = Pipeline::shared().carrying(Signal::ALL);
    let backend = Backend::start().strict();
    let gateway = pipeline.gateway(&["--partitions", "3"]);
    let consumer = pipeline.consumer(&backend.grpc_url(), &["--metrics-backend", &backend.url()]);
    let mut metrics = MetricsGenerator::new(4);
    let mut sent = ItemSet::default();
    for transport in Transport::ALL {
        sent.extend(&send_each(&gateway, transport, &mut metrics));
    }
    backend.audit(&sent).assert_exactly_once();
    pipeline.await_commits();
    for &signal in Signal::ALL {
        let items = sent.only(signal).len() as f64;
        assert_eq!(gateway.metric_of(signal, "spans_accepted_total"), items, "{signal}");
        assert_eq!(consumer.metric_of(signal, "spans_delivered_total"), items, "{signal}");
    }
    assert_eq!(consumer.partitions(), 3);

    let lag = pipeline.run(&["lag", "--json"]).json_lines();
    assert_eq!(Vec::from_iter(lag.iter().map(|line| line["signal"].as_str().unwrap())), ["traces", "logs", "metrics"]);
    let checked = pipeline.run(&["check", "--backend", &backend.url()]);
    let parts = [&pipeline.topic_of(Signal::Logs).name, "for metrics: accepted an empty request"];
    assert!(checked.success && parts.iter().all(|part| checked.out.contains(part)), "{checked:?}");

    for &signal in &Signal::ALL[1..] {
        let again = Backend::start().strict();
        let replayed = pipeline.run(&["replay", "--signal", signal.name(), "--since", "1y", "--backend", &again.url()]);
        assert!(replayed.success, "{replayed:?}");
        again.audit(&sent.only(signal)).assert_exactly_once();
    }
}

#[test]
fn a_signal_that_is_off_is_refused_with_the_way_to_turn_it_on_or_off() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&[]);
    let answer = gateway.offer_over(Transport::Json, &generator::logs(1));
    let parts = ["--signals", "OTEL_LOGS_EXPORTER=none"];
    assert!(answer.status == 404 && parts.iter().all(|part| answer.text().contains(part)), "{answer:?}");
    let status = gateway.offer_over(Transport::Grpc, &MetricsGenerator::new(1).request()).grpc_status();
    assert!(status.code() == Code::Unimplemented && status.message().contains("OTEL_METRICS_EXPORTER=none"));
    assert!(!gateway.get("/metrics").text().contains("spanferry_signal_"));

    let only_logs = Pipeline::shared().carrying(&[Signal::Logs]);
    assert_eq!(only_logs.gateway(&[]).offer(&generator::request(1)).status, 404);
}

#[test]
fn a_signal_without_a_backend_that_takes_it_stops_the_start() {
    let pipeline = Pipeline::shared();
    let cases: [(&[&str], &str); 4] = [
        (&["--signals", "logs", "--backend", "zipkin+http://127.0.0.1:1"], "--logs-backend"),
        (&["--signals", "metrics", "--backend", "http://127.0.0.1:1/vendor/trace"], "--metrics-backend"),
        (&["--backend", "stdout", "--logs-backend", "stdout"], "add `logs` to --signals"),
        (&["--signals", "traces,logs", "--backend", "stdout", "--logs-topic", &pipeline.topic.name], "two signals"),
    ];
    for (arguments, expected) in cases {
        let finished = pipeline.run(&[&["consume"], arguments].concat());
        assert!(!finished.success && finished.errors.contains(expected), "{finished:?}");
    }
}

#[test]
fn what_exceeds_a_record_is_split_and_an_item_that_does_so_alone_is_refused() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Logs, Signal::Metrics]);
    for &signal in pipeline.signals() {
        pipeline.topic_of(signal).create(1, &[("max.message.bytes", "4096")]);
    }
    let backend = Backend::start().strict();
    let gateway = pipeline.gateway(&[]);
    let mut generator = MetricsGenerator::new(1);
    let mut metrics = MetricsRequest::default();
    (0..20).for_each(|_| metrics.resource_metrics.extend(generator.request().resource_metrics));
    let mut sent = gateway.send(&metrics);
    sent.extend(&gateway.send(&generator::logs(200)));
    assert!(pipeline.topic_of(Signal::Metrics).records().len() > 3);

    let huge = serde_json::to_vec(&generator::log_saying(&format!("hunter2{}", noise(5000)))).unwrap();
    let answer = client::post(&gateway.url_of(Signal::Logs), &[JSON], huge).text();
    assert!(answer.contains(r#""rejectedLogRecords":"1""#) && answer.contains("max.message.bytes"), "{answer}");
    assert!(!gateway.log().contains("hunter2"));
    let _consumer = pipeline.consumer(&backend.url(), &["--batch-size", "1KiB"]);
    backend.audit(&sent).assert_exactly_once();
}

#[test]
fn logs_without_a_trace_have_no_key_and_reach_every_partition() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Logs]);
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let mut request = generator::logs(1);
    request.resource_logs[0].scope_logs[0].log_records[0].trace_id.clear();
    eventually("every partition has one", || {
        (0..20).for_each(|_| _ = gateway.send(&request));
        let records = pipeline.topic_of(Signal::Logs).records();
        assert!(records.iter().all(|record| record.key().is_none()));
        BTreeSet::from_iter(records.iter().map(Message::partition)).len() == 4
    });
}

#[test]
fn logs_whose_backend_hangs_hold_up_no_other_signal_and_the_page_says_so() {
    let pipeline = Pipeline::shared().carrying(Signal::ALL);
    let backend = Backend::start().strict();
    backend.script(|request| if request.signal == Signal::Logs { Reply::Hang } else { Reply::Accept });
    let gateway = pipeline.gateway(&["--partitions", "2"]);
    let consumer = pipeline.consumer(&backend.url(), &["--max-pending", "256KiB", "--backend-timeout", "500ms"]);
    let mut logs = ItemSet::default();
    (0..10).for_each(|_| logs.extend(&gateway.send(&generator::logs(1000))));
    eventually("the logs' backend is down", || consumer.series("signal_backend_up") == [0.0]);

    let mut others = gateway.send(&generator::request(100));
    others.extend(&gateway.send(&MetricsGenerator::new(3).request()));
    backend.audit(&others).assert_exactly_once();
    assert_eq!(consumer.metric("backend_up"), 1.0);
    let page = browser::load(&consumer.admin_url("/?paused"), "signals");
    let parts = ["The backend is down. Log records wait", "<dd><b>30</b>data points", "<dd><b>100</b>spans"];
    assert!(parts.iter().all(|part| page.contains(part)), "{page}");

    backend.always(Reply::Accept);
    backend.audit(&logs).assert_nothing_lost();
}

#[test]
fn a_flood_of_logs_fills_only_its_own_part_of_the_spool() {
    let pipeline = Pipeline::shared().carrying(Signal::ALL);
    let spool = ["--spool-dir", &pipeline.path("spool"), "--spool-size", "1MiB", "--partitions", "1"];
    let mut offline = pipeline.launch_gateway(&[&spool[..], &["--brokers", &nowhere()]].concat());
    let mut sent = ItemSet::default();
    let is_full = (0..500).any(|_| {
        let request = generator::logs(200);
        let is_acknowledged = offline.offer(&request).is_acknowledgement();
        sent.extend(&ItemSet::of(is_acknowledged.then_some(&request)));
        !is_acknowledged
    });
    assert!(is_full && offline.metric_of(Signal::Logs, "spool_bytes") <= f64::from(256 << 10));
    sent.extend(&offline.send(&generator::request(500)));
    sent.extend(&offline.send(&MetricsGenerator::new(5).request()));
    assert_eq!(offline.get("/readyz").status, 200);
    offline.stop();

    let mut only_traces = pipeline.launch_gateway(&[&spool[..], &["--signals", "traces"]].concat());
    only_traces.await_log("acknowledged data waits here");
    only_traces.stop();
    let backend = Backend::start();
    let _running = (pipeline.gateway(&spool), pipeline.consumer(&backend.url(), &[]));
    backend.audit(&sent).assert_exactly_once();
}

fn a_refused_log_record_is_kept_alone_and_replayed(pipeline: &Pipeline) {
    let backend = Backend::start();
    backend.script(|request| if request.contains("unwanted") { Reply::Status(400) } else { Reply::Accept });
    let node = pipeline.run_all(&["--backend", &backend.url(), "--poison-after", "1s", "--partitions", "1"]);
    let unwanted = generator::log_saying("unwanted");
    let mixed = [generator::logs(20).encode_to_vec(), unwanted.encode_to_vec()].concat();
    let mut sent = node.send(&LogsRequest::decode(&*mixed).unwrap());
    let load = Load::logs(&node.url_of(Signal::Logs), 2000);
    eventually("there is a dead letter", || !pipeline.dead_items(Signal::Logs).is_empty());
    sent.extend(&load.stop());
    let dead = pipeline.dead_items(Signal::Logs);
    assert!(dead.len() == 1 && dead.covers(&ItemSet::of([&unwanted])));
    eventually("the others arrive", || Audit::new(&sent, &backend.received(), &dead).lost == 0);
    assert!(!node.log().contains("unwanted"));

    let listed = pipeline.run(&["dlq", "list", "--signal", "logs", "--json"]).json_lines();
    assert_eq!([&listed[0]["signal"], &listed[0]["kind"]], ["logs", "rejected"]);
    backend.always(Reply::Accept);
    let replayed = pipeline.run(&["dlq", "replay", "--signal", "logs", "--backend", &backend.url()]);
    assert!(replayed.out.contains("delivered 1 dead letters with 1 log records"), "{replayed:?}");
    backend.audit(&sent).assert_nothing_lost();
}

#[test]
fn a_refused_log_record_is_kept_alone_and_replayed_with_kafka() {
    a_refused_log_record_is_kept_alone_and_replayed(&Pipeline::shared().carrying(&[Signal::Traces, Signal::Logs]));
}

#[test]
fn a_refused_log_record_is_kept_alone_and_replayed_on_disk() {
    a_refused_log_record_is_kept_alone_and_replayed(&Pipeline::local().carrying(&[Signal::Traces, Signal::Logs]));
}

#[test]
fn run_takes_logs_only_into_its_own_store_unless_it_is_told_otherwise() {
    let pipeline = Pipeline::local();
    let own = pipeline.run_all(&[]);
    own.send(&generator::log_saying("kept by default"));
    eventually("it is stored", || pipeline.run(&["query", "--logs"]).out.contains("kept by default"));
    assert_eq!(own.offer(&MetricsGenerator::new(1).request()).status, 404);

    let backend = Backend::start();
    let pipeline = Pipeline::local();
    assert_eq!(pipeline.run_all(&["--backend", &backend.url()]).offer(&generator::logs(1)).status, 404);
}

#[test]
fn the_file_backend_writes_every_signal_as_send_reads_it() {
    let pipeline = Pipeline::local().carrying(Signal::ALL);
    let file = pipeline.path("all.jsonl");
    let node = pipeline.run_all(&["--backend", &format!("file:{file}")]);
    let sent = send_each(&node, Transport::Protobuf, &mut MetricsGenerator::new(2));
    eventually("there are three lines", || {
        std::fs::read_to_string(&file).is_ok_and(|text| text.matches('\n').count() == 3)
    });
    let backend = Backend::start();
    let finished = pipeline.run(&["send", &file, "--to", &backend.url()]);
    assert!(finished.success, "{finished:?}");
    backend.audit(&sent).assert_exactly_once();
}
