//! Tail sampling on real Kafka and on disk. What is to be kept is worked out here, from the spans that were sent.

use std::collections::HashSet;
use std::time::{SystemTime, UNIX_EPOCH};

use prost::Message;
use rdkafka::Offset;
use spanferry_integration_tests::audit::{ItemSet, key, spans, spans_mut};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline, SHARED_KAFKA};
use spanferry_integration_tests::{Request, eventually, generator, segment, sleep};

use crate::expiry::delete_before;

const ERRORS: &str = "policies: [{name: errors, type: status_code, status_code: {status_codes: [ERROR]}}]";
const ALL: &str = "policies: [{name: all, type: always_sample}]";
const BRIEFLY_LATE: [&str; 2] = ["--tail-sampling-late", "1s"];

fn file(pipeline: &Pipeline, wait: &str, policies: &str) -> String {
    pipeline.write_file("sampling.yaml", format!("decision_wait: {wait}\n{policies}"))
}

fn flags(file: &str) -> Vec<&str> {
    [&["--tail-sampling", file][..], &BRIEFLY_LATE].concat()
}

/// The traces of which a span has failed.
fn failed(request: &Request) -> ItemSet {
    let errors = spans(request).filter(|span| span.status.as_ref().is_some_and(|status| status.code == 2));
    let traces = HashSet::<u128>::from_iter(errors.map(|span| key(span).0));
    let mut kept = request.clone();
    for scope in kept.resource_spans.iter_mut().flat_map(|resource| &mut resource.scope_spans) {
        scope.spans.retain(|span| traces.contains(&key(span).0));
    }
    ItemSet::of([&kept])
}

/// Each service's spans as a request of their own, so that most traces come in several.
fn pieces(request: &Request) -> Vec<Request> {
    request.resource_spans.iter().map(|resource| Request { resource_spans: vec![resource.clone()] }).collect()
}

#[track_caller]
fn assert_has_just(backend: &Backend, expected: &ItemSet) {
    backend.audit(expected).assert_nothing_lost();
    assert_eq!(backend.received().len(), expected.len(), "spans came that should have been sampled out");
}

#[track_caller]
fn await_open(node: &Node, traces: usize) {
    eventually("the traces are open", || node.metric("sampling_open_traces") == traces as f64);
}

#[test]
fn kills_a_rebalance_and_a_backlog_change_no_decision() {
    let mut pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--partitions", "4"]);
    let file = file(&pipeline, "12s", ERRORS);
    let flags = [&flags(&file)[..], &["-X", "session.timeout.ms=6000"]].concat();
    let backend = Backend::start();
    let mut first = pipeline.consumer(&backend.url(), &flags);
    let request = generator::request(4000);
    let pieces = pieces(&request);

    gateway.send(&pieces[0]);
    await_open(&first, 1000);
    gateway.send(&pieces[1]);
    first.kill();
    gateway.send(&pieces[2]);
    let mut second = pipeline.consumer(&backend.url(), &flags);
    pieces[3..].iter().for_each(|piece| _ = gateway.send(piece));
    eventually("the second has taken over", || second.metric("sampling_open_traces") > 0.0);
    first.restart();
    eventually("both have partitions", || first.partitions() == 2 && second.partitions() == 2);
    second.stop();
    let later = generator::request(400);
    gateway.send(&later);
    let mut expected = failed(&request);
    expected.extend(&failed(&later));

    pipeline.new_group();
    let of_backlog = Backend::start();
    let calm = pipeline.consumer(&of_backlog.url(), &flags);
    pipeline.await_commits();
    assert_has_just(&backend, &expected);
    assert_has_just(&of_backlog, &expected);
    let kept = calm.metric("sampling_traces_total{decision=\"kept\",policy=\"errors\"}");
    let dropped = calm.metric("sampling_traces_total{decision=\"dropped\",policy=\"\"}");
    assert_eq!((kept, kept + dropped), (expected.traces().len() as f64, 1100.0));
}

