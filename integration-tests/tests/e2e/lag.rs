//! Lag and headroom, from the consumers and from `spanferry lag`.

use std::collections::BTreeMap;

use prost::Message;
use serde_json::Value;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline, SHARED_KAFKA};
use spanferry_integration_tests::{eventually, generator, sleep};
use spanferry_xtask::process::output;

use crate::consumer::fill;

fn report(pipeline: &Pipeline) -> Value {
    pipeline.run(&["lag", "--json", "--interval", "200ms"]).json_lines().remove(0)
}

fn from_kafkas_tool(pipeline: &Pipeline) -> BTreeMap<i64, i64> {
    let mut tool = SHARED_KAFKA.0.tool("consumer.group.ConsumerGroupCommand").unwrap();
    let table = output(tool.args(["--describe", "--group", pipeline.group()])).unwrap();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    rows.filter(|row| row.first() == Some(&pipeline.group()))
        .map(|row| (row[2].parse().unwrap(), row[5].parse().unwrap()))
        .collect()
}

/// A list, so that a partition which two processes report shows twice.
fn from_metrics(nodes: &[&Node]) -> Vec<(i64, i64)> {
    let parse = |line: &str| {
        let (partition, lag) = line.strip_prefix("spanferry_consumer_lag_records{partition=\"")?.split_once("\"} ")?;
        Some((partition.parse().ok()?, lag.parse().ok()?))
    };
    let text: String = nodes.iter().map(|node| node.get("/metrics").text()).collect();
    let mut lags: Vec<_> = text.lines().filter_map(parse).collect();
    lags.sort_unstable();
    lags
}

#[test]
fn lag_equals_kafkas_own_tool_when_steady_stalled_rebalanced_and_with_no_consumer() {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let start = || pipeline.consumer(&backend.url(), &["--max-pending", "64KiB"]);
    let (mut first, mut second, server) = (start(), start(), pipeline.lag_server());
    second.stop();
    // Returns the total.
    let compare = |consumers: &[&Node]| {
        let expected = Vec::from_iter(from_kafkas_tool(&pipeline));
        for nodes in [consumers, &[&server]].into_iter().filter(|nodes| !nodes.is_empty()) {
            eventually("the metrics agree", || from_metrics(nodes) == expected);
        }
        let printed = report(&pipeline);
        let lag = |row: &Value| (row["partition"].as_i64().unwrap(), row["lag_records"].as_i64().unwrap());
        assert_eq!(printed["partitions"].as_array().unwrap().iter().map(lag).collect::<Vec<_>>(), expected);
        printed["lag_records"].as_i64().unwrap()
    };
    gateway.send(&generator::request(400));
    pipeline.await_commits();
    assert_eq!(compare(&[&first]), 0);

    backend.stop();
    gateway.send(&generator::request(2000));
    assert_eq!(compare(&[&first]), 500);

    second.restart();
    eventually("the partitions are shared", || first.partitions() == 2 && second.partitions() == 2);
    gateway.send(&generator::request(400));
    assert_eq!(compare(&[&first, &second]), 600);

    first.kill();
    second.kill();
    gateway.send(&generator::request(400));
    assert_eq!(compare(&[]), 700);
    let table = pipeline.run(&["lag"]).out;
    assert!(table.starts_with("PARTITION") && table.contains(" 700 ") && table.contains("not draining"), "{table}");
}

#[test]
fn seconds_behind_are_the_age_of_the_oldest_undelivered_record() {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::stopped());
    pipeline.topic.create(2, &[("retention.ms", "7200000")]);
    let hour_ago = (generator::now_nanos() / 1_000_000) as i64 - 3_600_000;
    pipeline.topic.write_at(0, &[generator::request(4).encode_to_vec()], Some(hour_ago));
    fill(&pipeline, 0, 3);
    let consumer = pipeline.consumer(&backend.url(), &[]);
    let age = || consumer.metric(r#"consumer_lag_seconds{partition="0"}"#);
    eventually("the age is known", || age() > 0.0);
    let first = age();
    eventually("it grows while the consumer waits", || age() > first + 2.0);

    let printed = report(&pipeline);
    let [age, headroom] = ["lag_seconds", "headroom_seconds"].map(|field| printed[field].as_f64().unwrap());
    let truth = (generator::now_nanos() / 1_000_000) as f64 / 1000.0 - hour_ago as f64 / 1000.0;
    assert!((first..=truth).contains(&age) && first >= 3600.0 && (age + headroom - 7200.0).abs() < 0.01, "{printed}");
    assert_eq!(printed["partitions"][1]["lag_seconds"], 0.0);
    backend.resume();
    eventually("it is caught up", || {
        consumer.series("consumer_lag_seconds") == [0.0; 2] && consumer.series("consumer_drain_seconds") == [0.0]
    });
}

#[test]
fn headroom_by_size_reaches_zero_before_anything_is_deleted() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[("retention.ms", "-1"), ("retention.bytes", "3000000"), ("segment.bytes", "1048576")]);
    let (gateway, server) = (pipeline.gateway(&[]), pipeline.lag_server());
    let load = Load::with(&gateway.url(), 1500, |_| {});
    eventually("there is some headroom", || server.metric("retention_headroom_seconds") > 0.0);
    eventually("it is used up", || server.series("retention_headroom_seconds") == [0.0]);
    drop(load.stop());
    sleep(2.0);
    assert_eq!(report(&pipeline)["partitions"][0]["oldest"], 0);
    let log = SHARED_KAFKA.1.path().join(format!("kafka-0.data/{}-0", pipeline.topic.name));
    let segments = std::fs::read_dir(log)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|kind| kind == "log"));
    let bytes: u64 = segments.map(|path| path.metadata().unwrap().len()).sum();
    assert!(bytes > 2_000_000, "the warning came far too early, at {bytes} bytes");
}

#[test]
fn the_time_to_drain_follows_the_pace() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[]);
    fill(&pipeline, 0, 1000);
    // Ten records a second.
    let _consumer = pipeline.consumer(&backend.url(), &["--max-rate", "400", "--batch-size", "16KiB"]);
    eventually("it drains", || backend.received().len() > 2500);
    let printed = pipeline.run(&["lag", "--json", "--interval", "6s"]).json_lines().remove(0);
    let expected = printed["lag_records"].as_f64().unwrap() / 10.0;
    assert!((expected * 0.6..expected * 2.5).contains(&printed["drain_seconds"].as_f64().unwrap()), "{printed}");
}
