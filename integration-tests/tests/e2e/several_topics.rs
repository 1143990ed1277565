//! Lists and patterns of topics, and a header that chooses one.

use prost::Message;
use spanferry_integration_tests::audit::{Audit, ItemSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::items::Export;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::topic::Topic;
use spanferry_integration_tests::{Signal, eventually, generator};

use crate::spool::nowhere;

fn sibling(pipeline: &Pipeline, ending: &str) -> Topic {
    Topic { name: format!("{}{ending}", pipeline.topic.name), ..pipeline.topic.clone() }
}

fn write(topic: &Topic, records: usize) -> ItemSet {
    let requests = Vec::from_iter((0..records).map(|_| generator::request(4)));
    topic.write(0, &Vec::from_iter(requests.iter().map(Message::encode_to_vec)));
    ItemSet::of(&requests)
}

fn create_with(topic: &Topic, records: usize) -> ItemSet {
    topic.create(1, &[]);
    write(topic, records)
}

fn lag_of(node: &Node, topic: &Topic) -> Vec<f64> {
    node.series(&format!("consumer_lag_records{{topic=\"{}\",partition=\"0\"}}", topic.name))
}

#[test]
fn a_list_goes_on_from_the_groups_commits_and_has_lag_for_each_topic() {
    let pipeline = Pipeline::shared();
    let backend = Backend::start();
    let second = sibling(&pipeline, ".second");
    let mut sent = create_with(&pipeline.topic, 3);
    let mut alone = pipeline.consumer(&backend.url(), &[]);
    pipeline.await_commits();
    alone.stop();

    backend.always(Reply::Status(503));
    sent.extend(&write(&pipeline.topic, 2));
    sent.extend(&create_with(&second, 5));
    let list = format!("{},{}", pipeline.topic.name, second.name);
    let consumer = pipeline.consumer(&backend.url(), &["--topic", &list, "-X", "group.instance.id=one"]);
    let server = pipeline.launch(pipeline.command(&["lag", "--topic", &list, "--interval", "500ms"]));
    for node in [&consumer, &server] {
        eventually("lag shows", || lag_of(node, &pipeline.topic) == [2.0] && lag_of(node, &second) == [5.0]);
        assert!(node.get("/").text().contains(&format!("<td>{}</td>", second.name)));
    }
    backend.always(Reply::Accept);
    backend.audit(&sent).assert_exactly_once();
    let finished = pipeline.run(&["dlq", "list", "--topic", &list]);
    assert!(!finished.success && finished.errors.contains("one topic at a time"), "{finished:?}");
}

#[test]
fn a_pattern_picks_up_a_new_topic_and_leaves_dead_letters_alone() {
    let pipeline = Pipeline::shared();
    let backend = Backend::start();
    let pattern = format!(r"^{}\.", pipeline.topic.name);
    let [early, late] = [".early", ".late"].map(|ending| sibling(&pipeline, ending));
    let mut sent = create_with(&early, 3);
    create_with(&sibling(&pipeline, ".early-dlq"), 1);
    create_with(&sibling(&pipeline, "-other"), 1);
    let consumers = [(); 2].map(|()| pipeline.consumer(&backend.url(), &["--topic", &pattern]));
    backend.audit(&sent).assert_exactly_once();

    sent.extend(&create_with(&late, 3));
    backend.audit(&sent).assert_exactly_once();
    eventually("one of them reports it", || consumers.iter().any(|consumer| lag_of(consumer, &late) == [0.0]));
    assert_eq!(backend.received().len(), sent.len());
    let lag = pipeline.run(&["lag", "--topic", &pattern, "--json"]).json_lines();
    assert_eq!(Vec::from_iter(lag.iter().map(|line| &line["topic"])), [&early.name, &late.name]);
}

fn offer<R: Export>(gateway: &Node, team: &str, request: &R) -> client::Response {
    client::post(&gateway.url_of(R::SIGNAL), &[PROTOBUF, ("X-Team", team)], request.encode_to_vec())
}

#[test]
fn a_header_chooses_the_topic_out_of_the_allowed_ones_also_through_the_spool() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Traces, Signal::Logs]);
    let [named, mapped, of_logs] = [".named", ".mapped", ".logs"].map(|ending| sibling(&pipeline, ending));
    let allowed = format!("{},blue={}", named.name, mapped.name);
    let allowed_logs = format!("blue={}", of_logs.name);
    let spool = pipeline.path("spool");
    let routes = ["--topic-header", "x-team", "--allowed-topics", &allowed, "--allowed-logs-topics", &allowed_logs];
    let arguments = [&routes[..], &["--spool-dir", &spool, "--partitions", "1"]].concat();
    let mut offline = pipeline.launch_gateway(&[&arguments[..], &["--brokers", &nowhere()]].concat());
    let [for_named, for_mapped, refused] = [(); 3].map(|()| generator::request(8));
    let logs = generator::logs(8);
    assert!(offer(&offline, &named.name, &for_named).is_acknowledgement());
    assert!(offer(&offline, "blue", &for_mapped).is_acknowledgement());
    assert!(offer(&offline, "blue", &logs).is_acknowledgement());
    let usual = offline.send(&generator::request(8));
    let answer = offer(&offline, &mapped.name, &refused);
    assert!(answer.status == 400 && answer.text().contains("no topic of traces is allowed"), "{answer:?}");
    offline.stop();

    let gateway = pipeline.launch_gateway(&arguments);
    eventually("the spools are drained", || {
        pipeline.signals().iter().all(|&signal| gateway.metric_of(signal, "spool_bytes") == 0.0)
    });
    let expected = [
        (named.spans(), ItemSet::of([&for_named])),
        (mapped.spans(), ItemSet::of([&for_mapped])),
        (of_logs.items(Signal::Logs), ItemSet::of([&logs])),
        (pipeline.topic.spans(), usual),
    ];
    for (found, sent) in expected {
        Audit::new(&sent, &found, &ItemSet::default()).assert_exactly_once();
        assert_eq!(found.len(), sent.len());
    }
}
