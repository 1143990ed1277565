//! `spanferry replay --trace`.

use prost::Message;
use rdkafka::Message as _;
use rdkafka::admin::{AdminOptions, NewPartitions};
use rdkafka::producer::{FutureProducer, FutureRecord};
use spanferry_integration_tests::audit::{self, Audit, ItemSet};
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::generator::{among, logs, now_nanos, request};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, RUNTIME, Request, Signal, eventually};

/// With 7 partitions, each partitioner and each length of key picks another one for `SHORT`.
const PARTITIONS: i32 = 7;
const LONG: u128 = 0x4bf9_2f35_77b3_4da6_a3ce_929d_0e0e_4736;
const SHORT: u128 = 0x00f0_67aa_0ba9_02bd;

struct Replayed {
    code: Option<i32>,
    errors: String,
    delivered: ItemSet,
}

fn replay(pipeline: &Pipeline, traces: &[u128], arguments: &[&str]) -> Replayed {
    let backend = Backend::start();
    let mut command = pipeline.command(&["replay", "--backend", &backend.url()]);
    command.args(traces.iter().map(|trace| format!("--trace={trace:X}"))).args(arguments);
    let output = command.output().unwrap();
    let delivered = backend.received().clone();
    Replayed { code: output.status.code(), errors: String::from_utf8_lossy(&output.stderr).into(), delivered }
}

impl Replayed {
    /// Exactly these items arrived, unchanged and once each.
    #[track_caller]
    fn assert_delivered(&self, code: i32, expected: &ItemSet) {
        assert_eq!(self.code, Some(code), "{}", self.errors);
        Audit::new(expected, &self.delivered, &ItemSet::default()).assert_exactly_once();
        assert_eq!(self.delivered.len(), expected.len());
    }

    #[track_caller]
    fn assert_failed(&self, code: i32, saying: &str) {
        assert!(self.code == Some(code) && self.errors.contains(saying), "{:?}: {}", self.code, self.errors);
        assert!(self.delivered.is_empty());
    }
}

/// Four new spans of this trace.
fn spans_of(trace: u128) -> Request {
    let mut request = request(4);
    audit::spans_mut(&mut request).for_each(|span| span.trace_id = trace.to_be_bytes().into());
    request
}

fn among_others(special: &Request) -> Request {
    among(200, special)
}

fn pipeline() -> Pipeline {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(PARTITIONS, &[]);
    pipeline
}

fn partition_of(pipeline: &Pipeline, key: &str) -> i32 {
    pipeline.topic.records().iter().find(|record| record.key() == Some(key.as_bytes())).unwrap().partition()
}

#[test]
fn traces_come_from_their_own_partitions_and_from_all_when_asked() {
    let pipeline = pipeline();
    let gateway = pipeline.gateway(&[]);
    let [first, second, other, old, stray] = [LONG, LONG, SHORT, LONG, LONG].map(spans_of);
    for request in [&first, &other, &second] {
        gateway.send(&among_others(request));
    }
    // Records without keys that hold many traces: an old one in the trace's partition, and one elsewhere.
    let own = partition_of(&pipeline, &format!("{LONG:032x}"));
    let two_hours_ago = now_nanos() as i64 / 1_000_000 - 7_200_000;
    pipeline.topic.write_at(own, &[among_others(&old).encode_to_vec()], Some(two_hours_ago));
    replay(&pipeline, &[LONG, SHORT], &[]).assert_delivered(0, &ItemSet::of([&first, &second, &old, &other]));
    pipeline.topic.write((own + 1) % PARTITIONS, &[serde_json::to_vec(&among_others(&stray)).unwrap()]);

    replay(&pipeline, &[LONG], &[]).assert_delivered(0, &ItemSet::of([&first, &second, &old]));
    replay(&pipeline, &[LONG], &["--since", "1h"]).assert_delivered(0, &ItemSet::of([&first, &second]));
    let everywhere = replay(&pipeline, &[LONG], &["--all-partitions"]);
    everywhere.assert_delivered(0, &ItemSet::of([&first, &second, &old, &stray]));

    let partly = replay(&pipeline, &[SHORT, 0xbad], &["--all-partitions"]);
    partly.assert_delivered(1, &ItemSet::of([&other]));
    assert!(partly.errors.contains(&format!("no spans of trace {:032x} in any partition", 0xbad)), "{}", partly.errors);
}

#[test]
fn the_partitioner_and_jaegers_shorter_keys_are_minded() {
    let pipeline = pipeline();
    let gateway = pipeline.gateway(&["--partitioner", "murmur2", "--encoding", "jaeger_proto"]);
    gateway.send(&spans_of(SHORT));
    // Jaeger's encoding changes spans, so they are compared with what a whole replay makes of them.
    let expected = replay(&pipeline, &[], &["--since", "1h"]).delivered;
    assert_eq!(expected.len(), 4);
    gateway.send(&request(40));

    replay(&pipeline, &[SHORT], &[]).assert_failed(1, "add --all-partitions");
    replay(&pipeline, &[SHORT], &["--partitioner", "murmur2"]).assert_delivered(0, &expected);
    let file = pipeline.write_file("spanferry.toml", "[produce]\npartitioner = 'murmur2'");
    replay(&pipeline, &[SHORT], &["--config", &file]).assert_delivered(0, &expected);
}

