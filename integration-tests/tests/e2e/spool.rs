//! Spans are spooled by a gateway whose broker does not exist, and drained by one that has a broker.

use std::fs;

use prost::Message;
use spanferry_integration_tests::audit::{SpanSet, spans_mut};
use spanferry_integration_tests::generator::{self, noise, text};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{RUNTIME, Request, eventually};
use spanferry_producer::{KafkaSettings, KafkaStorer, SpanBatch, Storer, TopicSpec};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::workspace;

use crate::producer::in_topic;

const FIRST_SEGMENT: &str = "spool/000000000001.v1.log";

pub fn nowhere() -> String {
    loopback(free_port())
}

fn offline(pipeline: &Pipeline, arguments: &[&str]) -> Node {
    pipeline.launch_gateway(&[&["--brokers", &nowhere(), "--spool-dir", &pipeline.path("spool")], arguments].concat())
}

fn drain(pipeline: &Pipeline) -> Node {
    let gateway = pipeline.gateway(&["--spool-dir", &pipeline.path("spool")]);
    eventually("the spool is drained", || gateway.metric("spool_bytes") == 0.0);
    gateway
}

fn set_aside(pipeline: &Pipeline) -> Vec<Vec<u8>> {
    fs::read_dir(pipeline.path("spool/set-aside"))
        .unwrap()
        .map(|entry| fs::read(entry.unwrap().path()).unwrap())
        .collect()
}

/// Sends until the gateway refuses, and returns what it acknowledged before.
fn fill(gateway: &Node, cause: &str) -> SpanSet {
    let mut acknowledged = SpanSet::default();
    for _ in 0..2000 {
        let request = generator::request(400);
        let answer = gateway.offer(&request);
        if !answer.is_acknowledgement() {
            assert!(answer.status == 503 && answer.text().contains(cause), "{answer:?}");
            return acknowledged;
        }
        acknowledged.add(request);
    }
    panic!("it never refused");
}

#[test]
fn the_library_starts_without_kafka_and_delivers_after_its_next_start() {
    let (pipeline, request) = (Pipeline::shared(), generator::request(100));
    let start = |brokers: &str| {
        let builder = KafkaStorer::builder(KafkaSettings::new(brokers)).topic(TopicSpec::new(&pipeline.topic.name));
        builder.spool(pipeline.path("spool"), 1 << 20).start().unwrap()
    };
    RUNTIME.block_on(start(&nowhere()).store(SpanBatch::parse(request.encode_to_vec()).unwrap().batch)).unwrap();
    RUNTIME.block_on(start(&pipeline.topic.brokers).drain_spool());
    in_topic(&pipeline, &SpanSet::of([&request])).assert_exactly_once();
}

#[test]
fn damage_is_set_aside_and_a_torn_tail_skipped_while_the_rest_is_delivered() {
    let pipeline = Pipeline::shared();
    let gateway = offline(&pipeline, &[]);
    let size = || fs::metadata(pipeline.path(FIRST_SEGMENT)).unwrap().len() as usize;
    let entries = [(); 5].map(|()| (gateway.send(&generator::request(50)), size()));
    drop(gateway);
    let mut bytes = fs::read(pipeline.path(FIRST_SEGMENT)).unwrap();
    bytes[entries[0].1 + 5] ^= 0xff;
    fs::write(pipeline.path(FIRST_SEGMENT), &bytes[..bytes.len() - 7]).unwrap();

    let gateway = drain(&pipeline);
    let mut sound = SpanSet::default();
    [0, 2, 3].iter().for_each(|&index| sound.extend(&entries[index].0));
    in_topic(&pipeline, &sound).assert_exactly_once();
    assert_eq!(set_aside(&pipeline), [&bytes[entries[0].1..entries[1].1]]);
    assert!(gateway.log().contains("set aside a damaged stretch") && gateway.log().contains("cut short"));
    assert_eq!(gateway.metric("spool_set_aside_bytes"), (entries[1].1 - entries[0].1) as f64);
}

#[test]
fn a_full_spool_refuses_retryably_and_keeps_what_it_took() {
    let pipeline = Pipeline::shared();
    let gateway = offline(&pipeline, &["--spool-size", "200KiB"]);
    let acknowledged = fill(&gateway, "reached its cap");
    assert_eq!(gateway.get("/readyz").status, 503);
    let files = fs::read_dir(pipeline.path("spool")).unwrap().map(|entry| entry.unwrap().metadata().unwrap());
    assert!(files.filter(|file| file.is_file()).map(|file| file.len()).sum::<u64>() <= (200 << 10) + 20);
    drop(gateway);
    drain(&pipeline);
    in_topic(&pipeline, &acknowledged).assert_exactly_once();
}

