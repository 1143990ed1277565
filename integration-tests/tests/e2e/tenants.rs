//! Forwarded headers, and sampling at the gateway.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use spanferry_integration_tests::audit::{Audit, SpanSet};
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{Request, eventually, fixture, generator, sleep, within_patience};
use spanferry_xtask::net::{free_port, loopback};

const HEADER: &str = "X-Scope-OrgID";
const FORWARD: [&str; 2] = ["--forward-header", HEADER];

/// By tenant, which is empty for none.
type Spans = HashMap<String, SpanSet>;

/// Records what the backend accepts, which is all but requests that contain `refused`.
fn record(backend: &Backend, received: &Arc<Mutex<Spans>>, refused: &'static str) {
    let received = Arc::clone(received);
    backend.script(move |request| {
        if request.contains(refused) {
            return Reply::Status(400);
        }
        let tenant = request.headers.get(HEADER).map_or("", |value| value.to_str().unwrap());
        received.lock().entry(tenant.into()).or_default().add_encoded(&request.body);
        Reply::Accept
    });
}

fn send(gateway: &Node, tenant: &str, request: &Request, sent: &mut Spans) {
    let headers = [PROTOBUF, (if tenant.is_empty() { "x-other" } else { HEADER }, tenant)];
    assert!(client::post(&gateway.url(), &headers, request.encode_to_vec()).is_acknowledgement());
    sent.entry(tenant.into()).or_default().add(request.clone());
}

#[track_caller]
fn assert_each_has_its_own(sent: &Spans, received: &Mutex<Spans>) {
    within_patience(|| {
        sent.iter().all(|(tenant, spans)| received.lock().get(tenant).is_some_and(|got| got.covers(spans)))
    });
    let received = received.lock();
    assert_eq!(BTreeSet::from_iter(received.keys()), sent.keys().collect());
    for (tenant, spans) in sent {
        Audit::new(spans, &received[tenant], &SpanSet::default()).assert_nothing_lost();
        assert_eq!(received[tenant].len(), spans.len(), "{tenant:?} got another's spans");
    }
}

/// Sends for three tenants in turn, with one span that becomes a dead letter.
fn send_mixed(gateway: &Node, sent: &mut Spans) {
    for _ in 0..5 {
        ["acme", "a|b c:d", ""].into_iter().for_each(|tenant| send(gateway, tenant, &generator::request(20), sent));
    }
    send(gateway, "acme", &generator::named("unwanted"), sent);
}

/// Sends new traces of that span's tenant, without which it would get no verdict.
fn await_dead_letter(pipeline: &Pipeline, gateway: &Node, sent: &mut Spans) {
    eventually("there is a dead letter", || {
        for _ in 0..10 {
            send(gateway, "acme", &generator::request(4), sent);
            sleep(0.05);
        }
        pipeline.dead_spans().len() == 1
    });
}

fn replay_dead_letter(pipeline: &Pipeline, backend: &Backend, received: &Arc<Mutex<Spans>>) {
    assert_eq!(pipeline.run(&["dlq", "list", "--json"]).json_lines()[0]["forwarded"]["x-scope-orgid"], "acme");
    record(backend, received, "nothing has this in it");
    assert!(pipeline.run(&["dlq", "replay", "--backend", &backend.url()]).success);
}

#[test]
fn a_tenant_travels_through_the_spool_kafka_and_dead_letters() {
    let (pipeline, backend, received, mut sent) = (Pipeline::shared(), Backend::start(), Arc::default(), Spans::new());
    record(&backend, &received, "unwanted");
    let mut spooling = pipeline.launch_gateway(&[FORWARD, ["--brokers", &loopback(free_port())]].concat());
    send_mixed(&spooling, &mut sent);
    spooling.kill();

    let gateway = pipeline.gateway(&FORWARD);
    let request = generator::request(20);
    assert_eq!(gateway.grpc(&[(HEADER, "grpc")], &request.encode_to_vec()).grpc_status().code(), tonic::Code::Ok);
    sent.insert("grpc".into(), SpanSet::of([&request]));
    let _consumer = pipeline.consumer(&backend.url(), &["--poison-after", "1s"]);
    await_dead_letter(&pipeline, &gateway, &mut sent);
    replay_dead_letter(&pipeline, &backend, &received);
    assert_each_has_its_own(&sent, &received);
}

