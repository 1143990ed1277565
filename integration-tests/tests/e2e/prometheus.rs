//! Real metrics into real Prometheus, which refuses whatever is out of order.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::Value;
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::pipeline::{Pipeline, start_kafka};
use spanferry_integration_tests::{Signal, corpus, eventually};
use spanferry_xtask::kafka::Options;
use spanferry_xtask::prometheus_otlp::Prometheus;

const POINTS: usize = 208_352;
const APPENDED: &str = "prometheus_tsdb_head_samples_appended_total";
const REFUSED: &str = r#"prometheus_http_requests_total{code="400",handler="/api/v1/otlp/v1/metrics"}"#;

fn metrics_url(prometheus: &Prometheus) -> String {
    format!("{}/v1/metrics", prometheus.otlp_url())
}

/// One of Prometheus's own counters, since its last start.
fn counter(prometheus: &Prometheus, name: &str) -> f64 {
    let page = client::get(&format!("{}/metrics", prometheus.query_url())).unwrap().text();
    let lines = page.lines().filter(|line| line.starts_with(name));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// The times and values of each series, by its labels.
fn samples(prometheus: &Prometheus) -> BTreeMap<String, Vec<Value>> {
    let answer = client::get(&prometheus.samples_url()).unwrap().json();
    let all = answer["data"]["result"].as_array().unwrap().iter();
    all.map(|series| (series["metric"].to_string(), series["values"].as_array().unwrap().clone())).collect()
}

fn samples_when_sent_directly(pipeline: &Pipeline, requests: &[Bytes]) -> BTreeMap<String, Vec<Value>> {
    let prometheus = Prometheus::start(pipeline.scratch.path()).unwrap();
    for request in requests {
        let answer = client::post(&metrics_url(&prometheus), &[PROTOBUF], request.clone());
        assert_eq!(answer.status, 200, "{answer:?}");
    }
    samples(&prometheus)
}

#[test]
fn host_metrics_arrive_as_if_sent_directly_across_both_outages_and_a_killed_consumer() {
    let Some(requests) = corpus::host_metrics() else { return };
    let parts = Vec::from_iter(requests.chunks(requests.len().div_ceil(5)));
    let (mut kafka, _data) = start_kafka(Options::brokers(1));
    let pipeline = Pipeline::on(&kafka.bootstrap()).carrying(&[Signal::Metrics]);
    let mut prometheus = Prometheus::start(pipeline.scratch.path()).unwrap();
    let gateway = pipeline.gateway(&[]);
    let url = metrics_url(&prometheus);
    let mut consumer = pipeline.consumer(&url, &["--metrics-backend", &url, "-X", "session.timeout.ms=6000"]);
    gateway.send_encoded_as(Signal::Metrics, parts[0]);
    eventually("the consumer delivers", || counter(&prometheus, APPENDED) > 0.0);

    drop(prometheus.take());
    gateway.send_encoded_as(Signal::Metrics, parts[1]);
    eventually("the consumer finds Prometheus down", || consumer.metric_of(Signal::Metrics, "backend_up") == 0.0);
    prometheus.restart().unwrap();
    pipeline.await_commits();

    // Prometheus answers only once Kafka is gone, so the consumer cannot commit what it then delivers.
    let appended = counter(&prometheus, APPENDED);
    let refused = counter(&prometheus, REFUSED);
    let mut process = prometheus.take().unwrap();
    process.signal("STOP").unwrap();
    gateway.send_encoded_as(Signal::Metrics, parts[2]);
    drop(kafka.take(0));
    process.signal("CONT").unwrap();
    eventually("the consumer delivers more", || counter(&prometheus, APPENDED) > appended + 1000.0);
    consumer.kill();

    gateway.send_encoded_as(Signal::Metrics, parts[3]);
    assert!(gateway.metric_of(Signal::Metrics, "spool_bytes") > 0.0);
    kafka.start_all().unwrap();
    consumer.restart();
    // These must not overtake what is still in the spool.
    eventually("the gateway reaches Kafka", || pipeline.reaches_kafka(&gateway));
    gateway.send_encoded_as(Signal::Metrics, parts[4]);

    let expected = samples_when_sent_directly(&pipeline, &requests);
    assert!(expected.values().map(Vec::len).sum::<usize>() >= POINTS);
    eventually("the spool is drained", || gateway.metric_of(Signal::Metrics, "spool_bytes") == 0.0);
    pipeline.await_commits();
    let stored = samples(&prometheus);
    assert_eq!(Vec::from_iter(stored.keys()), Vec::from_iter(expected.keys()));
    let listed = pipeline.run(&["dlq", "list", "--signal", "metrics"]);
    assert!(listed.out.is_empty() && listed.errors.contains("Likely repeats are kept too"), "{listed:?}");
    assert_eq!(consumer.metric_of(Signal::Metrics, "dead_letters_total"), 0.0);
    assert!(counter(&prometheus, REFUSED) > refused, "nothing was repeated, so the kill proved nothing");
    let mut differences = Vec::new();
    for (series, values) in expected.iter().filter(|(series, values)| stored[*series] != **values) {
        differences.push(format!("{series} differs, with {} samples for {}", stored[series].len(), values.len()));
    }
    assert!(differences.is_empty(), "{differences:#?}");
}