#[test]
fn each_backend_has_its_own_file_and_replay_brings_what_was_sampled_out() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--partitions", "2"]);
    let file = file(&pipeline, "1s", ERRORS);
    let [vendor, own, replayed] = [(); 3].map(|()| Backend::start());
    let groups = ["vendor", "own"].map(|name| format!("{}-{name}", pipeline.group()));
    let _consumer = pipeline.consumer(
        &format!("{}={}\n{}={}", groups[0], vendor.url(), groups[1], own.url()),
        &["--tail-sampling", &file, "--tail-sampling", &format!("{}=none", groups[1])],
    );
    let request = generator::request(2000);
    let sent = gateway.send(&request);
    let kept = failed(&request);
    assert_has_just(&own, &sent);
    assert_has_just(&vendor, &kept);

    let range = ["replay", "--since", "1h", "--tail-sampling", &file];
    let dry_run = pipeline.run(&[&range[..], &["--dry-run"]].concat());
    let figure = |row: &str| dry_run.out.lines().find_map(|line| line.strip_prefix(row)?.split_whitespace().next());
    let traces = kept.traces().len().to_string();
    assert_eq!(["errors", "kept in all", "read"].map(figure), [&*traces, &traces, "500"].map(Some), "{dry_run:?}");

    assert!(pipeline.run(&[&range[..], &["--backend", &replayed.url()]].concat()).success);
    assert_has_just(&replayed, &kept);
    let dropped = format!("{:032x}", sent.traces().difference(&kept.traces()).next().unwrap());
    assert!(pipeline.run(&[&range[..], &["--backend", &replayed.url(), "--trace", &dropped]].concat()).success);
    assert_eq!(replayed.received().len(), kept.len() + 4);
}

#[test]
fn a_long_wait_is_no_lag() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--partitions", "2"]);
    let backend = Backend::start();
    let consumer = pipeline.consumer(&backend.url(), &flags(&file(&pipeline, "5m", ALL)));
    gateway.send(&generator::request(400));
    await_open(&consumer, 100);
    sleep(7.0);
    for name in ["consumer_lag_records", "consumer_lag_seconds"] {
        assert_eq!(consumer.series(name), [0.0, 0.0], "{name}");
    }
    assert_eq!(consumer.metric("stalled") + consumer.metric("consumer_drain_seconds"), 0.0);
    assert!(consumer.get("/").text().contains("100 open"));
    assert!(pipeline.run(&["lag", "--interval", "100ms"]).out.contains("Tail sampling holds 100 more records"));
    assert_eq!(pipeline.topic.committed(pipeline.group()), pipeline.topic.watermarks(Offset::Beginning));
    assert!(backend.received().is_empty());
}

#[test]
fn kept_records_that_a_backend_does_not_take_are_lag() {
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--partitions", "1"]);
    let consumer = pipeline.consumer(&Backend::stopped().url(), &flags(&file(&pipeline, "1s", ALL)));
    gateway.send(&generator::request(400));
    eventually("the lag shows", || {
        consumer.metric("consumer_lag_records") == 100.0 && consumer.metric("consumer_lag_seconds") > 2.0
    });
}

fn overflow(pipeline: &Pipeline) {
    let backend = Backend::start();
    let file = file(pipeline, "4s", ERRORS);
    let more = ["--backend", &backend.url(), "--tail-sampling-memory", "16KiB", "--partitions", "1"];
    let all = pipeline.run_all(&[&flags(&file)[..], &more].concat());
    eventually("it is ready", || pipeline.is_local() || pipeline.reaches_kafka(&all));
    let requests = [(); 4].map(|()| generator::request(400));
    for service in 0..5 {
        requests.iter().for_each(|request| _ = all.send(&pieces(request)[service]));
    }
    let mut expected = ItemSet::default();
    requests.iter().for_each(|request| expected.extend(&failed(request)));
    eventually("all are decided", || all.metric("sampling_traces_total") == 400.0);
    assert_has_just(&backend, &expected);
    assert!(all.metric("sampling_overflows_total") >= 3.0);
    assert_eq!(all.metric("records_missing_total") + all.metric("records_cut_total"), 0.0);
}

