//! Topics in other encodings, shared with the real Collector.

use prost::Message as _;
use rdkafka::Message;
use serde_json::{Map, json};
use spanferry_integration_tests::audit::spans;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::legacy::sample;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, collector, facts, generator};
use spanferry_schema::{Encoding, SpanBatch};
use spanferry_xtask::net::{free_port, is_listening, loopback};

const THE_COLLECTORS: [&str; 6] =
    ["otlp_proto", "otlp_json", "jaeger_proto", "jaeger_json", "zipkin_proto", "zipkin_json"];

#[track_caller]
fn assert_arrives(backend: &Backend, sent: &[Request], what: &str) {
    let count = sent.iter().flat_map(spans).count();
    let received = backend.take_requests(count);
    assert_eq!(facts::changes(&facts::of_otlp(sent), &facts::of_otlp(&received)), [""; 0], "{what}");
    assert_eq!(received.iter().flat_map(spans).count(), count, "{what}");
}

#[test]
fn every_encoding_that_the_collector_writes_is_detected_in_one_topic() {
    let (pipeline, backend, ports) = (Pipeline::shared(), Backend::start(), THE_COLLECTORS.map(|_| free_port()));
    pipeline.topic.create(2, &[]);
    let [mut receivers, mut exporters, mut pipelines] = [(); 3].map(|()| Map::new());
    for (encoding, port) in THE_COLLECTORS.into_iter().zip(ports) {
        let (receiver, exporter) = (format!("otlp/{encoding}"), format!("kafka/{encoding}"));
        pipelines.insert(format!("traces/{encoding}"), json!({"receivers": [receiver], "exporters": [exporter]}));
        receivers.insert(receiver, json!({"protocols": {"http": {"endpoint": loopback(port)}}}));
        exporters.insert(exporter, json!({"brokers": [pipeline.topic.brokers], "traces": {"topic": pipeline.topic.name, "encoding": encoding}}));
    }
    let mut collector = collector::configured(
        &pipeline,
        json!({"receivers": receivers, "exporters": exporters, "service": {"pipelines": pipelines}}),
    );
    collector.wait_until(|| ports.into_iter().all(is_listening)).unwrap();
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    for (encoding, port) in THE_COLLECTORS.into_iter().zip(ports) {
        let request = generator::varied();
        assert!(
            client::post(&format!("http://{}/v1/traces", loopback(port)), &[PROTOBUF], request.encode_to_vec())
                .is_acknowledgement()
        );
        assert_arrives(&backend, &[request], encoding);
    }
    assert!(pipeline.dead_letters().is_empty());
}

#[test]
fn the_collector_reads_every_encoding_that_we_write() {
    let [mut receivers, mut exporters, mut pipelines] = [(); 3].map(|()| Map::new());
    let routes = THE_COLLECTORS.map(|encoding| {
        let (pipeline, backend, request) = (Pipeline::shared(), Backend::start(), generator::varied());
        pipeline.gateway(&["--encoding", encoding, "--partitions", "1"]).send(&request);
        let (receiver, exporter) = (format!("kafka/{encoding}"), format!("otlp_http/{encoding}"));
        pipelines.insert(format!("traces/{encoding}"), json!({"receivers": [receiver], "exporters": [exporter]}));
        let traces = json!({"topics": [pipeline.topic.name], "encoding": encoding});
        receivers.insert(receiver, json!({"brokers": [pipeline.topic.brokers], "traces": traces, "group_id": pipeline.group(), "initial_offset": "earliest"}));
        exporters.insert(exporter, json!({"endpoint": backend.url(), "compression": "none"}));
        (encoding, pipeline, backend, request)
    });
    let _collector = collector::configured(
        &routes[0].1,
        json!({"receivers": receivers, "exporters": exporters, "service": {"pipelines": pipelines}}),
    );
    for (encoding, _, backend, request) in &routes {
        assert_arrives(backend, std::slice::from_ref(request), encoding);
    }
}

#[test]
fn flat_json_is_written_as_described_and_read_back() {
    let (pipeline, backend, request) = (Pipeline::shared(), Backend::start(), generator::varied());
    pipeline.gateway(&["--encoding", "span_json"]).send(&request);
    let records = pipeline.topic.records();
    for record in &records {
        let span: serde_json::Value = serde_json::from_slice(record.payload().unwrap()).unwrap();
        assert_eq!(span["trace_id"].as_str().map(str::as_bytes), record.key());
        assert!(span["start_time"].as_str().unwrap().ends_with('Z') && span["attributes"]["price"] == "1.5", "{span}");
    }
    assert_eq!(records.len(), 12);
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    assert_arrives(&backend, &[request], "span_json");
}

