//! A secret is planted wherever rules reach and in invalid requests, and sought wherever Spanferry writes.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::path::Path;

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValue, KeyValueList};
use opentelemetry_proto::tonic::trace::v1::span::{Event, Link};
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, Status};
use prost::Message as _;
use rdkafka::Message;
use rdkafka::message::{Headers, OwnedMessage};
use serde_json::json;
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::client::Transport;
use spanferry_integration_tests::generator::{MetricsGenerator, attribute, log_saying, named, noise, text};
use spanferry_integration_tests::legacy::{self, Ports};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{Request, Signal, client, eventually};
use spanferry_xtask::net::{free_port, loopback};

const SECRET: &str = "sk_live_hunter2";
const HASH_KEY: &str = "a hash key that must stay unseen";
const RULES: &str = "
delete = [{ keys = 'password' }]
hash = [{ keys = 'user.id' }]
mask = [{ pattern = 'sk_live_[a-z0-9]+' }]
";
const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

fn secret_attributes() -> Vec<KeyValue> {
    let bytes = AnyValue { value: Some(Value::BytesValue(SECRET.into())) };
    let map = Value::KvlistValue(KeyValueList { values: vec![text("inner", SECRET)] });
    let array = Value::ArrayValue(ArrayValue { values: vec![bytes, AnyValue { value: Some(map) }] });
    vec![text("password", SECRET), text("user.id", SECRET), attribute("nested", array)]
}

fn secret_span(name: &str) -> Request {
    let mut request = named(&format!("{name} {SECRET}"));
    let resource = &mut request.resource_spans[0];
    resource.resource.get_or_insert_default().attributes.extend(secret_attributes());
    let scope = &mut resource.scope_spans[0];
    scope.scope.get_or_insert_default().attributes.extend(secret_attributes());
    let span = &mut scope.spans[0];
    span.attributes.extend(secret_attributes());
    span.events.push(Event { name: SECRET.into(), attributes: secret_attributes(), ..Event::default() });
    span.links.push(Link { attributes: secret_attributes(), ..Link::default() });
    span.status = Some(Status { message: SECRET.into(), code: 2 });
    // No record has a resource without spans, but the spool keeps the whole request.
    let without_spans = ResourceSpans { resource: resource.resource.clone(), ..ResourceSpans::default() };
    request.resource_spans.push(without_spans);
    request
}

fn oversized() -> Request {
    let mut request = secret_span("oversized");
    request.resource_spans[0].scope_spans[0].spans[0].attributes.push(text("noise", noise(3 << 20)));
    request
}

fn invalid() -> Request {
    let mut request = secret_span("invalid");
    request.resource_spans[0].scope_spans[0].spans[0].span_id.clear();
    request
}

fn send_valid(gateway: &Node, ports: &Ports) {
    for transport in [Transport::Protobuf, Transport::Grpc] {
        gateway.send_over(transport, &secret_span("valid"));
    }
    gateway.send(&log_saying(&format!("paid with {SECRET}")));
    let mut metrics = MetricsGenerator::new(1).request();
    metrics.resource_metrics[0].resource.get_or_insert_default().attributes.extend(secret_attributes());
    gateway.send(&metrics);
    let zipkin = json!([{"traceId": "1".repeat(32), "id": "2".repeat(16), "name": SECRET, "tags": {"note": SECRET}}]);
    let answer = client::post(&ports.url("zipkin-http", "/api/v2/spans"), &[client::JSON], zipkin.to_string());
    assert_eq!(answer.status, 202);
}

/// Each of these is described in an error, before any rule has run.
fn send_invalid(gateway: &Node, ports: &Ports) {
    for transport in [Transport::Protobuf, Transport::Json, Transport::Grpc] {
        let answer = gateway.offer_over(transport, &invalid());
        assert!(answer.text().contains(SECRET), "the sender is still told: {answer:?}");
    }
    let malformed = json!({"resourceSpans": SECRET}).to_string();
    assert_eq!(client::post(&gateway.url(), &[client::JSON], malformed).status, 400);
    let zipkin = json!([{"traceId": SECRET, "id": SECRET, "name": SECRET}]).to_string();
    assert_eq!(client::post(&ports.url("zipkin-http", "/api/v2/spans"), &[client::JSON], zipkin).status, 400);

    // Compact Thrift: `emitBatch` with a process, and a span that has a name but no IDs.
    let span = [&[0x58, SECRET.len() as u8], SECRET.as_bytes(), &[0]].concat();
    let datagram = [&b"\x82\x81\x00\x09emitBatch\x1c\x1c\x18\x01s\x00\x19\x1c"[..], &span, &[0, 0]].concat();
    ports.datagram("jaeger-compact", &datagram);
    eventually("the datagram is counted", || gateway.metric("udp_packets_dropped_total") == 1.0);
}

