//! `--rules`: drops, reloading, the preview and the tracer. Secrets have a file of their own.

use spanferry_integration_tests::audit::{self, SpanSet};
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::generator::{self, among, log_saying, named, text};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Signal, client, eventually};
use spanferry_tracer::Tracer;
use spanferry_tracer::storers::{Memory, Rules, WithRules};

const DROP_PINGS: &str = "[[drop]]\nid = 'pings'\nname = 'ping'\n";

#[test]
fn dropped_items_are_acknowledged_and_counted_by_rule_and_the_rest_arrives_unchanged() {
    let pipeline = Pipeline::shared().carrying(&[Signal::Traces, Signal::Logs]);
    let backend = Backend::start();
    let file = pipeline.write_file("rules.toml", format!("{DROP_PINGS}[[drop]]\nattributes.noisy = true"));
    let gateway = pipeline.gateway(&["--rules", &file]);
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    assert_eq!(gateway.series("spans_dropped_total"), [0.0, 0.0]);

    let kept = generator::request(20);
    let mut mixed = named("ping");
    mixed.resource_spans.extend(kept.resource_spans.clone());
    gateway.send(&mixed);
    gateway.send(&named("ping"));
    let mut noisy = log_saying("again");
    noisy.resource_logs[0].scope_logs[0].log_records[0].attributes.push(text("noisy", "true"));
    gateway.send(&noisy);

    let expected = SpanSet::of([&kept]);
    backend.audit(&expected).assert_exactly_once();
    assert_eq!(pipeline.topic.spans().len(), 20);
    assert!(pipeline.topic_of(Signal::Logs).records().is_empty());
    assert_eq!(gateway.metric("spans_accepted_total"), 20.0);
    assert_eq!(gateway.metric("spans_dropped_total{rule=\"pings\"}"), 2.0);
    assert_eq!(gateway.metric("signal_items_dropped_total{signal=\"logs\",rule=\"drop-2\"}"), 1.0);
    assert_eq!(gateway.metric_of(Signal::Logs, "spans_accepted_total"), 0.0);
    eventually("the status page shows the drops", || gateway.get("/").text().contains("Dropped by rules"));
}

#[test]
fn a_changed_file_is_picked_up_and_a_bad_one_keeps_the_last_good_rules() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let file = pipeline.write_file("rules.toml", "# None yet.");
    let node = pipeline.run_all(&["--rules", &file, "--backend", &backend.url()]);
    node.send(&named("ping"));

    pipeline.write_file("rules.toml", DROP_PINGS);
    node.await_log("picked up changed rules");
    node.send(&named("ping"));
    pipeline.write_file("rules.toml", "\n[[mask]]\npattern = '(hunter2'");
    node.await_log("keeping the earlier rules: line 3");
    node.send(&among(3, &named("ping")));

    assert_eq!((node.metric("spans_accepted_total"), node.metric("spans_dropped_total")), (4.0, 2.0));
    assert!(!node.log().contains("hunter2"));
}

#[test]
fn a_bad_file_or_a_missing_key_stops_the_start() {
    let pipeline = Pipeline::local();
    let cases = [
        ("[[mask]]\npatern = 'hunter2'", "line 2: the key \"patern\" is unknown"),
        ("[[hash]]\nkeys = 'user.id'", "--hash-key-file"),
        ("", "the file is empty"),
    ];
    for (content, cause) in cases {
        let file = pipeline.write_file("rules.toml", content);
        let finished = pipeline.run(&["run", "--rules", &file, "--otlp-http=0", "--otlp-grpc=off", "--admin=off"]);
        assert!(!finished.success && finished.errors.contains(cause), "{finished:?}");
        assert!(finished.errors.contains(&file) && !finished.errors.contains("hunter2"), "{finished:?}");
    }
}

#[test]
fn forwarded_headers_survive_a_rewrite() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let (sender, seen) = std::sync::mpsc::channel();
    backend.script(move |request| {
        sender.send((request.headers.get("x-scope-orgid").cloned(), request.contains("GET ***"))).unwrap();
        spanferry_integration_tests::backend::Reply::Accept
    });
    let file = pipeline.write_file("rules.toml", "[[mask]]\npattern = '/users/ada'");
    let node = pipeline.run_all(&["--rules", &file, "--backend", &backend.url(), "--forward-header", "x-scope-orgid"]);
    let request = prost::Message::encode_to_vec(&named("GET /users/ada"));
    assert!(client::post(&node.url(), &[client::PROTOBUF, ("x-scope-orgid", "shop")], request).is_acknowledgement());
    let first = seen.recv_timeout(spanferry_integration_tests::PATIENCE).unwrap();
    assert_eq!(first, (Some("shop".parse().unwrap()), true));
}

#[test]
fn send_previews_the_rules() {
    let pipeline = Pipeline::local();
    let file = pipeline.write_file("rules.toml", format!("{DROP_PINGS}[[mask]]\npattern = 'ada'"));
    let mut request = named("ping");
    request.resource_spans.extend(named("GET /users/ada").resource_spans);
    let spans = pipeline.write_file("spans.json", serde_json::to_vec(&request).unwrap());
    let finished = pipeline.run(&["send", "--rules", &file, "--to", "stdout", &spans]);
    assert!(
        finished.success && finished.errors.contains("sent 1 span (otlp_json, dropped by pings: 1)"),
        "{finished:?}"
    );
    let printed = serde_json::from_str(&finished.out).unwrap();
    assert_eq!(Vec::from_iter(audit::spans(&printed).map(|span| &*span.name)), ["GET /users/***"]);
}

#[test]
fn the_tracer_applies_rules_before_its_storer() {
    let memory = Memory::default();
    let rules = Rules::parse(&format!("{DROP_PINGS}[[delete]]\nkeys = 'password'"), None).unwrap();
    let tracer = Tracer::builder("shop").storer(WithRules::new(memory.clone(), rules)).build().unwrap();
    tracer.in_scope(|| {
        drop(tracing::info_span!("ping"));
        drop(tracing::info_span!("login", password = "hunter2", user = "ada"));
    });
    tracer.flush().unwrap();
    let spans = memory.spans();
    let stored = format!("{spans:?}");
    assert!(spans.len() == 1 && stored.contains("ada") && !stored.contains("hunter2"), "{stored}");
}
