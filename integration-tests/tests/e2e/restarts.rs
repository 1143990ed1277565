//! Spanferry's own processes come and go under load.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::eventually;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_xtask::process;

#[test]
fn killing_the_gateway_loses_nothing() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    // A long linger means that there are always records which Kafka has not seen.
    let mut gateway = pipeline.gateway(&["-X", "linger.ms=100"]);
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    let load = Load::start(&gateway.url());
    for _ in 0..5 {
        load.advance(600);
        gateway.restart();
    }
    load.advance(600);
    gateway.stop();
    backend.audit(&load.stop()).assert_nothing_lost();
}

#[test]
fn killing_a_consumer_loses_nothing() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    // Longer than the commit interval, so that a commit made too early would cover spans that die with the process.
    backend.always(Reply::AcceptAfter(Duration::from_millis(1500)));
    let gateway = pipeline.gateway(&[]);
    let mut consumer = pipeline.consumer(&backend.url(), &["-X", "session.timeout.ms=6000"]);
    let load = Load::with(&gateway.url(), 1000, |_| {});
    for _ in 0..2 {
        eventually("the consumer delivers", || consumer.metric("spans_delivered_total") > 200.0);
        consumer.restart();
    }
    backend.always(Reply::Accept);
    backend.audit(&load.stop()).assert_nothing_lost();
}

#[test]
fn scaling_from_one_to_four_consumers_and_back_loses_nothing() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    backend.always(Reply::AcceptAfter(Duration::from_millis(30)));
    let gateway = pipeline.gateway(&[]);
    let load = Load::start(&gateway.url());
    let mut consumers: Vec<Node> = Vec::new();
    for count in [1, 4, 1] {
        consumers.drain(count.min(consumers.len())..).for_each(|mut consumer| consumer.stop());
        consumers.resize_with(count, || pipeline.consumer(&backend.url(), &[]));
        eventually("the partitions are shared out", || {
            consumers.iter().all(|consumer| consumer.partitions() == 12 / count)
        });
        load.advance(2000);
        eventually("each delivers", || consumers.iter().all(|consumer| consumer.metric("spans_delivered_total") > 0.0));
    }
    backend.audit(&load.stop()).assert_nothing_lost();
    pipeline.await_commits();
}

#[test]
fn stopping_while_kafka_clients_are_being_made_exits_cleanly() {
    let pipeline = Pipeline::on(&crate::spool::nowhere());
    for _ in 0..200 {
        let mut command = pipeline.command(&[
            "produce",
            "--otlp-http",
            "0",
            "--otlp-grpc",
            "off",
            "--admin",
            "0",
            "--spool-dir",
            "off",
        ]);
        let mut gateway = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut log = BufReader::new(gateway.stderr.take().unwrap()).lines();
        // Its last step of starting, which leaves the writer's thread in mid-work.
        log.find(|line| line.as_ref().unwrap().contains("listening for admin"));
        process::signal(gateway.id(), "TERM").unwrap();
        let status = gateway.wait().unwrap();
        assert!(status.success(), "{status}");
    }
}