#[test]
fn an_ambiguous_record_is_a_dead_letter_between_those_that_drain() {
    let (mut pipeline, backend) = (Pipeline::shared(), Backend::start());
    let flat = json!({
        "trace_id": "a", "span_id": "b", "parent_id": "", "name": "flat", "attributes": null,
        "start_time": "2026-09-21T16:13:20.000000001+02:00", "end_time": "2026-09-21T14:13:21Z",
    });
    let mut ambiguous = flat.clone();
    (ambiguous["span_id"], ambiguous["process"]) = ("c".into(), json!({"serviceName": "which?"}));
    pipeline.topic.create(1, &[]);
    pipeline.topic.write(0, &[sample("zipkin-thrift.bin"), ambiguous.to_string().into(), flat.to_string().into()]);
    let outline = |count| {
        Vec::from_iter(
            backend
                .take_requests(count)
                .iter()
                .flat_map(spans)
                .map(|span| (span.name.clone(), span.start_time_unix_nano)),
        )
    };

    let _consumer = pipeline.consumer(&backend.url(), &[]);
    pipeline.await_commits();
    assert_eq!(outline(2), [("größe".into(), 1_790_000_000_000_001_000), ("flat".into(), 1_790_000_000_000_000_001)]);
    let letters = pipeline.run(&["dlq", "list", "--json"]).json_lines();
    assert_eq!(letters.len(), 1);
    assert!(letters[0]["reason"].as_str().unwrap().contains("both jaeger_json and span_json"), "{letters:?}");
    assert_eq!(pipeline.dead_letters()[0].payload(), Some(ambiguous.to_string().as_bytes()));

    // Naming the encoding settles it, and what then cannot be read is still there to be replayed.
    pipeline.new_group();
    let _consumer = pipeline.consumer(&backend.url(), &["--encoding", "span_json"]);
    pipeline.await_commits();
    assert_eq!(Vec::from_iter(outline(2).into_iter().map(|(name, _)| name)), ["flat"; 2]);
    assert!(pipeline.run(&["dlq", "replay", "--backend", &backend.url()]).success);
    assert_eq!(outline(1)[0].0, "größe");
}

#[test]
fn jaegers_encodings_key_a_short_trace_id_as_jaeger_does() {
    let (pipeline, mut request) = (Pipeline::shared(), generator::named("short"));
    request.resource_spans[0].scope_spans[0].spans[0].trace_id = 0xa3ce_929d_0e0e_4736u128.to_be_bytes().into();
    pipeline.gateway(&["--encoding", "jaeger_proto"]).send(&request);
    let record = &pipeline.topic.records()[0];
    assert_eq!((record.key().unwrap(), record.partition()), (&b"a3ce929d0e0e4736"[..], 9));
}

#[test]
fn records_stay_within_the_topics_limit_however_an_encoding_grows_them() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[("max.message.bytes", "20000")]);
    let (gateway, long_trace) =
        (pipeline.gateway(&["--encoding", "zipkin_json"]), generator::Generator::new(1, 300).request(300));
    gateway.send(&long_trace);
    // It fits as OTLP, but each of these characters takes six in JSON.
    let grows = generator::named(&"\u{1}".repeat(4000));
    assert!(SpanBatch::parse(grows.encode_to_vec()).unwrap().batch.fit(10_000).refused.is_none());
    assert_eq!(gateway.offer(&grows).partial_success().unwrap().0, 1);
    let sizes = Vec::from_iter(pipeline.topic.records().iter().map(|record| record.payload().unwrap().len()));
    assert!(sizes.len() > 5 && sizes.iter().all(|&size| size < 20_000), "{sizes:?}");
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    assert_arrives(&backend, &[long_trace], "zipkin_json");
}

#[test]
fn an_encoding_that_is_only_read_is_refused_at_the_start() {
    let pipeline = Pipeline::shared();
    let refusal = pipeline.run(&[
        "produce",
        "--encoding",
        Encoding::ZipkinThrift.name(),
        "--otlp-http",
        "0",
        "--otlp-grpc",
        "off",
    ]);
    assert!(!refusal.success && refusal.errors.contains("can only be read"), "{refusal:?}");
}
