//! A backend that fails, whatever it says, condemns no span.

use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{eventually, sleep};

use crate::consumer::fill;

/// Applies each fault in turn, to the given share of requests, under load.
fn survives(faults: &[Reply], share: f64) {
    let (pipeline, backend) = (Pipeline::shared(), Backend::start());
    let gateway = pipeline.gateway(&[]);
    // As ready to condemn as it can be.
    let hasty =
        ["--poison-after", "1ms", "--backend-timeout", "500ms", "--backoff-initial", "5ms", "--backoff-max", "50ms"];
    let consumer = pipeline.consumer(&backend.url(), &hasty);
    let load = Load::with(&gateway.url(), 500, |_| {});
    for &fault in faults {
        backend.always(Reply::Accept);
        let delivered = backend.received().len();
        eventually("spans flow", || backend.received().len() > delivered);
        let failed =
            || consumer.metric("backend_requests_total") - consumer.metric(r#"backend_requests_total{outcome="ok"}"#);
        let before = failed();
        backend.script(move |_| if fastrand::f64() < share { fault } else { Reply::Accept });
        sleep(3.0);
        eventually("requests fail", || failed() >= before + 3.0);
    }
    if share == 1.0 {
        backend.always(Reply::Accept);
    }
    backend.audit(&load.stop()).assert_nothing_lost();
    pipeline.await_commits();
    assert!(pipeline.dead_letters().is_empty());
}

#[test]
fn hanging_resetting_and_throttling() {
    survives(&[Reply::Hang, Reply::Reset, Reply::Throttle(1)], 1.0);
}

#[test]
fn refusing_everything() {
    survives(&[401, 404, 500, 400, 413].map(Reply::Status), 1.0);
}

#[test]
fn failing_half_of_all_requests() {
    survives(&[Reply::Reset, Reply::Status(503), Reply::Status(400)], 0.5);
}

#[test]
fn a_size_limit_shrinks_the_batches() {
    for status in [413, 400] {
        let (pipeline, backend) = (Pipeline::shared(), Backend::start());
        pipeline.topic.create(1, &[]);
        backend.script(move |request| if request.body.len() > 60_000 { Reply::Status(status) } else { Reply::Accept });
        let written = fill(&pipeline, 0, 100);
        let consumer = pipeline.consumer(&backend.url(), &[]);
        backend.audit(&written).assert_nothing_lost();
        pipeline.await_commits();
        if status == 413 {
            let failed = || consumer.metric(r#"backend_requests_total{outcome="failed"}"#);
            let before = failed();
            backend.audit(&fill(&pipeline, 0, 100)).assert_nothing_lost();
            assert_eq!(failed(), before);
        }
        assert!(pipeline.dead_letters().is_empty());
    }
}

#[test]
fn real_jaegers_size_limits_shrink_the_batches() {
    use spanferry_integration_tests::{audit, generator, jaeger};

    let (mut jaeger, _data) = jaeger::start();
    let protocols = "--set=receivers.otlp.protocols";
    jaeger.arguments = vec![
        format!("{protocols}.http.max_request_body_size=1000000"),
        format!("{protocols}.grpc.max_recv_msg_size_mib=1"),
    ];
    jaeger.restart().unwrap();
    for url in [jaeger.http_url(), jaeger.grpc_url()] {
        let (pipeline, mut request) = (Pipeline::shared(), generator::request(100));
        audit::spans_mut(&mut request).for_each(|span| span.name = generator::noise(40_000));
        pipeline.gateway(&[]).send(&request);
        let consumer = pipeline.consumer(&url, &["--batch-size", "8MiB", "--linger", "2s"]);
        pipeline.await_commits();
        crate::jaeger::assert_in_jaeger(&jaeger, &[request]);
        assert!(
            consumer.metric(r#"backend_requests_total{outcome="failed"}"#) > 0.0 && pipeline.dead_letters().is_empty()
        );
    }
}