#[test]
fn a_full_disk_refuses_retryably_and_recovers_without_a_restart() {
    let pipeline = Pipeline::shared();
    // With one broker, two replicas cannot be had: Kafka is unusable until the topic is made by hand.
    let arguments = ["produce", "--replication", "2", "--spool-dir", &pipeline.path("disk/spool")];
    fs::create_dir(pipeline.path("disk")).unwrap();
    let small_disk = r#"mount -t tmpfs -o size=256k tmpfs "$0" && exec "$@""#;
    let wrapper = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", small_disk, &pipeline.path("disk")];
    let gateway = pipeline.launch(pipeline.wrapped(&wrapper, &arguments));
    let mut acknowledged = fill(&gateway, "No space left on device");

    pipeline.topic.create(2, &[]);
    eventually("the spool is drained", || gateway.metric("spool_bytes") == 0.0);
    acknowledged.extend(&gateway.send(&generator::request(400)));
    in_topic(&pipeline, &acknowledged).assert_exactly_once();
    assert_eq!(gateway.metric("spool_set_aside_bytes"), 0.0);
}

#[test]
fn nothing_is_acknowledged_unless_the_sync_succeeded() {
    let pipeline = Pipeline::on(&nowhere());
    let second_sync_fails =
        ["strace", "-D", "-f", "-o", "/dev/null", "-e", "trace=fdatasync", "-e", "inject=fdatasync:error=EIO:when=2"];
    let gateway = pipeline.launch(pipeline.wrapped(&second_sync_fails, &["produce"]));
    assert_eq!([(); 3].map(|()| gateway.offer(&generator::request(10)).status), [200, 503, 200]);
}

#[test]
fn a_spooled_span_that_kafka_cannot_take_is_kept_and_blocks_nothing() {
    let pipeline = Pipeline::shared();
    let mut giant = generator::named("giant");
    spans_mut(&mut giant).for_each(|span| span.attributes.push(text("payload", noise(2 << 20))));
    let gateway = offline(&pipeline, &[]);
    let mut others = gateway.send(&generator::among(40, &giant));
    others.extend(&gateway.send(&generator::request(40)));
    others.remove(&SpanSet::of([&giant]));
    drop(gateway);

    assert!(drain(&pipeline).log().contains("\"giant\""));
    in_topic(&pipeline, &others).assert_exactly_once();
    assert_eq!(
        set_aside(&pipeline).iter().map(|bytes| Request::decode(&**bytes).unwrap()).collect::<Vec<_>>(),
        [giant]
    );
}

#[test]
fn a_spool_that_cannot_be_read_shows_as_a_stall_and_drains_once_it_can() {
    let pipeline = Pipeline::shared();
    let acknowledged = offline(&pipeline, &[]).send(&generator::request(40));
    let (segment, away) = (pipeline.path(FIRST_SEGMENT), pipeline.path("away"));
    fs::rename(&segment, &away).unwrap();
    fs::create_dir(&segment).unwrap();
    fs::write(format!("{segment}/so-that-it-has-a-size"), "").unwrap();
    let mut gateway = pipeline.gateway(&["--spool-dir", &pipeline.path("spool")]);
    gateway.await_stall("spool_unreadable", "Is a directory");
    assert_eq!(gateway.get("/readyz").status, 503);

    gateway.stop();
    fs::remove_dir_all(&segment).unwrap();
    fs::rename(&away, &segment).unwrap();
    assert_eq!(drain(&pipeline).get("/readyz").status, 200);
    in_topic(&pipeline, &acknowledged).assert_exactly_once();
}

#[test]
fn a_second_gateway_cannot_share_the_spool() {
    let pipeline = Pipeline::on(&nowhere());
    let _first = pipeline.launch_gateway(&[]);
    let second = pipeline.run(&["produce", "--otlp-http", "0", "--otlp-grpc", "off", "--admin", "off"]);
    assert!(
        !second.success && second.errors.contains("in use by another process") && second.errors.contains("--spool-dir")
    );
}

#[test]
fn a_spool_of_format_version_1_drains() {
    let (pipeline, fixtures) = (Pipeline::shared(), workspace().join("integration-tests/fixtures"));
    fs::create_dir(pipeline.path("spool")).unwrap();
    for file in ["000000000001.v1.log", "cursor.v1"] {
        fs::copy(fixtures.join("spool-v1").join(file), pipeline.path(&format!("spool/{file}"))).unwrap();
    }
    drain(&pipeline);
    let expected: spanferry_integration_tests::Request =
        serde_json::from_slice(&fs::read(fixtures.join("request.json")).unwrap()).unwrap();
    in_topic(&pipeline, &SpanSet::of([&expected])).assert_exactly_once();
}