#[test]
fn a_tenant_travels_through_the_buffer_of_one_machine() {
    let (pipeline, mut backend, received, mut sent) =
        (Pipeline::local(), Backend::stopped(), Arc::default(), Spans::new());
    record(&backend, &received, "unwanted");
    let mut node = pipeline.run_all(&[FORWARD, ["--backend", &backend.url()], ["--poison-after", "1s"]].concat());
    send_mixed(&node, &mut sent);
    node.restart();
    backend.resume();
    await_dead_letter(&pipeline, &node, &mut sent);
    replay_dead_letter(&pipeline, &backend, &received);
    assert_each_has_its_own(&sent, &received);
}

#[test]
fn the_stored_formats_with_a_tenant_are_read() {
    let (pipeline, backend, received) = (Pipeline::local(), Backend::start(), Arc::default());
    record(&backend, &received, "nothing has this in it");
    for (name, folder, file) in [
        ("spool-v1-tenant.log", "buffer", "000000000001.v1.log"),
        ("dead-letter-v1-tenant.json", "dead-letters", "000000000.json"),
    ] {
        std::fs::create_dir_all(pipeline.path(&format!("data/{folder}"))).unwrap();
        std::fs::copy(fixture(name), pipeline.path(&format!("data/{folder}/{file}"))).unwrap();
    }
    let _node = pipeline.run_all(&["--backend", &backend.url()]);
    assert!(pipeline.run(&["dlq", "replay", "--backend", &backend.url()]).success);
    let request: spanferry_integration_tests::Request =
        serde_json::from_slice(&std::fs::read(fixture("request.json")).unwrap()).unwrap();
    let spans = SpanSet::of([&request]);
    assert_each_has_its_own(&[("spooled".into(), spans.clone()), ("dead".into(), spans)].into(), &received);
}

#[test]
fn another_programs_header_is_forwarded_when_it_is_named_and_a_bad_one_never() {
    let (pipeline, backend, received) = (Pipeline::shared(), Backend::start(), Arc::default());
    let [theirs, untagged] = [(); 2].map(|()| generator::request(5));
    record(&backend, &received, "nothing has this in it");
    pipeline.topic.create(1, &[]);
    pipeline.topic.write_with_header(&theirs.encode_to_vec(), HEADER, "acme");
    pipeline.topic.write_with_header(&generator::request(5).encode_to_vec(), HEADER, "acme\r\nauthorization: mine");
    pipeline.topic.write(0, &[untagged.encode_to_vec()]);
    let _consumer =
        pipeline.consumer(&backend.url(), &[FORWARD, ["--backend-header", "X-Scope-OrgID=fallback"]].concat());
    pipeline.await_commits();
    assert_eq!(
        pipeline.run(&["dlq", "replay", "--json", "--backend", &backend.url()]).json_lines()[0]["unsendable"],
        1
    );
    assert_each_has_its_own(
        &[("acme".into(), SpanSet::of([&theirs])), ("fallback".into(), SpanSet::of([&untagged]))].into(),
        &received,
    );

    let gateway = pipeline.gateway(&FORWARD);
    assert_eq!(
        client::post(&gateway.url(), &[PROTOBUF, (HEADER, "a"), (HEADER, "b")], theirs.encode_to_vec()).status,
        400
    );
    assert!(pipeline.run(&["produce", "--forward-header", "Authorization"]).errors.contains("holds a secret"));
}

#[test]
fn gateways_sample_the_same_whole_traces_and_count_the_rest_apart() {
    let request = generator::Generator::new(1, 4).request(8000);
    let [first, second] = [(); 2].map(|()| {
        let pipeline = Pipeline::shared();
        let gateway = pipeline.gateway(&["--sample-ratio", "0.25"]);
        gateway.send(&request);
        let kept = pipeline.topic.spans();
        let counted =
            ["accepted", "sampled_out", "refused"].map(|what| gateway.metric(&format!("spans_{what}_total")) as usize);
        assert_eq!(counted, [kept.len(), 8000 - kept.len(), 0]);
        kept
    });
    Audit::new(&first, &SpanSet::of([&request]), &SpanSet::default()).assert_exactly_once();
    let traces = BTreeSet::from_iter(first.keys().map(|(trace, _)| trace)).len();
    assert!(
        (440..560).contains(&traces) && first.len() == 4 * traces && first.covers(&second) && second.covers(&first)
    );
}