#[test]
fn more_open_traces_than_fit_get_their_whole_wait() {
    overflow(&Pipeline::shared());
}

#[test]
fn more_open_traces_than_fit_get_their_whole_wait_on_disk() {
    overflow(&Pipeline::local());
}

#[test]
fn on_disk_a_decision_outlives_a_kill_and_a_late_span_follows_it() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let mut all = pipeline.run_all(&["--backend", &backend.url(), "--tail-sampling", &file(&pipeline, "2s", ERRORS)]);
    let mut request = generator::request(2000);
    let late = Request { resource_spans: request.resource_spans.split_off(4) };
    let mut late_without_errors = late.clone();
    spans_mut(&mut late_without_errors).for_each(|span| span.status = None);
    pieces(&request).iter().for_each(|piece| _ = all.send(piece));
    assert_has_just(&backend, &failed(&request));
    eventually("nothing lags", || all.metric("consumer_lag_records") == 0.0);

    all.restart();
    all.send(&late_without_errors);
    request.resource_spans.extend(late_without_errors.resource_spans);
    assert_has_just(&backend, &failed(&request));
    eventually("they are counted", || all.metric("sampling_spans_total{decision=\"kept_late\"}") > 0.0);
}

#[test]
fn kept_spans_that_wait_neither_keep_the_buffer_full_nor_are_judged_again() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    backend.script(|request| if request.headers.contains_key("tenant") { Reply::Status(503) } else { Reply::Accept });
    let file = file(&pipeline, "1s", ERRORS);
    let more = ["--forward-header", "tenant", "--backend", &backend.url(), "--spool-size", "2MiB"];
    let all = pipeline.run_all(&[&flags(&file)[..], &more].concat());
    let request = generator::request(800);
    for piece in pieces(&request) {
        assert!(client::post(&all.url(), &[PROTOBUF, ("tenant", "acme")], piece.encode_to_vec()).is_acknowledgement());
    }
    let mut kept = failed(&request);
    // One span that passes shows that the backend is up. All the rest is sampled out.
    let mut passing = generator::request(1);
    spans_mut(&mut passing).for_each(|span| span.status.get_or_insert_default().code = 2);
    kept.extend(&all.send(&passing));
    let load = Load::with(&all.url(), 8000, |request| spans_mut(request).for_each(|span| span.status = None));
    eventually("it has taken several times what it holds", || load.acknowledged() > 100_000);
    load.stop();
    backend.always(Reply::Accept);
    assert_has_just(&backend, &kept);
}

#[test]
fn kept_records_that_expire_or_are_damaged_during_the_wait_are_counted_and_hold_up_nothing() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[]);
    let backend = Backend::start();
    let requests = [(); 4].map(|()| generator::request(4));
    let consumer = pipeline.consumer(&backend.url(), &flags(&file(&pipeline, "6s", ALL)));
    eventually("it has the partition", || consumer.partitions() == 1);
    requests.iter().for_each(|request| pipeline.topic.write(0, &[request.encode_to_vec()]));
    await_open(&consumer, 4);
    delete_before(&pipeline, 1);
    segment::batches(&SHARED_KAFKA.0.partition_folder(0, &pipeline.topic.name, 0))[2].damage(segment::RECORDS + 20, 1);
    assert_has_just(&backend, &ItemSet::of([&requests[1], &requests[3]]));
    assert_eq!(["records_expired_total", "records_damaged_total"].map(|name| consumer.metric(name)), [1.0, 1.0]);
    pipeline.await_commits();
}

