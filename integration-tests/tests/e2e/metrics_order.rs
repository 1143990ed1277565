//! Metrics keep their order, on a backend that refuses what does not.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prost::Message;
use spanferry_integration_tests::audit::{Audit, ItemSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::generator::{MetricsGenerator, log_saying};
use spanferry_integration_tests::items::Export;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{MetricsRequest, Signal, eventually};

use crate::partitions::cluster;
use crate::spool::nowhere;

const METRICS: &[Signal] = &[Signal::Metrics];

fn send(gateway: &Node, metrics: &mut MetricsGenerator, requests: usize) -> ItemSet {
    let mut sent = ItemSet::default();
    (0..requests).for_each(|_| sent.extend(&gateway.send(&metrics.request())));
    sent
}

fn encoded(requests: &[&MetricsRequest]) -> Vec<Vec<u8>> {
    requests.iter().map(|request| request.encode_to_vec()).collect()
}

fn kinds_of_letters(pipeline: &Pipeline) -> Vec<String> {
    let listed = pipeline.run(&["dlq", "list", "--signal", "metrics", "--json", "--include-repeats"]).json_lines();
    listed.iter().map(|letter| letter["kind"].as_str().unwrap().into()).collect()
}

#[test]
fn a_flaky_backend_and_a_second_consumer_change_no_order() {
    let pipeline = Pipeline::shared().carrying(METRICS);
    let backend = Backend::start().strict();
    let mut rng = fastrand::Rng::with_seed(1);
    backend.script(move |_| match rng.u8(..10) {
        0 | 1 => Reply::Status(503),
        2 => Reply::Reset,
        _ => Reply::AcceptAfter(Duration::from_millis(rng.u64(..20))),
    });
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let arguments = ["--batch-size", "8KiB", "--catch-up", "live-first"];
    let mut first = pipeline.consumer(&backend.url(), &arguments);
    let load = Load::metrics(&gateway.url_of(Signal::Metrics), 2000);
    eventually("the first delivers", || first.metric_of(Signal::Metrics, "spans_delivered_total") > 2000.0);
    let second = pipeline.consumer(&backend.url(), &arguments);
    eventually("the second has partitions", || !second.series("signal_consumer_lag_records").is_empty());
    first.stop();
    load.advance(2000);
    backend.audit(&load.stop()).assert_exactly_once();
    assert_eq!(backend.refused_as_old(), 0);
}

#[test]
fn new_metrics_wait_behind_those_in_the_spool() {
    let pipeline = Pipeline::shared().carrying(METRICS);
    let spool = ["--spool-dir", &pipeline.path("spool")];
    let mut metrics = MetricsGenerator::new(2);
    let mut offline = pipeline.launch_gateway(&[&spool[..], &["--brokers", &nowhere()]].concat());
    let mut sent = send(&offline, &mut metrics, 400);
    offline.stop();

    let topic = pipeline.topic_of(Signal::Metrics);
    topic.create(2, &[]);
    let gateway = pipeline.launch_gateway(&spool);
    eventually("the drain has begun", || topic.watermarks(rdkafka::Offset::End).values().sum::<i64>() > 0);
    assert!(gateway.metric_of(Signal::Metrics, "spool_bytes") > 0.0, "the spool drained too soon to show anything");
    sent.extend(&send(&gateway, &mut metrics, 20));
    let backend = Backend::start().strict();
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    backend.audit(&sent).assert_exactly_once();
}

#[test]
fn metrics_for_a_partition_without_a_leader_keep_their_place_in_the_spool() {
    let mut cluster = cluster();
    let pipeline = Pipeline::on(&cluster.0.bootstrap()).carrying(METRICS);
    pipeline.topic_of(Signal::Metrics).create_on(&[&[0], &[2]], &[]);
    let gateway = pipeline.gateway(&["--kafka-timeout", "1s"]);
    let mut metrics = MetricsGenerator::new(16);
    let mut sent = send(&gateway, &mut metrics, 5);
    drop(cluster.0.take(2));
    sent.extend(&send(&gateway, &mut metrics, 5));
    eventually("the stall shows", || gateway.metric_of(Signal::Metrics, "stalled") > 0.0);
    sent.extend(&send(&gateway, &mut metrics, 20));

    cluster.0.start_all().unwrap();
    let backend = Backend::start().strict();
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    backend.audit(&sent).assert_nothing_lost();
    assert!(pipeline.dead_letters_of(Signal::Metrics).is_empty());
}

#[test]
fn a_repeat_is_counted_and_what_is_really_out_of_order_is_kept() {
    let pipeline = Pipeline::shared().carrying(METRICS);
    let topic = pipeline.topic_of(Signal::Metrics);
    topic.create(1, &[]);
    let backend = Backend::start().strict();
    let mut metrics = MetricsGenerator::new(1);
    let [first, late, second, third] = [(); 4].map(|()| metrics.request());
    let consumer = pipeline.consumer(&backend.url(), &[]);
    topic.write(0, &encoded(&[&first, &second]));
    pipeline.await_commits();

    topic.write(0, &encoded(&[&first, &late, &third]));
    pipeline.await_commits();
    backend.audit(&ItemSet::of([&first, &second, &third])).assert_exactly_once();
    assert_eq!(kinds_of_letters(&pipeline), ["out_of_order"]);
    assert!(pipeline.dead_items(Signal::Metrics).covers(&ItemSet::of([&late])));
    assert_eq!(consumer.metric_of(Signal::Metrics, "spans_refused_as_repeats_total"), 10.0);
}

#[test]
fn what_only_looks_like_a_repeat_after_a_restart_is_still_kept() {
    let pipeline = Pipeline::shared().carrying(METRICS);
    let topic = pipeline.topic_of(Signal::Metrics);
    topic.create(1, &[]);
    let mut metrics = MetricsGenerator::new(1);
    let [late, newer] = [(); 2].map(|()| metrics.request());
    topic.write(0, &encoded(&[&newer, &late]));
    let backend = Backend::start().strict();
    let consumer = pipeline.consumer(&backend.url(), &[]);
    pipeline.await_commits();
    assert!(pipeline.dead_items(Signal::Metrics).covers(&ItemSet::of([&late])));
    assert_eq!(kinds_of_letters(&pipeline), ["repeat"]);
    assert_eq!(consumer.metric_of(Signal::Metrics, "dead_letters_total"), 0.0);
}

#[test]
fn an_outage_that_answers_400_changes_no_order() {
    let pipeline = Pipeline::local().carrying(METRICS);
    let backend = Backend::start().strict();
    backend.always(Reply::Status(400));
    let node = pipeline.run_all(&["--backend", &backend.url(), "--backoff-max", "100ms"]);
    let mut metrics = MetricsGenerator::new(1);
    let sent = send(&node, &mut metrics, 10);
    eventually("the first record has had its trial", || backend.arrivals().len() > 40);
    backend.always(Reply::Accept);
    backend.audit(&sent).assert_exactly_once();
}

#[test]
fn a_sender_whose_every_record_is_refused_holds_up_no_other_even_in_the_same_request() {
    let pipeline = Pipeline::local().carrying(METRICS);
    let backend = Backend::start().strict();
    let refusal = Reply::Text(400, "out of bounds: timestamp is too far in the future");
    backend.script(move |request| if request.contains("early") { refusal } else { Reply::Accept });
    let node = pipeline.run_all(&["--backend", &backend.url(), "--poison-after", "1s", "--max-pending", "256KiB"]);
    let mut wrong_clock = MetricsGenerator::new(1);
    let mut other = MetricsGenerator::new(1);
    let mut refused = ItemSet::default();
    let mut good = ItemSet::default();
    eventually("the refused ones are kept as fast as they come", || {
        let parts = [wrong_clock.named("early"), other.request()];
        node.send(&MetricsRequest::decode(&*encoded(&[&parts[0], &parts[1]]).concat()).unwrap());
        refused.add(parts[0].clone());
        good.add(parts[1].clone());
        refused.len() >= 1000 && pipeline.dead_items(Signal::Metrics).len() + 200 > refused.len()
    });
    backend.audit(&good).assert_exactly_once();
    eventually("all of them are", || pipeline.dead_items(Signal::Metrics).covers(&refused));
    assert_eq!(pipeline.dead_items(Signal::Metrics).len(), refused.len());
}

#[test]
fn a_metric_that_prometheus_never_takes_costs_only_its_own_records() {
    let pipeline = Pipeline::local().carrying(METRICS);
    let backend = Backend::start().strict();
    backend.script(|request| match request.contains("a.delta") {
        true => Reply::Text(500, "invalid temporality and type combination for metric \"a.delta\""),
        false => Reply::Accept,
    });
    let node = pipeline.run_all(&["--backend", &backend.url()]);
    let mut with_delta = MetricsGenerator::new(1);
    let mut others = MetricsGenerator::new(2);
    let mut refused = ItemSet::default();
    let mut good = ItemSet::default();
    for _ in 0..10 {
        refused.extend(&node.send(&with_delta.named("a.delta")));
        good.extend(&node.send(&others.request()));
    }
    backend.audit(&good).assert_exactly_once();
    eventually("the others are kept", || pipeline.dead_items(Signal::Metrics).covers(&refused));
    assert_eq!(kinds_of_letters(&pipeline), ["rejected"; 10]);
}

#[test]
fn the_only_resource_gets_past_a_record_that_draws_503_for_ever() {
    let pipeline = Pipeline::local().carrying(METRICS);
    let backend = Backend::start().strict();
    backend.script(|request| if request.contains("unwanted") { Reply::Status(503) } else { Reply::Accept });
    let node = pipeline.run_all(&["--backend", &backend.url(), "--poison-after", "1s", "--backoff-max", "200ms"]);
    let mut metrics = MetricsGenerator::new(1);
    let mut good = send(&node, &mut metrics, 3);
    let bad = node.send(&metrics.named("unwanted"));
    eventually("there is a dead letter", || {
        good.extend(&send(&node, &mut metrics, 1));
        !pipeline.dead_items(Signal::Metrics).is_empty()
    });
    backend.audit(&good).assert_exactly_once();
    Audit::new(&bad, &ItemSet::default(), &pipeline.dead_items(Signal::Metrics)).assert_nothing_lost();
    assert_eq!(kinds_of_letters(&pipeline), ["poison"]);
}

#[test]
fn a_record_that_is_too_large_goes_in_pieces_and_the_earliest_first() {
    let pipeline = Pipeline::local().carrying(METRICS);
    let backend = Backend::start().strict();
    backend.script(|request| if request.items().len() > 25 { Reply::Status(413) } else { Reply::Accept });
    let node = pipeline.run_all(&["--backend", &backend.url()]);
    let mut generator = MetricsGenerator::new(1);
    let mut request = MetricsRequest::default();
    (0..8).for_each(|_| request.resource_metrics.extend(generator.request().resource_metrics));
    backend.audit(&node.send(&request)).assert_exactly_once();
    assert_eq!(backend.refused_as_old(), 0);
}

/// Two partitions, whose records are ten minutes apart and reach back over two hours. Each has its minute in its name.
fn write_backlog<R: Export>(pipeline: &Pipeline, mut named: impl FnMut(usize, &str) -> R) -> ItemSet {
    let topic = pipeline.topic_of(R::SIGNAL);
    topic.create(2, &[]);
    let start = SystemTime::now() - Duration::from_secs(130 * 60);
    let mut written = ItemSet::default();
    for partition in 0..2 {
        for minute in (0..=120).step_by(10) {
            let request = named(partition as usize, &format!("minute.{minute}."));
            let time = (start + Duration::from_secs(minute * 60)).duration_since(UNIX_EPOCH).unwrap();
            topic.write_at(partition, &[request.encode_to_vec()], Some(time.as_millis() as i64));
            written.add(request);
        }
    }
    written
}

/// Returns by how many minutes a record has come behind the newest before it, at most.
fn track_lateness(backend: &Backend) -> Arc<Mutex<u32>> {
    let lateness = Arc::new(Mutex::new(0));
    let seen = Arc::clone(&lateness);
    let mut newest = 0_u32;
    backend.script(move |request| {
        let minutes = Vec::from_iter((0..=120).filter(|minute| request.contains(&format!("minute.{minute}."))));
        let mut lateness = seen.lock();
        *lateness = newest.saturating_sub(minutes[0]).max(*lateness);
        newest = newest.max(minutes[minutes.len() - 1]);
        Reply::Accept
    });
    lateness
}

#[test]
fn a_backlog_drains_evenly_by_time_across_two_consumers_and_in_a_replay() {
    let pipeline = Pipeline::shared().carrying(METRICS);
    let mut senders = [(); 2].map(|()| MetricsGenerator::new(1));
    let written = write_backlog(&pipeline, |partition, name| senders[partition].named(name));
    let mut backend = Backend::stopped().strict();
    let lateness = track_lateness(&backend);
    let consumers =
        [(); 2].map(|()| pipeline.consumer(&backend.url(), &["--batch-size", "1KiB", "--backoff-max", "1s"]));
    eventually("each has a partition", || {
        consumers.iter().all(|node| node.series("signal_consumer_lag_records").len() == 1)
    });
    backend.resume();
    backend.audit(&written).assert_exactly_once();
    assert!(*lateness.lock() <= 15, "{lateness:?}");

    let again = Backend::start().strict();
    let lateness = track_lateness(&again);
    let replayed = pipeline.run(&[
        "replay",
        "--signal",
        "metrics",
        "--since",
        "1d",
        "--backend",
        &again.url(),
        "--batch-size",
        "1KiB",
    ]);
    assert!(replayed.success, "{replayed:?}");
    again.audit(&written).assert_exactly_once();
    assert!(*lateness.lock() <= 15, "{lateness:?}");
}

#[test]
fn a_backlog_of_logs_drains_evenly_by_time_too() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Logs]);
    let written = write_backlog(&pipeline, |_, name| log_saying(name));
    let backend = Backend::start();
    let lateness = track_lateness(&backend);
    let _consumer = pipeline.consumer(&backend.url(), &["--concurrency", "1"]);
    backend.audit(&written).assert_exactly_once();
    assert!(*lateness.lock() <= 15, "{lateness:?}");
    assert!(backend.arrivals().len() > 4, "one request must not span the hours");
}
