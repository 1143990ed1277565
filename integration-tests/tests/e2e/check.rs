//! `spanferry check`.

use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::{Finished, Pipeline};
use spanferry_integration_tests::{eventually, generator};

#[track_caller]
pub fn assert_says(finished: &Finished, verdict: &str, text: &str) {
    assert!(finished.out.lines().any(|line| line.starts_with(verdict) && line.contains(text)), "{}", finished.out);
}

#[test]
fn a_working_pipeline_passes_and_its_one_replica_is_a_risk() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let before = pipeline.run(&["check"]);
    assert_says(&before, "ok", "can be created");
    assert!(before.success && pipeline.topic.leaders().is_empty());

    let acknowledged = pipeline.gateway(&[]).send(&generator::request(8));
    let file = pipeline.write_file("spanferry.toml", format!("[consume]\nbackend = '{}'", backend.url()));
    let finished = pipeline.run(&["check", "--config", &file]);
    for (verdict, text) in [
        ("RISK", "one replica"),
        ("ok", "wrote an empty record"),
        ("ok", "read a record"),
        ("ok", "accepted an empty request"),
    ] {
        assert_says(&finished, verdict, text);
    }
    assert!(finished.success && !pipeline.run(&["check", "--strict"]).success);

    let _consumer = pipeline.consumer(&backend.url(), &[]);
    pipeline.await_commits();
    backend.audit(&acknowledged).assert_exactly_once();
    assert!(pipeline.dead_letters().is_empty());
}

#[test]
fn risky_settings_and_a_refusing_backend_are_named() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(
        1,
        &[("retention.ms", "3600000"), ("retention.bytes", "1000000000"), ("unclean.leader.election.enable", "true")],
    );
    pipeline.dead_letter_topic().create(1, &[]);
    backend.always(Reply::Status(401));
    let finished = pipeline.run(&["check", "--backend", &backend.url()]);
    for risk in
        ["retention.ms is 1h", "retention.bytes deletes", "unclean", "retention deletes dead letters", "would not fit"]
    {
        assert_says(&finished, "RISK", risk);
    }
    assert_says(&finished, "FAIL", "401 Unauthorized");
    assert!(!finished.success);
    assert_says(&pipeline.run(&["check", "--brokers", &crate::spool::nowhere()]), "FAIL", "Connection refused");
    assert_says(&pipeline.run(&["check", "-X", "acks=1"]), "FAIL", "`acks` cannot be changed");
}

#[test]
fn a_compacted_topic_fails_the_check_and_is_not_written_to() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[("cleanup.policy", "compact")]);
    assert_says(&pipeline.run(&["check"]), "FAIL", "compacted");
    let gateway = pipeline.launch_gateway(&[]);
    gateway.await_log("compacted");
    let acknowledged = gateway.send(&generator::request(8));
    assert!(pipeline.topic.records().is_empty());
    pipeline.topic.configure(&[]);
    eventually("the spool is drained", || gateway.metric("spool_bytes") == 0.0);
    crate::producer::in_topic(&pipeline, &acknowledged).assert_exactly_once();
}
