//! Jaeger's and Zipkin's ports, on a gateway or on Jaeger itself.

use std::io::Write;
use std::net::UdpSocket;
use std::process::{Command, Stdio};

use serde_json::json;
use spanferry_xtask::jaeger::Jaeger;
use spanferry_xtask::net::{free_port, is_listening, loopback};
use spanferry_xtask::process::Scratch;
use spanferry_xtask::tools;

use crate::pipeline::{Node, Pipeline};
use crate::{client, eventually, fixture, jaeger};

const FLAGS: [&str; 7] =
    ["jaeger-http", "jaeger-grpc", "jaeger-compact", "jaeger-binary", "zipkin-http", "zipkin-udp", "sampling-http"];

pub struct Ports([u16; 7]);

impl Ports {
    fn free() -> Self {
        Self(FLAGS.map(|_| free_port()))
    }

    /// The address of the receiver that `--flag` sets.
    pub fn address(&self, flag: &str) -> String {
        loopback(self.0[FLAGS.iter().position(|other| *other == flag).unwrap()])
    }

    pub fn url(&self, flag: &str, path: &str) -> String {
        format!("http://{}{path}", self.address(flag))
    }

    pub fn datagram(&self, flag: &str, bytes: &[u8]) {
        UdpSocket::bind("127.0.0.1:0").unwrap().send_to(bytes, self.address(flag)).unwrap();
    }

    pub fn grpc(&self, method: &str, headers: &[(&str, &str)], message: &[u8]) -> client::Response {
        client::grpc_call(
            client::builder(),
            &self.url("jaeger-grpc", &format!("/jaeger.api_v2.{method}")),
            headers,
            message,
        )
        .unwrap()
    }
}

/// `produce`, or `run` for a local pipeline, with every receiver. It may not have reached Kafka yet.
pub fn gateway(pipeline: &Pipeline, arguments: &[&str]) -> (Node, Ports) {
    let (ports, mut command) =
        (Ports::free(), pipeline.command(&[if pipeline.is_local() { "run" } else { "produce" }]));
    command.args(FLAGS.map(|flag| format!("--{flag}={}", ports.address(flag)))).args(arguments);
    (pipeline.launch(command), ports)
}

/// Jaeger with its own receivers, which has none for Zipkin over UDP, and with the strategies in `strategies`.
pub fn jaeger_with(strategies: &str) -> (Jaeger, Ports, Scratch) {
    let (ports, (mut jaeger, scratch)) = (Ports::free(), jaeger::start());
    let at = |flag| json!({"endpoint": ports.address(flag)});
    let protocols = json!({
        "thrift_http": at("jaeger-http"), "grpc": at("jaeger-grpc"),
        "thrift_compact": at("jaeger-compact"), "thrift_binary": at("jaeger-binary"),
    });
    let configuration = json!({
        "extensions": {"remote_sampling": {"file": {"path": strategies, "reload_interval": "200ms"}, "http": at("sampling-http")}},
        "receivers": {"jaeger": {"protocols": protocols}, "zipkin": at("zipkin-http")},
        "service": {
            "extensions": ["jaeger_storage", "jaeger_query", "remote_sampling"],
            "pipelines": {"traces": {"receivers": ["otlp", "jaeger", "zipkin"]}},
        },
    });
    let file = scratch.path().join("receivers.yaml");
    std::fs::write(&file, configuration.to_string()).unwrap();
    jaeger.arguments = vec!["--config".into(), file.display().to_string()];
    jaeger.restart().unwrap();
    eventually("Jaeger listens", || [0, 1, 4, 6].into_iter().all(|index| is_listening(ports.0[index])));
    (jaeger, ports, scratch)
}

pub fn jaeger() -> (Jaeger, Ports, Scratch) {
    jaeger_with(&fixture("formats/strategies.json"))
}

/// A file of `fixtures/formats`.
pub fn sample(name: &str) -> Vec<u8> {
    std::fs::read(fixture(&format!("formats/{name}"))).unwrap()
}

/// What `command` prints when it is given `input`.
pub fn filter(command: &mut Command, input: &[u8]) -> Vec<u8> {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// The program around Go's tracing libraries.
pub fn go(mode: &str, argument: &str) -> Command {
    let mut command = Command::new(tools::which("go-client").unwrap());
    command.args([mode, argument]).env_clear();
    command
}
