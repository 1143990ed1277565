//! Delivery into real Jaeger, checked through its query API.

use prost::Message;
use spanferry_integration_tests::audit::{SpanSet, key, spans};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, corpus, eventually, generator, jaeger};
use spanferry_xtask::jaeger::Jaeger;

/// Jaeger's model keeps less than OTLP, so the comparison is by ID, name and duration.
#[track_caller]
pub fn assert_in_jaeger(jaeger: &Jaeger, requests: &[Request]) {
    let found = jaeger::find(jaeger, &SpanSet::of(requests));
    for span in requests.iter().flat_map(spans) {
        let duration = (span.end_time_unix_nano - span.start_time_unix_nano) / 1000;
        assert_eq!(found.get(&key(span)), Some(&(span.name.clone(), duration)), "{span:?}");
    }
}

#[test]
fn jaeger_takes_each_protocol_and_compression() {
    let (jaeger, _data) = jaeger::start();
    for url in [jaeger.http_url(), jaeger.grpc_url()] {
        for compression in ["none", "gzip", "zstd"] {
            let (pipeline, request) = (Pipeline::shared(), generator::request(40));
            pipeline.topic.create(1, &[]);
            pipeline.topic.write(0, &[request.encode_to_vec()]);
            let _consumer = pipeline.consumer(&url, &["--backend-compression", compression]);
            pipeline.await_commits();
            assert_in_jaeger(&jaeger, &[request]);
        }
    }
}

#[test]
fn jaegers_other_ports_are_not_mistaken_for_a_backend() {
    let (jaeger, _data) = jaeger::start();
    for url in
        [jaeger.query_url(), jaeger.grpc_url().replace("grpc", "http"), jaeger.http_url().replace("http", "grpc")]
    {
        let pipeline = Pipeline::shared();
        pipeline.topic.create(1, &[]);
        crate::consumer::fill(&pipeline, 0, 1);
        let mut consumer = pipeline.consumer(&url, &[]);
        consumer.await_log("the backend is down");
        consumer.stop();
        assert_eq!(pipeline.topic.committed(pipeline.group())[&0], 0, "{url}");
    }
}

fn across_an_outage(requests: &[Request], url: fn(&Jaeger) -> String) {
    let (pipeline, (mut jaeger, _data)) = (Pipeline::shared(), jaeger::start());
    let gateway = pipeline.gateway(&[]);
    let consumer = pipeline.consumer(&url(&jaeger), &[]);
    let (before, during) = requests.split_at(requests.len() / 3);
    before.iter().for_each(|request| drop(gateway.send(request)));
    eventually("spans flow", || consumer.metric("spans_delivered_total") > 0.0);

    drop(jaeger.take());
    during.iter().for_each(|request| drop(gateway.send(request)));
    eventually("the outage shows", || {
        consumer.metric("backend_up") == 0.0 && consumer.metric("consumer_lag_records") > 0.0
    });

    jaeger.restart().unwrap();
    // Jaeger syncs every span, so on a busy machine the whole backlog takes longer than one wait.
    let two_thirds = requests.iter().flat_map(spans).count() as f64 * 2.0 / 3.0;
    eventually("two thirds are delivered", || consumer.metric("spans_delivered_total") >= two_thirds);
    pipeline.await_commits();
    assert_in_jaeger(&jaeger, requests);
}

#[test]
fn spans_wait_in_kafka_while_jaeger_is_down() {
    across_an_outage(&[(); 30].map(|()| generator::request(100)), Jaeger::grpc_url);
}

#[test]
fn the_whole_capture_reaches_jaeger_across_an_outage() {
    let Some(capture) = corpus::capture() else { return };
    let requests: Vec<Request> = capture.into_iter().map(|bytes| Request::decode(bytes).unwrap()).collect();
    assert_eq!(requests.iter().flat_map(spans).count(), 64_151);
    across_an_outage(&requests, Jaeger::http_url);
}
