//! Backends other than OTLP, and several at once.

use std::collections::BTreeSet;
use std::io::Write;

use prost::Message;
use serde_json::Value;
use spanferry_integration_tests::audit::{Audit, SpanSet};
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, JSON, PROTOBUF};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Request, browser, corpus, eventually, facts, generator, jaeger, legacy};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::zipkin;

/// Reads with `opentelemetry-proto`, and skips what is no request.
fn spans_in_lines(text: &str) -> SpanSet {
    SpanSet::of(&Vec::from_iter(text.lines().filter_map(|line| serde_json::from_str::<Request>(line).ok())))
}

#[test]
fn jaeger_gets_the_same_trace_by_thrift_and_by_zipkin_as_by_otlp() {
    let ((reference, _data), request) = (jaeger::start(), generator::varied());
    client::post(&format!("{}/v1/traces", reference.http_url()), &[PROTOBUF], request.encode_to_vec());
    let traces = BTreeSet::from_iter(SpanSet::of([&request]).keys().map(|(trace, _)| trace));
    // Zipkin's tags are text.
    let untyped = |facts: facts::Facts| {
        let untype = |fact: &str| {
            ["string ", "int64 ", "float64 ", "bool ", "binary ", "\""]
                .iter()
                .fold(fact.to_owned(), |fact, word| fact.replace(word, ""))
        };
        facts.into_iter().map(|(about, fact)| (about, untype(&fact))).collect()
    };
    for (scheme, flag) in [("jaeger", "jaeger-http"), ("zipkin", "zipkin-http")] {
        let (pipeline, (jaeger, ports, _data)) = (Pipeline::shared(), legacy::jaeger());
        let url = format!("{scheme}+{}", ports.url(flag, ""));
        pipeline.topic.create(1, &[]);
        pipeline.topic.write(0, &[request.encode_to_vec()]);
        assert!(pipeline.run(&["check", "--backend", &url]).success);
        let _consumer = pipeline.consumer(&url, &["--backend-compression", "gzip"]);
        pipeline.await_commits();
        let [expected, found] = [&reference, &jaeger].map(|jaeger| facts::in_jaeger(jaeger, &traces));
        assert_eq!(facts::spans(&found), 12);
        match scheme {
            "jaeger" => assert_eq!(facts::changes(&expected, &found), [""; 0]),
            // Jaeger's Zipkin receiver does not know this attribute as a resource's.
            _ => assert_eq!(
                facts::changes(&untyped(expected), &untyped(found)),
                ["+ tag deployment.environment.name production", "- process deployment.environment.name production"]
            ),
        }
    }
}

