//! What a release left on its disk still drains, whichever signals are on now.

use std::fs;

use spanferry_integration_tests::audit::ItemSet;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::generator::{self, MetricsGenerator};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{Request, Signal, fixture};
use spanferry_schema::Batch;

/// Copies a disk log out of the fixtures, and returns the spans that wait in it.
fn install(pipeline: &Pipeline, name: &str, folder: &str) -> ItemSet {
    fs::create_dir_all(pipeline.path(folder)).unwrap();
    for entry in fs::read_dir(fixture(name)).unwrap() {
        let entry = entry.unwrap();
        fs::copy(entry.path(), pipeline.scratch.path().join(folder).join(entry.file_name())).unwrap();
    }
    let request: Request = serde_json::from_slice(&fs::read(fixture("request.json")).unwrap()).unwrap();
    ItemSet::of([&request])
}

fn send_each_signal(node: &Node) -> ItemSet {
    let mut acknowledged = node.send(&generator::request(10));
    acknowledged.extend(&node.send(&generator::logs(10)));
    acknowledged.extend(&node.send(&MetricsGenerator::new(1).request()));
    acknowledged
}

#[test]
fn an_old_spool_drains_beside_logs_and_metrics() {
    let pipeline = Pipeline::shared().carrying(Signal::ALL);
    let backend = Backend::start();
    let mut acknowledged = install(&pipeline, "spool-v1", "spool");
    let gateway = pipeline.gateway(&["--spool-dir", &pipeline.path("spool")]);
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    acknowledged.extend(&send_each_signal(&gateway));
    backend.audit(&acknowledged).assert_exactly_once();
}

/// The fixture is from a `spanferry run` that delivered one request, took another, and was killed.
#[test]
fn an_old_buffer_drains_with_and_without_logs_and_metrics() {
    for pipeline in [Pipeline::local(), Pipeline::local().carrying(Signal::ALL)] {
        let backend = Backend::start();
        let mut acknowledged = install(&pipeline, "buffer-v1", "data/buffer");
        let node = pipeline.run_all(&["--backend", &backend.url()]);
        if pipeline.signals() == Signal::ALL {
            acknowledged.extend(&send_each_signal(&node));
        }
        backend.audit(&acknowledged).assert_exactly_once();
    }
}

/// Each fixture holds the request in `signals/`, as `spanferry run` stored it.
#[test]
fn the_stored_formats_of_logs_and_metrics_are_read() {
    for signal in [Signal::Logs, Signal::Metrics] {
        let pipeline = Pipeline::local().carrying(Signal::ALL);
        for (name, folder, file) in [
            (format!("spool-v1-{signal}.log"), "buffer", "000000000001.v1.log"),
            (format!("dead-letter-v2-{signal}.json"), "dead-letters", "000000000.json"),
        ] {
            fs::create_dir_all(pipeline.path(&format!("data/{folder}/{signal}"))).unwrap();
            fs::copy(fixture(&name), pipeline.path(&format!("data/{folder}/{signal}/{file}"))).unwrap();
        }
        let json = fs::read(fixture(&format!("signals/{signal}.json"))).unwrap();
        let mut stored = ItemSet::default();
        stored.add_encoded_as(signal, Batch::parse_json_as(signal, &json).unwrap().batch.otlp());

        let backend = Backend::start();
        let _node = pipeline.run_all(&["--backend", &backend.url()]);
        backend.audit(&stored).assert_exactly_once();

        let second = Backend::start();
        let replay = pipeline.run(&[
            "dlq",
            "replay",
            "--signal",
            signal.name(),
            "--include-partial",
            "--backend",
            &second.url(),
        ]);
        assert!(replay.success, "{replay:?}");
        second.audit(&stored).assert_exactly_once();
    }
}
