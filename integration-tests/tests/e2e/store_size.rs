//! SQLite within a size, and on a volume that is full.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;
use std::time::Duration;

use opentelemetry_proto::tonic::trace::v1::Span;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::generator::{noise, text};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{RUNTIME, Request, eventually, sleep, store};
use spanferry_store::{LogQuery, Store};
use spanferry_xtask::process::{Process, Scratch};

use crate::store::{of, put, span};
use crate::store_logs::{keep, log, logs_of};

const MIB: u64 = 1 << 20;

/// The trace `number`, of about 200 KB.
fn request(number: u128) -> Request {
    let heavy = |id| Span { attributes: vec![text("payload", noise(2000))], ..span(number, id, 0, "heavy", 1) };
    of("web", (1..=100).map(heavy).collect())
}

/// Expects the store to hold the last of the requests, which are numbered from 1, and nothing else. Returns how many.
fn assert_keeps_the_newest(store: &Store, requests: &[Request]) -> usize {
    let is_there = |number: &usize| store::trace(store, *number as u128).is_some();
    let first = (1..=requests.len()).find(is_there).unwrap();
    // The oldest may have been deleted in part.
    store::audit(store, &SpanSet::of(&requests[first..])).assert_exactly_once();
    requests.len() - first
}

#[test]
fn a_store_with_a_size_deletes_the_oldest_spans_and_logs_first() {
    let scratch = Scratch::new().unwrap();
    let store = Store::sqlite(scratch.path().join("spans.db")).unwrap();
    assert!(store.limit_size(16 * MIB).unwrap());
    let services_with_logs = || -> BTreeSet<String> {
        let found = RUNTIME.block_on(store.logs(&LogQuery::default())).unwrap().items;
        found.iter().map(|log| log.service().to_owned()).collect()
    };
    keep(&store, &logs_of("early", vec![log(1, "first")]));
    // Rows are stamped in seconds.
    sleep(1.0);
    let requests = Vec::from_iter((1..=100).map(request));
    for (index, request) in requests.iter().enumerate() {
        if index == 15 {
            assert_eq!(services_with_logs(), ["early".into()].into());
            sleep(1.0);
        }
        if index == 99 {
            sleep(1.0);
            keep(&store, &logs_of("late", vec![log(2, "last")]));
        }
        put(&store, request);
        let files = fs::read_dir(scratch.path()).unwrap().map(|file| file.unwrap().metadata().unwrap().len());
        assert!(files.sum::<u64>() <= 16 * MIB);
    }
    assert!((20..60).contains(&assert_keeps_the_newest(&store, &requests)));
    assert_eq!(services_with_logs(), ["late".into()].into());
}

#[test]
fn a_size_that_cannot_be_kept_is_refused() {
    let pipeline = Pipeline::local();
    let refusal = |arguments: &[&str]| {
        let ports = ["run", "--otlp-http", "127.0.0.1:0", "--otlp-grpc", "off", "--admin", "off"];
        pipeline.run(&[&ports, arguments].concat()).errors
    };
    assert!(refusal(&["--store-size", "1MiB"]).contains("at least 16 MiB"));
    assert!(refusal(&["--store-size", "1GiB", "--backend", "stdout"]).contains("limits only SQLite"));
}

/// A volume of 8 MiB for the data folder, which outlasts the processes that use it.
struct SmallVolume {
    pipeline: Pipeline,
    holder: Process,
}

impl SmallVolume {
    fn new() -> Self {
        let pipeline = Pipeline::local();
        fs::create_dir(pipeline.path("data")).unwrap();
        let hold = r#"mount -t tmpfs -o size=8m tmpfs "$0" && echo mounted && exec sleep infinity"#;
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user", "--mount", "sh", "-c", hold, &pipeline.path("data")]);
        let holder = Process::spawn(&mut command, pipeline.path("holder.log").into()).unwrap();
        eventually("the volume is mounted", || holder.log().contains("mounted"));
        Self { pipeline, holder }
    }

    fn run(&self, arguments: &[&str]) -> Node {
        let holder = self.holder.id().to_string();
        let enter = ["nsenter", "--user", "--mount", "--preserve-credentials", "--target", &holder];
        self.pipeline.launch(self.pipeline.wrapped(&enter, &[&["run", "--poison-after", "1s"], arguments].concat()))
    }

    /// Its files as they are now, opened elsewhere.
    fn copy_of_store(&self) -> Store {
        let data = format!("/proc/{}/root{}", self.holder.id(), self.pipeline.path("data"));
        for name in ["spans.db", "spans.db-wal"] {
            let _ = fs::copy(format!("{data}/{name}"), self.pipeline.path(name));
        }
        Store::sqlite(self.pipeline.path("spans.db")).unwrap()
    }
}

/// Sends until the store and then the buffer have filled the volume, and returns what was acknowledged.
fn fill(node: &Node) -> Vec<Request> {
    let mut requests = Vec::new();
    loop {
        let next = request(requests.len() as u128 + 1);
        let answer = node.offer(&next);
        if answer.status != 200 {
            assert!(answer.status == 503 && node.log().contains("the store's volume is full"), "{answer:?}");
            return requests;
        }
        requests.push(next);
        while node.metric("spans_delivered_total") < 100.0 * requests.len() as f64
            && !node.log().contains("the store's volume is full")
        {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

/// Sends as a client that retries does, and waits until the buffer is empty.
fn send_more(node: &Node, requests: &mut Vec<Request>, count: usize) {
    for _ in 0..count {
        let next = request(requests.len() as u128 + 1);
        eventually("the request is acknowledged", || node.offer(&next).status == 200);
        requests.push(next);
    }
    let last = format!("/api/traces/{:032x}", requests.len());
    let is_whole = || node.get(&last).json()["data"][0]["spans"].as_array().is_some_and(|spans| spans.len() == 100);
    eventually("the buffer is drained", || is_whole() && node.metric("spool_bytes") == 0.0);
}

#[test]
fn a_full_volume_stalls_delivery_visibly_until_the_store_is_given_a_size() {
    let volume = SmallVolume::new();
    let mut node = volume.run(&[]);
    let mut requests = fill(&node);
    eventually("the status page names the remedy", || node.get("/").text().contains("--store-size"));
    assert_eq!(node.get(&format!("/api/traces/{:032x}", 1)).status, 200);
    node.stop();

    // The size is above the volume's, and more is sent than the volume holds.
    let mut node = volume.run(&["--store-size", "1GiB"]);
    send_more(&node, &mut requests, 40);
    node.await_log("the store has filled its volume");
    assert_eq!(node.metric("spans_dead_lettered_total"), 0.0);
    node.stop();
    assert!(assert_keeps_the_newest(&volume.copy_of_store(), &requests) >= 8);
}

#[test]
fn retention_makes_room_on_a_full_volume() {
    let volume = SmallVolume::new();
    let mut node = volume.run(&[]);
    let mut requests = fill(&node);
    node.stop();
    let node = volume.run(&["--store-retention", "2s"]);
    send_more(&node, &mut requests, 1);
    assert_eq!(node.get(&format!("/api/traces/{:032x}", 1)).status, 404);
    assert_eq!(node.metric("spans_dead_lettered_total"), 0.0);
}
