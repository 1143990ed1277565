//! The records in the topic, and `KafkaStorer` as a library.

use std::collections::BTreeSet;

use prost::Message as _;
use rdkafka::Message;
use spanferry_integration_tests::audit::{Audit, SpanSet, spans, spans_mut};
use spanferry_integration_tests::generator::{self, Generator, noise, now_nanos, text};
use spanferry_integration_tests::pipeline::{Pipeline, SHARED_KAFKA};
use spanferry_integration_tests::{RUNTIME, Request};
use spanferry_producer::{KafkaSettings, KafkaStorer, SpanBatch, StoreError, Storer, TopicSpec};

pub fn in_topic(pipeline: &Pipeline, acknowledged: &SpanSet) -> Audit {
    Audit::new(acknowledged, &pipeline.topic.spans(), &SpanSet::default())
}

fn batch(request: &Request) -> SpanBatch {
    SpanBatch::parse(request.encode_to_vec()).unwrap().batch
}

#[test]
fn keys_and_partitions_match_the_collectors_formula() {
    let vectors = [
        ("4bf92f3577b34da6a3ce929d0e0e4736", 6),
        ("0af7651916cd43dd8448eb211c80319c", 7),
        ("0000000000000000a3ce929d0e0e4736", 11),
    ];
    let mut request = generator::request(6);
    for (span, (key, _)) in spans_mut(&mut request).zip(vectors.iter().cycle()) {
        (span.trace_id, span.start_time_unix_nano) = (hex::decode(key).unwrap(), 1);
    }
    let pipeline = Pipeline::shared();
    let before = now_nanos() / 1_000_000;
    pipeline.gateway(&[]).send(&request);

    let records = pipeline.topic.records();
    let found: BTreeSet<_> = records.iter().map(|r| (r.key_view::<str>().unwrap().unwrap(), r.partition())).collect();
    assert_eq!((found, records.len()), (vectors.into(), 3));
    assert!(records.iter().all(|record| record.timestamp().to_millis().unwrap() as u64 >= before));
}

#[test]
fn the_murmur2_partitioner_agrees_with_kafkas_java_client() {
    let (pipeline, java) = (Pipeline::shared(), Pipeline::shared());
    pipeline.gateway(&["--partitioner", "murmur2"]).send(&generator::request(100));
    let placed = |pipeline: &Pipeline| -> BTreeSet<(String, i32)> {
        pipeline.topic.records().iter().map(|r| (r.key_view::<str>().unwrap().unwrap().into(), r.partition())).collect()
    };
    let ours = placed(&pipeline);
    java.topic.create(12, &[]);
    let lines = java.scratch.path().join("lines");
    std::fs::write(&lines, ours.iter().map(|(key, _)| format!("{key}\tvalue\n")).collect::<String>()).unwrap();
    let mut console = SHARED_KAFKA.0.tool("ConsoleProducer").unwrap();
    console.args(["--topic", &java.topic.name, "--reader-property", "parse.key=true"]);
    spanferry_xtask::process::output(console.stdin(std::fs::File::open(lines).unwrap())).unwrap();
    assert_eq!((ours.len(), placed(&java)), (25, ours));
}

#[test]
fn a_missing_topic_is_created_as_stated() {
    let pipeline = Pipeline::shared();
    let _gateway = pipeline.gateway(&["--partitions", "5", "--retention", "2d"]);
    assert_eq!(pipeline.topic.leaders().len(), 5);
    assert_eq!(pipeline.topic.setting("retention.ms"), "172800000");
}

#[test]
fn the_library_stores_and_bounds_what_waits() {
    let pipeline = Pipeline::shared();
    let storer = KafkaStorer::builder(KafkaSettings::new(&pipeline.topic.brokers))
        .topic(TopicSpec::new(&pipeline.topic.name))
        .timeout(spanferry_integration_tests::PATIENCE)
        .max_pending_bytes(30_000)
        .start()
        .unwrap();
    let (first, second) = (generator::request(60), generator::request(60));
    let answers = RUNTIME.block_on(async { tokio::join!(storer.store(batch(&first)), storer.store(batch(&second))) });
    assert!(matches!(answers, (Ok(_), Err(StoreError::Unavailable { .. }))), "{answers:?}");
    RUNTIME.block_on(storer.store(batch(&second))).unwrap();
    in_topic(&pipeline, &SpanSet::of([&first, &second])).assert_exactly_once();
}

#[test]
fn a_span_too_big_for_the_topic_is_refused_by_name_and_a_big_trace_is_cut() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(2, &[("max.message.bytes", "100000")]);
    let mut request = Generator::new(1, 200).request(200);
    spans_mut(&mut request).for_each(|span| span.attributes.push(text("payload", noise(5000))));
    let fitting = SpanSet::of([&request]);
    let mut giant = generator::request(1);
    spans_mut(&mut giant)
        .for_each(|span| (span.name, span.attributes) = ("giant".into(), vec![text("x", noise(100_000))]));
    let giant_id = hex::encode(&spans(&giant).next().unwrap().span_id);
    request.resource_spans.extend(giant.resource_spans);

    let (refused, reason) = pipeline.gateway(&[]).offer(&request).partial_success().unwrap();
    assert!(
        refused == 1 && ["\"giant\"", &giant_id, "max.message.bytes"].iter().all(|part| reason.contains(part)),
        "{reason}"
    );
    in_topic(&pipeline, &fitting).assert_exactly_once();
    let records = pipeline.topic.records();
    assert!(records.len() > 10 && records.iter().all(|record| record.key() == records[0].key()));
}

#[test]
fn a_request_that_would_swell_a_thousandfold_is_refused() {
    let mut request = Generator::new(2, 1).request(2500);
    request.resource_spans[0].resource.as_mut().unwrap().attributes.push(text("huge", "x".repeat(500_000)));
    let pipeline = Pipeline::shared();
    let answer = pipeline.gateway(&[]).offer(&request);
    assert!(answer.status == 413 && answer.text().contains("repeated for each trace"), "{answer:?}");
    assert!(pipeline.topic.records().is_empty());
    // The buffer of one machine may go to Kafka later.
    assert_eq!(Pipeline::local().run_all(&[]).offer(&request).status, 413);
}