#[test]
fn a_file_holds_every_span_across_a_missing_folder_a_torn_line_and_rotation() {
    let pipeline = Pipeline::shared();
    let (gateway, file) = (pipeline.gateway(&[]), pipeline.path("out/spans.jsonl"));
    let mut acknowledged = gateway.send(&generator::request(100));
    let consumer = pipeline.consumer(&format!("file:{file}"), &[]);
    consumer.await_log("cannot write to");
    std::fs::create_dir(pipeline.path("out")).unwrap();
    pipeline.await_commits();

    std::fs::File::options().append(true).open(&file).unwrap().write_all(br#"{"resourceSpans":[{"reso"#).unwrap();
    acknowledged.extend(&gateway.send(&generator::request(100)));
    pipeline.await_commits();
    std::fs::rename(&file, pipeline.path("rotated")).unwrap();
    acknowledged.extend(&gateway.send(&generator::request(100)));
    pipeline.await_commits();
    let text = [pipeline.path("rotated"), file].map(|file| std::fs::read_to_string(file).unwrap()).concat();
    Audit::new(&acknowledged, &spans_in_lines(&text), &SpanSet::default()).assert_exactly_once();
}

#[test]
fn one_backend_being_down_delays_no_other() {
    let (pipeline, up, mut down) = (Pipeline::shared(), Backend::start(), Backend::stopped());
    let (gateway, slow) = (pipeline.gateway(&[]), format!("{}-slow", pipeline.group()));
    // Far more than a consumer holds in memory.
    let arguments = ["--backend", &up.url(), "--backend", "stdout", "--max-pending", "64KiB", "--batch-size", "16KiB"];
    let mut consumer = pipeline.consumer(&format!("{slow}={}", down.url()), &arguments);
    let acknowledged = gateway.send(&generator::request(3000));
    up.audit(&acknowledged).assert_exactly_once();
    eventually("the spans are printed", || spans_in_lines(&consumer.log()).covers(&acknowledged));

    eventually("the outage shows", || consumer.series(&format!("backend_up{{group=\"{slow}\"}}")) == [0.0]);
    assert_eq!(consumer.metric("backend_up"), 2.0);
    assert!(pipeline.topic.committed(&slow).values().all(|&offset| offset == 0));
    let page = browser::load(&consumer.admin_url("/?paused"), "several-backends");
    assert!(
        page.contains(&format!("<td>{slow}</td><td>down</td><td>0</td>")) && page.contains("<td>up</td><td>3,000</td>"),
        "{page}"
    );

    consumer.stop();
    consumer.restart();
    down.resume();
    down.audit(&acknowledged).assert_exactly_once();
    up.audit(&acknowledged).assert_exactly_once();
}

#[test]
fn a_token_is_not_sent_to_several_hosts() {
    let arguments = [
        "consume",
        "--backend",
        "http://127.0.0.1:1",
        "--backend",
        "http://127.0.0.2:1",
        "--backend-token",
        "only-for-tests",
    ];
    let refusal = Pipeline::shared().run(&arguments);
    assert!(!refusal.success && refusal.errors.contains("would go to every backend's host"), "{refusal:?}");
}

#[test]
fn the_variables_of_other_programs_are_fallbacks() {
    let (pipeline, (jaeger, ports, _data), backend) = (Pipeline::shared(), legacy::jaeger(), Backend::start());
    let request = generator::request(20);
    let acknowledged = pipeline.gateway(&[]).send(&request);
    let consumer = |arguments: &[&str]| {
        let mut command = pipeline.command(&[&["consume"], arguments].concat());
        command.env_remove("SPANFERRY_BROKERS").env("KAFKA_BROKERS", format!("{0},{0}", pipeline.topic.brokers));
        command.env("JAEGER_ENDPOINT", ports.url("jaeger-http", "/api/traces"));
        pipeline.launch(command)
    };
    let file =
        pipeline.write_file("spanferry.toml", format!("backend = ['{}-file={}']", pipeline.group(), backend.url()));
    let _from_file = consumer(&["--config", &file]);
    backend.audit(&acknowledged).assert_exactly_once();
    assert_eq!(jaeger::missing(&jaeger, &acknowledged), 20);
    let _from_variable = consumer(&[]);
    pipeline.await_commits();
    crate::jaeger::assert_in_jaeger(&jaeger, &[request]);

    let (mut looped, port) = (Pipeline::local().command(&["run"]), free_port().to_string());
    looped.args(["--jaeger-http", &port]).env("JAEGER_ENDPOINT", format!("http://localhost:{port}/api/traces"));
    assert!(String::from_utf8(looped.output().unwrap().stderr).unwrap().contains("would go in circles"));
}

#[test]
fn in_front_of_real_zipkin_it_changes_only_the_flags() {
    let (pipeline, port) = (Pipeline::shared(), free_port());
    let (_zipkin, origin) =
        (zipkin::start(pipeline.scratch.path(), port).unwrap(), format!("http://{}", loopback(port)));
    let (_gateway, ports) = legacy::gateway(&pipeline, &[]);
    let _consumer = pipeline.consumer(&format!("zipkin+{origin}"), &[]);
    let own = ("the sample".into(), serde_json::from_slice(&legacy::sample("zipkin-v2.json")).unwrap());
    for (name, sent) in [own].into_iter().chain(corpus::zipkin_traces()) {
        let [direct, behind] =
            [format!("{origin}/api/v2/spans"), ports.url("zipkin-http", "/api/v2/spans")].map(|url| {
                let (mut spans, trace, mut found) =
                    (sent.clone(), format!("{:032x}", fastrand::u128(..)), Vec::<Value>::new());
                spans.iter_mut().for_each(|span| span["traceId"] = trace.clone().into());
                assert_eq!(client::post(&url, &[JSON], serde_json::to_vec(&spans).unwrap()).status, 202);
                eventually(&format!("Zipkin has {name} from {url}"), || {
                    found =
                        serde_json::from_slice(&client::get(&format!("{origin}/api/v2/trace/{trace}")).unwrap().body)
                            .unwrap_or_default();
                    BTreeSet::from_iter(found.iter().map(Value::to_string)).len()
                        == BTreeSet::from_iter(sent.iter().map(Value::to_string)).len()
                });
                let fields =
                    found.iter().flat_map(|span| span.as_object().unwrap().iter().map(move |field| (span, field)));
                let compared = fields.filter(|(_, (key, _))| !["traceId", "shared", "debug"].contains(&key.as_str()));
                compared
                    .map(|(span, (key, value))| (format!("{} {}", span["id"], span["kind"]), format!("{key} {value}")))
                    .collect()
            });
        assert_eq!(facts::changes(&direct, &behind), [""; 0], "{name}");
    }
}
