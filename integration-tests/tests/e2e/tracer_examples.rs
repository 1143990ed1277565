//! The tracer's examples, run as a user would, through real Kafka into real Jaeger.

use std::collections::HashMap;
use std::process::Command;

use serde_json::Value;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::jaeger::{self, has_failed, parent, tag};
use spanferry_integration_tests::pipeline::{Pipeline, binary, start_kafka};
use spanferry_integration_tests::{audit, eventually};
use spanferry_schema::SpanBatch;
use spanferry_xtask::jaeger::Jaeger;
use spanferry_xtask::kafka::Options;
use spanferry_xtask::nats;
use spanferry_xtask::net::{free_port, loopback};

fn example(name: &str) -> Command {
    let mut command = Command::new(binary().with_file_name("examples").join(name));
    command.env_clear();
    command
}

/// The trace ID that it printed, and its log.
#[track_caller]
fn finish(command: &mut Command) -> (u128, String) {
    let output = command.output().unwrap();
    let log = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{log}");
    (u128::from_str_radix(str::from_utf8(&output.stdout).unwrap().trim(), 16).unwrap_or(0), log)
}

#[track_caller]
fn run_on(pipeline: &Pipeline, name: &str, arguments: &[&str]) -> u128 {
    finish(example(name).args(["--brokers", &pipeline.topic.brokers, "--topic", &pipeline.topic.name]).args(arguments))
        .0
}

/// Waits for the trace, and compares it as an indented tree, with siblings in alphabetical order.
#[track_caller]
fn expect_tree(jaeger: &Jaeger, trace: u128, expected: &[&str]) -> HashMap<u64, Value> {
    fn draw(spans: &HashMap<u64, Value>, under: Option<u64>, depth: usize) -> Vec<String> {
        let branch = |(&id, span): (&u64, &Value)| {
            let [service, name, kind] =
                [&span["process"]["serviceName"], &span["operationName"], tag(span, "span.kind")]
                    .map(|text| text.as_str().unwrap_or("internal"));
            let follows = if span["references"][0]["refType"] == "FOLLOWS_FROM" { ", follows" } else { "" };
            let failed = if has_failed(span) { ", failed" } else { "" };
            let line = format!("{}{service}: {name} ({kind}{follows}{failed})", "  ".repeat(depth));
            [vec![line], draw(spans, Some(id), depth + 1)].concat()
        };
        let mut branches: Vec<_> = spans.iter().filter(|(_, span)| parent(span) == under).map(branch).collect();
        branches.sort();
        branches.concat()
    }
    let mut spans = HashMap::new();
    eventually("Jaeger has the trace", || {
        jaeger::visit_traces(jaeger, [trace].into(), |(_, id), span| _ = spans.insert(id, span.clone()));
        spans.len() >= expected.len()
    });
    assert_eq!(draw(&spans, None, 0), expected);
    spans
}

const HTTP: [&str; 6] = [
    "shop: buy (internal)",
    "  shop: POST (client)",
    "    checkout: POST /orders/{item} (server)",
    "      checkout: GET (client)",
    "        stock: GET /stock/{item} (server)",
    "          stock: count (internal)",
];

fn has_logged(spans: &HashMap<u64, Value>, key: &str, value: &str) -> usize {
    let logs = spans.values().flat_map(|span| span["logs"].as_array().unwrap());
    logs.flat_map(|log| log["fields"].as_array().unwrap())
        .filter(|field| field["key"] == key && field["value"] == value)
        .count()
}

#[test]
fn each_example_is_one_correctly_parented_trace_in_jaeger() {
    let (pipeline, (jaeger, data)) = (Pipeline::shared(), jaeger::start());
    let http = run_on(&pipeline, "http", &[]);
    let _consumer = pipeline.consumer(&jaeger.http_url(), &[]);
    assert_eq!(has_logged(&expect_tree(&jaeger, http, &HTTP), "customer", "42"), 1);

    let grpc = [
        "shop: browse (internal)",
        "  shop: shop.Stock/Count (client)",
        "    stock: shop.Stock/Count (server)",
        "      stock: count (internal)",
        "  shop: shop.Stock/Count (client, failed)",
        "    stock: shop.Stock/Count (server)",
        "      stock: count (internal)",
    ];
    expect_tree(&jaeger, run_on(&pipeline, "grpc", &[]), &grpc);

    let port = free_port();
    let _nats = nats::start(data.path(), port).unwrap();
    let nats = [
        "shop: buy (internal)",
        "  shop: publish orders (producer)",
        "    billing: process orders (consumer, follows)",
        "    shipping: process orders (consumer, follows)",
        "  shop: request prices (client)",
        "    pricing: process prices (server)",
    ];
    for carrier in [&[][..], &["--prefix"]] {
        let trace = run_on(&pipeline, "nats", &[&["--nats", &loopback(port)], carrier].concat());
        let spans = expect_tree(&jaeger, trace, &nats);
        assert_eq!([has_logged(&spans, "item", "kettle"), has_logged(&spans, "cents", "2500")], [3, 1]);
    }
    assert_eq!(pipeline.topic.spans().len(), HTTP.len() + grpc.len() + 2 * nats.len());
}