#[test]
fn a_writers_time_in_the_future_ends_no_wait_and_garbage_is_still_a_dead_letter() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[("message.timestamp.type", "CreateTime")]);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
    let request = generator::request(800);
    for (index, piece) in (0..).zip(pieces(&request)) {
        pipeline.topic.write_at(0, &[piece.encode_to_vec()], Some(now + index));
        pipeline.topic.write_at(0, &[b"\0garbage".into()], Some(now + 1_800_000));
    }
    let backend = Backend::start();
    let _consumer = pipeline.consumer(&backend.url(), &flags(&file(&pipeline, "1s", ERRORS)));
    pipeline.await_commits();
    assert_has_just(&backend, &failed(&request));
    assert_eq!(pipeline.dead_letters().len(), 5);
}

#[test]
fn a_replayed_range_is_judged_with_the_spans_around_it() {
    let pipeline = Pipeline::shared();
    pipeline.topic.create(1, &[("message.timestamp.type", "CreateTime"), ("retention.ms", "-1")]);
    let request = generator::request(2000);
    let pieces = pieces(&request);
    for (second, piece) in (0..).zip(&pieces) {
        pipeline.topic.write_at(0, &[piece.encode_to_vec()], Some(1_767_225_600_000 + 1000 * second));
    }
    let backend = Backend::start();
    let range = ["replay", "--since", "2026-01-01T00:00:02Z", "--until", "2026-01-01T00:00:03Z"];
    let flags = ["--tail-sampling", &file(&pipeline, "30s", ERRORS), "--backend", &backend.url()];
    assert!(pipeline.run(&[&range[..], &flags].concat()).success);
    let mut expected = failed(&request);
    expected.remove(&ItemSet::of([0, 1, 3, 4].map(|outside| &pieces[outside])));
    assert_has_just(&backend, &expected);
}

#[test]
fn the_threshold_is_written_only_when_asked_for() {
    let pipeline = Pipeline::shared();
    let request = generator::request(400);
    pipeline.gateway(&["--partitions", "1"]).send(&request);
    let policies = "policies: [{name: some, type: probabilistic, probabilistic: {sampling_percentage: 25}}]";
    let file = file(&pipeline, "1s", policies);
    for (flag, state) in [(&[][..], ""), (&["--tail-sampling-tracestate"], "ot=th:c")] {
        let backend = Backend::start();
        let replay = ["replay", "--since", "1h", "--tail-sampling", &file, "--backend", &backend.url()];
        assert!(pipeline.run(&[&replay[..], flag].concat()).success);
        let arrived = backend.take_requests(1);
        let mut arrived = arrived.iter().flat_map(spans);
        assert!(arrived.all(|span| span.trace_state == state && (state.is_empty() || span.trace_id[9] >= 0xc0)));
    }
}

#[test]
fn what_cannot_work_is_refused_by_name() {
    let pipeline = Pipeline::shared();
    let good = file(&pipeline, "1s", ALL);
    let ottl = pipeline.write_file("ottl.yaml", "policies: [{name: x, type: ottl_condition, ottl_condition: {}}]");
    for (flags, message) in [
        (["--tail-sampling", &good, "--catch-up", "live-first"], "cannot go with --catch-up live-first"),
        (["--tail-sampling", &good, "--tail-sampling", &ottl], "gives every backend two files"),
        (["--tail-sampling", &good, "--tail-sampling", "vendr=none"], "names the group vendr"),
        (["--tail-sampling", &good, "--signals", "logs"], "traces are off"),
        (["--tail-sampling", &ottl, "--signals", "traces"], "ottl_condition"),
    ] {
        let consume = pipeline.run(&[&["consume", "--admin", "off", "--backend", "stdout"][..], &flags].concat());
        assert!(!consume.success && consume.errors.contains(message), "{consume:?}");
    }
    let check = pipeline.run(&["check", "--tail-sampling", &ottl]);
    assert!(!check.success && check.out.contains("FAIL  tail sampling"), "{check:?}");
}
