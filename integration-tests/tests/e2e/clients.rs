//! Unmodified tracing libraries, through Kafka into real Jaeger.

use std::collections::HashMap;
use std::process::Command;

use serde_json::{Value, json};
use spanferry_integration_tests::jaeger::{self, parent, tag};
use spanferry_integration_tests::legacy::{self, go};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{client, eventually, fixture};
use spanferry_xtask::net::loopback;
use spanferry_xtask::process::output;
use spanferry_xtask::{tools, workspace};

fn program(language: &str, mode: &str, address: &str) -> Command {
    let mut command = match language {
        "go" => return go(mode, address),
        "python" => Command::new(tools::which("python-legacy").unwrap()),
        other => Command::new(other),
    };
    match language {
        "python" => command.arg(workspace().join("integration-tests/clients/python_exporters.py")),
        "node" => command.arg(tools::which("node-client").unwrap().join("client.mjs")),
        _ => command.current_dir(tools::which("java-client").unwrap()).args(["-cp", ".:*", "Client"]),
    };
    command.args([mode, address]).env("no_proxy", "127.0.0.1").env("NO_PROXY", "127.0.0.1");
    command
}

/// Each client prints the IDs of 20 traces: a server span with its `number`, and in it a failed call with an event.
fn deliver(language: &str, modes: &[(&str, &str)]) {
    let (pipeline, (jaeger, _data)) = (Pipeline::shared(), jaeger::start());
    let (gateway, ports) = legacy::gateway(&pipeline, &[]);
    let _consumer = pipeline.consumer(&jaeger.http_url(), &[]);
    for &(mode, receiver) in modes {
        let address = match receiver {
            "otlp-http" => loopback(gateway.http),
            "otlp-grpc" => loopback(gateway.grpc),
            flag => ports.address(flag),
        };
        let printed = output(&mut program(language, mode, &address)).unwrap();
        let ids = |line: &str| Vec::from_iter(line.split(' ').map(|id| u128::from_str_radix(id, 16).unwrap()));
        let (traces, mut found) = (Vec::from_iter(printed.lines().map(ids)), HashMap::new());
        assert_eq!(traces.len(), 20);
        eventually(&format!("Jaeger has the spans of {mode}"), || {
            jaeger::visit_traces(&jaeger, traces.iter().map(|ids| ids[0]).collect(), |key, span| {
                drop(found.insert(key, span.clone()))
            });
            found.len() == 40
        });
        for (number, ids) in traces.iter().enumerate() {
            let [order, call] = [1, 2].map(|index| &found[&(ids[0], ids[index] as u64)]);
            let outline = |span: &Value| {
                json!([span["process"]["serviceName"], span["operationName"], parent(span), jaeger::has_failed(span)])
            };
            assert_eq!(outline(order), json!(["checkout", "order", null, false]), "{mode}: {order}");
            assert_eq!(outline(call), json!(["checkout", "größe", ids[1] as u64, true]), "{mode}: {call}");
            assert_eq!(tag(order, "number").to_string().trim_matches('"').parse(), Ok(number), "{mode}: {order}");
            assert!(call["logs"].to_string().contains("retry"), "{mode}: {call}");
            // Python's exporter writes no kind in version 1.
            if mode != "zipkin-v1" {
                assert_eq!([order, call].map(|span| tag(span, "span.kind")), ["server", "client"], "{mode}");
            }
        }
    }
}

const OTLP: [(&str, &str); 2] = [("otlp-http", "otlp-http"), ("otlp-grpc", "otlp-grpc")];

#[test]
fn go_jaeger_client_and_sdk() {
    deliver(
        "go",
        &[
            ("jaeger-udp", "jaeger-compact"),
            ("jaeger-http", "jaeger-http"),
            ("jaeger-zipkin", "zipkin-http"),
            OTLP[0],
            OTLP[1],
        ],
    );
}

#[test]
fn node_jaeger_client_and_sdk() {
    deliver("node", &[("jaeger-udp", "jaeger-binary"), ("jaeger-http", "jaeger-http"), OTLP[0]]);
}

#[test]
fn python_jaeger_and_zipkin_exporters() {
    let zipkin = ["zipkin-json", "zipkin-proto", "zipkin-v1"].map(|mode| (mode, "zipkin-http"));
    deliver("python", &[&[("jaeger-grpc", "jaeger-grpc")], &zipkin[..]].concat());
}

#[test]
fn java_sdk() {
    deliver("java", &OTLP);
}

#[test]
fn gos_client_obeys_the_sampling_strategies_as_they_change() {
    let pipeline = Pipeline::local();
    let file = pipeline.write_file("strategies.json", legacy::sample("strategies.json"));
    let (gateway, ports) = legacy::gateway(&pipeline, &["--sampling-strategies", &file]);
    let kept = || -> Vec<u32> {
        let printed = output(&mut go("sample", &ports.url("sampling-http", "/sampling"))).unwrap();
        printed.lines().map(|count| count.parse().unwrap()).collect()
    };
    // The client lets an operation's first trace pass, whatever its probability.
    assert!(matches!(kept()[..], [1000, 0 | 1, 170..330]), "{:?}", kept());

    pipeline.write_file("strategies.json", "{");
    gateway.await_log("keeping the earlier sampling strategies");
    assert_eq!(kept()[0], 1000);
    pipeline.write_file("strategies.json", r#"{"default_strategy": {"type": "probabilistic", "param": 0}}"#);
    eventually("the new strategy holds", || kept() == [0, 0, 0]);
}

#[test]
fn strategies_are_answered_as_jaeger_answers_them() {
    fn as_floats(value: Value) -> Value {
        match value {
            Value::Number(number) => number.as_f64().into(),
            Value::Array(items) => items.into_iter().map(as_floats).collect(),
            Value::Object(fields) => fields.into_iter().map(|(key, value)| (key, as_floats(value))).collect(),
            other => other,
        }
    }
    let (pipeline, (_jaeger, theirs, _data)) = (Pipeline::local(), legacy::jaeger());
    let (_gateway, ours) = legacy::gateway(&pipeline, &["--sampling-strategies", &fixture("formats/strategies.json")]);
    for service in ["checkout", "cart", "payment", "other"] {
        let ask = |ports: &legacy::Ports| {
            client::get(&ports.url("sampling-http", &format!("/?service={service}"))).unwrap().json()
        };
        let mut expected = ask(&theirs);
        expected["operationSampling"].as_object_mut().unwrap().remove("defaultUpperBoundTracesPerSecond");
        assert_eq!(as_floats(ask(&ours)), as_floats(expected), "{service}");
    }
    // RATE_LIMITING, at 5 a second.
    let answer = ours.grpc("SamplingManager/GetSamplingStrategy", &[], b"\x0a\x07payment");
    assert!(answer.body[5..].starts_with(b"\x08\x01\x1a\x02\x08\x05"), "{answer:?}");
}