#[test]
fn services_that_exit_while_kafka_is_down_deliver_from_their_spools_after_the_next_start() {
    let ((mut kafka, _logs), (jaeger, _data)) = (start_kafka(Options::brokers(1)), jaeger::start());
    let pipeline = Pipeline::on(&kafka.bootstrap());
    pipeline.topic.create(3, &[]);
    let run = || run_on(&pipeline, "http", &["--spool-dir", &pipeline.path("spools")]);
    drop(kafka.take(0));
    let during = [run(), run()];
    kafka.start_all().unwrap();
    assert!(pipeline.topic.spans().is_empty());

    let after = run();
    let _consumer = pipeline.consumer(&jaeger.http_url(), &[]);
    for trace in during.into_iter().chain([after]) {
        expect_tree(&jaeger, trace, &HTTP);
    }
}

#[test]
fn a_global_tracer_joins_both_apis_and_puts_events_on_spans_and_in_the_log() {
    for format in ["--text", "--json"] {
        let mut hello = example("hello");
        hello.arg(format).env("OTEL_TRACES_EXPORTER", "console").env("OTEL_SERVICE_NAME", "renamed");
        let (trace, log) =
            finish(hello.env("OTEL_RESOURCE_ATTRIBUTES", "team=a%20b").env("OTEL_BSP_MAX_QUEUE_SIZE", "lots"));
        let (batches, lines): (Vec<_>, Vec<_>) = log.lines().partition(|line| line.starts_with("{\"resourceSpans\""));
        let decode =
            |line: &&str| prost::Message::decode(SpanBatch::parse_json(line.as_bytes()).unwrap().batch.otlp().clone());
        let requests: Vec<_> = batches.iter().map(|line| decode(line).unwrap()).collect();
        let [lookup, charge, order] = requests.iter().flat_map(audit::spans).collect::<Vec<_>>()[..] else {
            panic!("{log}")
        };
        assert!(
            [lookup, charge].iter().all(|span| span.parent_span_id == order.span_id && audit::key(span).0 == trace)
        );
        assert_eq!([lookup, charge, order].map(|span| span.status.as_ref().map_or(0, |status| status.code)), [0, 2, 0]);
        assert!(batches[0].contains("\"renamed\"") && batches[0].contains("\"a b\""), "{log}");

        let [warning, declined, ordered] = lines[..] else { panic!("{log}") };
        assert!(warning.contains("ignored OTEL_BSP_MAX_QUEUE_SIZE"));
        for (line, span) in [(declined, charge), (ordered, order)] {
            let parts = [span.events[0].name.clone(), hex::encode(&span.trace_id), hex::encode(&span.span_id)];
            assert!(parts.iter().all(|part| line.contains(part)), "{line}");
            assert_eq!(serde_json::from_str::<Value>(line).is_ok(), format == "--json");
        }
    }
}

#[test]
fn the_environment_picks_the_storer_and_the_sampler() {
    let pipeline = Pipeline::shared();
    let hello = |variables: &[(&str, &str)]| {
        let mut hello = example("hello");
        hello.env("SPANFERRY_BROKERS", &pipeline.topic.brokers).env("SPANFERRY_TOPIC", &pipeline.topic.name);
        finish(hello.envs(variables.iter().copied())).0
    };
    let direct = hello(&[]);
    hello(&[("OTEL_SDK_DISABLED", "TRUE")]);
    hello(&[("OTEL_TRACES_EXPORTER", "none")]);
    hello(&[("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"), ("OTEL_TRACES_SAMPLER_ARG", "0")]);
    let remote = format!("endpoint=http://{},pollingIntervalMs=1000,initialSamplingRate=0", loopback(free_port()));
    hello(&[("OTEL_TRACES_SAMPLER", "parentbased_jaeger_remote"), ("OTEL_TRACES_SAMPLER_ARG", &remote)]);
    let gateway = pipeline.gateway(&["--auth-token", "open sesame"]);
    let through_gateway = [("http/protobuf", gateway.http), ("grpc", gateway.grpc)].map(|(protocol, port)| {
        hello(&[
            ("SPANFERRY_BROKERS", ""),
            ("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", loopback(port))),
            ("OTEL_EXPORTER_OTLP_PROTOCOL", protocol),
            ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
            ("OTEL_EXPORTER_OTLP_HEADERS", "authorization=Bearer%20open%20sesame"),
        ])
    });
    let backend = Backend::start();
    let _consumer = pipeline.consumer(&backend.url(), &[]);
    pipeline.await_commits();
    let mut expected = [direct, through_gateway[0], through_gateway[1]].repeat(3);
    let mut traces = Vec::from_iter(backend.received().keys().map(|(trace, _)| trace));
    [&mut expected, &mut traces].into_iter().for_each(|ids| ids.sort_unstable());
    assert_eq!(traces, expected);
}
