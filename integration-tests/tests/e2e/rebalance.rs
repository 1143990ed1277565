//! Partitions move while answers are late or missing.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use prost::Message;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{eventually, generator};

const PARTITIONS: i32 = 2;

/// Writes records, and checks each commit that it sees against what the backend has.
struct Referee<'a> {
    pipeline: &'a Pipeline,
    records: BTreeMap<i32, Vec<SpanSet>>,
    commits: BTreeMap<i32, i64>,
}

impl Referee<'_> {
    fn write(&mut self, records: usize) {
        for partition in 0..PARTITIONS {
            let requests: Vec<_> = (0..records).map(|_| generator::request(20)).collect();
            self.pipeline.topic.write(partition, &requests.iter().map(Message::encode_to_vec).collect::<Vec<_>>());
            self.records.entry(partition).or_default().extend(requests.iter().map(|request| SpanSet::of([request])));
        }
    }

    /// Whether everything is committed.
    fn check(&mut self, backend: &Backend) -> bool {
        for (partition, commit) in self.pipeline.topic.committed(self.pipeline.group()) {
            let before = self.commits.insert(partition, commit).unwrap_or(0);
            assert!(commit >= before, "partition {partition} went back from {before} to {commit}");
            let received = backend.received();
            let skipped = self.records[&partition][..commit as usize].iter().position(|spans| !received.covers(spans));
            assert_eq!(skipped, None, "partition {partition} is committed up to {commit}");
        }
        self.commits.iter().all(|(partition, commit)| *commit as usize == self.records[partition].len())
    }

    #[track_caller]
    fn watch(&mut self, backend: &Backend, at_least: u64, until: impl Fn() -> bool) {
        let started = Instant::now();
        eventually("the partitions have moved", || {
            self.check(backend);
            started.elapsed().as_secs() >= at_least && until()
        });
    }
}

fn there_and_back(protocol: &str) {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(PARTITIONS, &[]);
    let mut referee = Referee { pipeline: &pipeline, records: BTreeMap::new(), commits: BTreeMap::new() };
    let url = backend.url();
    let start = || {
        pipeline.consumer(
            &url,
            &["--group-protocol", protocol, "--batch-size", "8KiB", "--max-pending", "128KiB", "--concurrency", "64"],
        )
    };
    referee.write(5);
    let a = start();
    eventually("the first records are committed", || referee.check(&backend));

    // Some answers come long after their partition has left A, and after it has come back.
    backend.script(|_| match fastrand::u64(..4) {
        0 => Reply::Status(503),
        _ => Reply::AcceptAfter(Duration::from_millis(fastrand::u64(..12_000))),
    });
    referee.write(40);
    let mut b = start();
    referee.watch(&backend, 2, || a.partitions() == 1 && b.partitions() == 1);
    b.stop();
    referee.watch(&backend, 3, || a.partitions() == 2);

    // Now they move while paused.
    backend.stop();
    referee.write(40);
    referee.watch(&backend, 2, || a.metric("backend_up") == 0.0);
    b.restart();
    referee.watch(&backend, 3, || a.partitions() == 1 && b.partitions() == 1);
    backend.always(Reply::Accept);
    backend.resume();
    eventually("both deliver", || referee.check(&backend));
    b.stop();
    referee.write(5);
    eventually("nothing stays paused", || referee.check(&backend));
    let mut all = SpanSet::default();
    referee.records.values().flatten().for_each(|spans| all.extend(spans));
    backend.audit(&all).assert_nothing_lost();
}

#[test]
fn commits_neither_go_back_nor_skip_with_the_classic_protocol() {
    there_and_back("classic");
}

#[test]
fn commits_neither_go_back_nor_skip_with_kip_848() {
    there_and_back("consumer");
}