#[test]
fn a_partitioner_that_is_set_as_a_kafka_option_is_minded() {
    let pipeline = pipeline();
    let random = ["-X", "partitioner=random", "-X", "sticky.partitioning.linger.ms=0"];
    let gateway = pipeline.gateway(&random);
    let pieces = [LONG; 10].map(spans_of);
    pieces.iter().for_each(|piece| _ = gateway.send(piece));
    replay(&pipeline, &[LONG], &random[..2]).assert_delivered(0, &ItemSet::of(&pieces));
}

#[test]
fn a_writers_fast_clock_hides_nothing_of_a_trace() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[]);
    let [early, next] = [LONG; 2].map(spans_of);
    let in_five_minutes = now_nanos() as i64 / 1_000_000 + 300_000;
    pipeline.topic.write_at(0, &[early.encode_to_vec()], Some(in_five_minutes));
    pipeline.topic.write(0, &[next.encode_to_vec()]);
    replay(&pipeline, &[LONG], &[]).assert_delivered(0, &ItemSet::of([&early, &next]));
}

#[test]
fn a_trace_from_before_the_topic_grew_is_found_in_all_partitions() {
    let pipeline = pipeline();
    let sent = pipeline.gateway(&[]).send(&spans_of(LONG));
    let more = NewPartitions::new(&pipeline.topic.name, 11);
    let grown = RUNTIME.block_on(pipeline.topic.admin().create_partitions([&more], &AdminOptions::new()));
    grown.unwrap().remove(0).unwrap();
    eventually("the topic has grown", || pipeline.topic.leaders().len() == 11);
    replay(&pipeline, &[LONG], &[]).assert_failed(1, "gained partitions");
    replay(&pipeline, &[LONG], &["--all-partitions"]).assert_delivered(0, &sent);
}

#[test]
fn an_invalid_record_fails_the_search_only_under_the_traces_key() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[]);
    let trace = spans_of(LONG);
    pipeline.topic.write(0, &[b"rubbish".into(), trace.encode_to_vec()]);
    let noted = replay(&pipeline, &[LONG], &[]);
    noted.assert_delivered(0, &ItemSet::of([&trace]));
    assert!(noted.errors.contains("1 records could not be searched"), "{}", noted.errors);

    let producer: FutureProducer = pipeline.topic.config().create().unwrap();
    let key = format!("{LONG:032x}");
    let record = FutureRecord::to(&pipeline.topic.name).key(&key).payload("rubbish");
    RUNTIME.block_on(producer.send(record, PATIENCE)).unwrap();
    let failed = replay(&pipeline, &[LONG], &[]);
    failed.assert_delivered(1, &ItemSet::of([&trace]));
    assert!(failed.errors.contains("1 records or spans could not be delivered"), "{}", failed.errors);
}

#[test]
fn the_log_records_of_a_trace_are_fetched_too() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Traces, Signal::Logs]);
    let gateway = pipeline.gateway(&[]);
    let mut wanted = logs(10);
    for scope in wanted.resource_logs.iter_mut().flat_map(|resource| &mut resource.scope_logs) {
        scope.log_records.iter_mut().for_each(|record| record.trace_id = LONG.to_be_bytes().into());
    }
    let mut mixed = logs(200);
    mixed.resource_logs.extend(wanted.resource_logs.clone());
    gateway.send(&mixed);
    gateway.send(&spans_of(LONG));
    replay(&pipeline, &[LONG], &["--signal", "logs"]).assert_delivered(0, &ItemSet::of([&wanted]));
    replay(&pipeline, &[LONG], &["--signal", "logs", "--all-partitions"]).assert_delivered(0, &ItemSet::of([&wanted]));
}

#[test]
fn wrong_usage_is_refused_and_the_file_may_give_the_range() {
    let pipeline = pipeline();
    replay(&pipeline, &[], &[]).assert_failed(2, "--since");
    replay(&pipeline, &[0], &[]).assert_failed(2, "not all zeros");
    replay(&pipeline, &[], &["--trace", "xyz"]).assert_failed(2, "hex digits");
    replay(&pipeline, &[LONG], &["--signal", "metrics"]).assert_failed(1, "metrics belong to no trace");
    let trace = spans_of(LONG);
    pipeline.topic.write(0, &[trace.encode_to_vec()]);
    let file = pipeline.write_file("spanferry.toml", "[replay]\nsince = '1h'");
    replay(&pipeline, &[], &["--config", &file]).assert_delivered(0, &ItemSet::of([&trace]));
}