/// The bytes, followed by what each zstd frame in them holds.
fn with_frames(bytes: Vec<u8>) -> Vec<u8> {
    let mut all = bytes.clone();
    for start in memchr::memmem::find_iter(&bytes, &ZSTD_MAGIC) {
        // The magic number can also occur by chance.
        let _ = zstd::Decoder::new(&bytes[start..]).unwrap().single_frame().read_to_end(&mut all);
    }
    all
}

fn files_in(folder: impl AsRef<Path>) -> Vec<u8> {
    let read =
        |path: std::path::PathBuf| if path.is_dir() { files_in(path) } else { with_frames(fs::read(path).unwrap()) };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

fn in_records(records: &[OwnedMessage]) -> Vec<u8> {
    let mut all = Vec::new();
    for record in records {
        let headers = record.headers().into_iter().flat_map(Headers::iter).map(|header| header.value);
        all.extend([record.key(), record.payload()].into_iter().chain(headers).flatten().flatten());
    }
    all
}

/// The places that hold a secret, and those that were searched.
#[derive(Default)]
struct Search {
    found: BTreeSet<&'static str>,
    searched: BTreeSet<&'static str>,
}

impl Search {
    fn look(&mut self, place: &'static str, bytes: impl AsRef<[u8]>) {
        assert!(!bytes.as_ref().is_empty(), "nothing is in {place}");
        self.searched.insert(place);
        if [SECRET, HASH_KEY].iter().any(|secret| memchr::memmem::find(bytes.as_ref(), secret.as_bytes()).is_some()) {
            self.found.insert(place);
        }
    }

    fn look_at(&mut self, log: &'static str, node: &Node) {
        self.look(log, node.log());
        // Span metrics show a new series only from its second scrape on.
        node.get("/metrics");
        self.look("metrics and status pages", node.get("/metrics").text() + &node.get("/").text());
    }
}

fn plant_and_search(has_rules: bool) -> Search {
    let pipeline = Pipeline::shared().carrying(Signal::ALL);
    let rules = pipeline.write_file("rules.toml", RULES);
    let key = pipeline.write_file("key", HASH_KEY);
    let (spool, pickup) = (pipeline.path("spool"), pipeline.path("pickup"));
    let mut flags = vec!["--log-level", "debug", "--span-metrics", "--spool-dir", &spool, "--pickup-dir", &pickup];
    if has_rules {
        flags.extend(["--rules", &rules, "--hash-key-file", &key]);
    }
    let mut search = Search::default();

    let nowhere = loopback(free_port());
    let (offline, ports) = legacy::gateway(&pipeline, &[&flags[..], &["--brokers", &nowhere]].concat());
    offline.await_log("cannot write to Kafka");
    send_valid(&offline, &ports);
    send_invalid(&offline, &ports);
    offline.send(&oversized());
    search.look("the spool", files_in(&spool));
    search.look_at("the log of refusals", &offline);
    drop(offline);

    let (gateway, ports) = legacy::gateway(&pipeline, &flags);
    eventually("the gateway reaches Kafka", || pipeline.reaches_kafka(&gateway));
    send_valid(&gateway, &ports);
    gateway.send(&secret_span("poison"));
    for (name, request) in [("valid", secret_span("picked up")), ("large", oversized()), ("damaged", invalid())] {
        let compressed = zstd::encode_all(&request.encode_to_vec()[..], 1).unwrap();
        pipeline.write_file(&format!("pickup/{name}.v1.binpb.zst"), compressed);
    }
    eventually("three files are set aside", || gateway.metric("spool_set_aside_total") == 3.0);
    eventually("the pickup folder holds only its set-aside folder", || fs::read_dir(&pickup).unwrap().count() == 1);
    search.look("the spool's set-aside folder", files_in(format!("{spool}/set-aside")));
    // No rule can be applied to a damaged file, so it stays as the service wrote it.
    fs::remove_file(format!("{pickup}/set-aside/damaged.v1.binpb.zst")).unwrap();
    search.look("the pickup folder", files_in(&pickup));

    let backend = Backend::start();
    backend.script(|request| if request.contains("poison") { Reply::Status(400) } else { Reply::Accept });
    let consumer = pipeline.consumer(&backend.url(), &["--poison-after", "1s", "--log-level", "debug"]);
    Load::until(&gateway.url(), "the span is condemned", || pipeline.dead_spans().len() == 1);
    pipeline.await_commits();
    search.look("dead letters", in_records(&pipeline.dead_letters()));
    for (signal, place) in Signal::ALL.iter().zip(["records of spans", "records of logs", "records of metrics"]) {
        search.look(place, in_records(&pipeline.topic_of(*signal).records()));
    }
    search.look_at("the log of files and Kafka", &gateway);
    search.look_at("the consumer's log", &consumer);
    search
}

#[test]
fn a_planted_secret_appears_nowhere() {
    assert_eq!(plant_and_search(true).found, BTreeSet::new());
}

#[test]
fn without_rules_the_same_search_finds_it_everywhere() {
    let Search { found, searched } = plant_and_search(false);
    assert_eq!(found, searched);
}
