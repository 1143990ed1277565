//! Either half can be swapped for the OpenTelemetry Collector's, or for Jaeger's own ingester.

use std::collections::BTreeSet;

use prost::Message as _;
use rdkafka::Message;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::collector::{self, Setup};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, eventually, generator, jaeger};

fn send_to_collector(pipeline: &Pipeline, setup: Setup, request: &Request) {
    pipeline.topic.create(12, &[]);
    let (_gateway, url) = collector::gateway(pipeline, setup);
    assert!(client::post(&url, &[PROTOBUF], request.encode_to_vec()).is_acknowledgement());
    eventually("the Collector has written", || pipeline.topic.spans().covers(&SpanSet::of([request])));
}

#[test]
fn the_collector_reads_what_spanferry_writes() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let acknowledged = pipeline.gateway(&[]).send(&generator::request(2000));
    let _consumer = collector::consumer(&pipeline, Setup::Safe, &backend.url());
    backend.audit(&acknowledged).assert_exactly_once();
}

#[test]
fn spanferry_reads_what_the_collector_writes() {
    for setup in [Setup::Safe, Setup::Defaults] {
        let (pipeline, backend, request) = (Pipeline::shared(), Backend::start(), generator::request(1000));
        send_to_collector(&pipeline, setup, &request);
        let _consumer = pipeline.consumer(&backend.url(), &[]);
        backend.audit(&SpanSet::of([&request])).assert_exactly_once();
    }
}

#[test]
fn both_give_a_trace_the_same_key_and_partition() {
    let (ours, theirs, mut request) = (Pipeline::shared(), Pipeline::shared(), generator::request(2000));
    // A 64-bit ID, which Jaeger's encodings would key with 16 characters.
    request.resource_spans[0].scope_spans[0].spans[0].trace_id[..8].fill(0);
    ours.gateway(&[]).send(&request);
    send_to_collector(&theirs, Setup::Safe, &request);
    let placed = |pipeline: &Pipeline| -> BTreeSet<(Vec<u8>, i32)> {
        pipeline.topic.records().iter().map(|record| (record.key().unwrap().into(), record.partition())).collect()
    };
    assert_eq!((placed(&ours).len(), placed(&ours)), (501, placed(&theirs)));
}

#[test]
fn jaegers_own_ingester_reads_what_spanferry_writes() {
    let (pipeline, (mut jaeger, _data), request) = (Pipeline::shared(), jaeger::start(), generator::request(200));
    let acknowledged = pipeline.gateway(&[]).send(&request);
    let (brokers, topic) = (&pipeline.topic.brokers, &pipeline.topic.name);
    let ingester = format!(
        "receivers: {{kafka: {{brokers: ['{brokers}'], topic: {topic}, group_id: {topic}, initial_offset: earliest}}}}\n\
         service: {{pipelines: {{traces: {{receivers: [otlp, kafka]}}}}}}"
    );
    jaeger.arguments = vec!["--config".into(), pipeline.write_file("ingester.yaml", ingester)];
    jaeger.restart().unwrap();
    eventually("Jaeger has ingested", || jaeger::missing(&jaeger, &acknowledged) == 0);
    crate::jaeger::assert_in_jaeger(&jaeger, &[request]);
}

#[test]
fn spanferry_goes_on_from_the_commits_of_the_collectors_group() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&[]);
    let mut acknowledged = gateway.send(&generator::request(500));
    let mut collector = collector::consumer(&pipeline, Setup::Safe, &backend.url());
    pipeline.await_commits();
    collector.terminate(spanferry_integration_tests::PATIENCE).unwrap();
    acknowledged.extend(&gateway.send(&generator::request(500)));
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    backend.audit(&acknowledged).assert_exactly_once();
}
