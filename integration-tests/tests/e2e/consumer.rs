//! The consumer against a recording backend.

use std::time::Duration;

use prost::Message;
use rdkafka::Offset;
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{corpus, eventually, generator, sleep};

/// Writes `records` records of 40 spans to a partition, and returns their spans.
pub fn fill(pipeline: &Pipeline, partition: i32, records: usize) -> SpanSet {
    let requests: Vec<_> = (0..records).map(|_| generator::request(40)).collect();
    pipeline.topic.write(partition, &requests.iter().map(Message::encode_to_vec).collect::<Vec<_>>());
    SpanSet::of(&requests)
}

#[test]
fn every_span_arrives_exactly_once_when_nothing_fails() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    // Before the topic exists.
    let mut consumer = pipeline.consumer(&backend.url(), &[]);
    let gateway = pipeline.gateway(&[]);
    let load = Load::start(&gateway.url());
    load.advance(4000);
    let acknowledged = load.stop();
    pipeline.await_commits();
    assert_eq!(consumer.metric("spans_delivered_total"), acknowledged.len() as f64);
    assert_eq!((consumer.get("/readyz").status, consumer.metric("backend_up")), (200, 1.0));
    consumer.stop();
    backend.audit(&acknowledged).assert_exactly_once();
}

#[test]
fn the_capture_arrives_identical_and_exactly_once() {
    let Some(capture) = corpus::capture() else { return };
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&[]);
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    let acknowledged = gateway.send_encoded(&capture);
    pipeline.await_commits();
    backend.audit(&acknowledged).assert_exactly_once();
    assert_eq!((acknowledged.len(), backend.received().len()), (64_151, 64_151));
    assert_eq!(pipeline.topic.watermarks(Offset::End).values().sum::<i64>(), 23_125);
}

#[test]
fn one_partition_has_several_requests_in_flight_and_commits_only_an_unbroken_run() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[]);
    let mut acknowledged = fill(&pipeline, 0, 10);
    let mut slow = generator::request(40);
    slow.resource_spans[0].scope_spans[0].spans[0].name = "slow to store".into();
    pipeline.topic.write(0, &[slow.encode_to_vec()]);
    acknowledged.extend(&fill(&pipeline, 0, 10));
    backend.script(|request| if request.contains("slow to store") { Reply::Hang } else { Reply::Accept });

    let mut consumer = pipeline.consumer(&backend.url(), &["--batch-size", "1KiB", "--backend-timeout", "10m"]);
    backend.audit(&acknowledged).assert_exactly_once();
    sleep(2.5);
    assert_eq!(pipeline.topic.committed(pipeline.group())[&0], 10);

    // SIGTERM abandons the hanging request, and the next consumer sends it again.
    consumer.stop();
    assert_eq!(pipeline.topic.committed(pipeline.group())[&0], 10);
    backend.always(Reply::Accept);
    consumer.restart();
    acknowledged.add(slow);
    backend.audit(&acknowledged).assert_nothing_lost();
}

#[test]
fn sigterm_finishes_the_requests_in_flight() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[]);
    let acknowledged = fill(&pipeline, 0, 1);
    backend.always(Reply::AcceptAfter(Duration::from_secs(3)));
    let mut consumer = pipeline.consumer(&backend.url(), &["--shutdown-timeout", "60s"]);
    eventually("a request is in flight", || !backend.arrivals().is_empty());
    consumer.stop();
    assert_eq!(pipeline.topic.committed(pipeline.group())[&0], 1);
    backend.audit(&acknowledged).assert_exactly_once();
}

#[test]
fn an_outage_far_beyond_the_poll_interval_keeps_partitions_and_true_lag() {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::stopped());
    let gateway = pipeline.gateway(&[]);
    let short_poll_interval = ["-X", "session.timeout.ms=6000", "-X", "max.poll.interval.ms=6000"];
    let consumer =
        pipeline.consumer(&backend.url(), &[&short_poll_interval[..], &["--max-pending", "256KiB"]].concat());
    eventually("the consumer owns the topic", || consumer.partitions() == 12);
    let load = Load::start(&gateway.url());
    sleep(25.0);
    let acknowledged = load.stop();

    let written = pipeline.topic.watermarks(Offset::End).values().sum::<i64>() as f64;
    eventually("lag counts every record", || consumer.metric("consumer_lag_records") == written);
    assert_eq!(consumer.metric("consumer_rebalances_total"), 1.0);
    assert_eq!((consumer.metric("backend_up"), consumer.get("/healthz").status), (0.0, 200));
    assert!(consumer.metric("backend_requests_total") < 40.0, "it did not back off");

    backend.resume();
    backend.audit(&acknowledged).assert_exactly_once();
    eventually("lag is gone", || consumer.metric("consumer_lag_records") == 0.0);
}

#[test]
fn a_backlog_stays_in_kafka_while_the_backend_is_down() {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::stopped());
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let consumer = pipeline.consumer(&backend.url(), &["--max-pending", "4MiB"]);
    let mut acknowledged = SpanSet::default();
    let mut add_megabytes = |megabytes| {
        for _ in 0..megabytes / 10 {
            let mut request = generator::request(200);
            let filler = generator::text("filler", generator::noise(50_000));
            spanferry_integration_tests::audit::spans_mut(&mut request)
                .for_each(|span| span.attributes.push(filler.clone()));
            acknowledged.extend(&gateway.send(&request));
        }
        sleep(3.0);
    };
    add_megabytes(30);
    eventually("the consumer notices", || consumer.metric("backend_up") == 0.0);
    let before = consumer.memory("VmRSS");
    add_megabytes(150);
    let after = consumer.memory("VmRSS");
    assert!(after < before + 40.0, "grew from {before} to {after} MiB");
    backend.resume();
    backend.audit(&acknowledged).assert_exactly_once();
}

#[test]
fn retry_after_is_honoured() {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    pipeline.topic.create(1, &[]);
    let acknowledged = fill(&pipeline, 0, 1);
    let mut replies = [Reply::Throttle(4)].into_iter();
    backend.script(move |_| replies.next().unwrap_or(Reply::Accept));
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    backend.audit(&acknowledged).assert_exactly_once();
    let arrivals = backend.arrivals();
    assert!(arrivals[1] - arrivals[0] >= Duration::from_secs(4));
}
