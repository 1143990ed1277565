//! The real OpenTelemetry Collector, as either half of a pipeline.

use std::process::Command;

use spanferry_xtask::net::{free_port, is_listening, loopback};
use spanferry_xtask::process::Process;
use spanferry_xtask::{tools, workspace};

use crate::Signal;
use crate::clickhouse::Database;
use crate::pipeline::Pipeline;

/// Which files of `integration-tests/collector` configure it.
#[derive(Clone, Copy, PartialEq)]
pub enum Setup {
    /// The same guarantee as Spanferry's, tuned.
    Safe,
    /// For traces only.
    Defaults,
}

/// A Collector carries one signal here, the pipeline's first.
fn signal(pipeline: &Pipeline) -> Signal {
    pipeline.signals()[0]
}

fn spawn(pipeline: &Pipeline, half: &str, setup: Setup, variables: &[(&str, String)]) -> Process {
    let suffix = match signal(pipeline) {
        Signal::Traces if setup == Setup::Defaults => "-defaults".to_owned(),
        Signal::Traces => String::new(),
        _ if half == "gateway" => "-signals".to_owned(),
        signal => format!("-{signal}"),
    };
    let mut command = Command::new(tools::which("otelcol").unwrap());
    command.arg("--config").arg(workspace().join(format!("integration-tests/collector/{half}{suffix}.yaml")));
    command.env("BROKERS", &pipeline.topic.brokers).env("GROUP", pipeline.group());
    command.env("TOPIC", pipeline.topic_of(signal(pipeline)).name);
    command.env("LOGS_TOPIC", pipeline.topic_of(Signal::Logs).name);
    command.env("METRICS_TOPIC", pipeline.topic_of(Signal::Metrics).name);
    // A variable from outside wins, for trying other tunings.
    let tuning = (setup == Setup::Safe).then(|| ("GOGC", "400".to_owned()));
    command.envs(variables.iter().cloned().chain(tuning).filter(|(name, _)| std::env::var_os(name).is_none()));
    Process::spawn(&mut command, pipeline.path(&format!("collector-{half}.log")).into()).unwrap()
}

/// The process, and the URL at which it takes requests.
pub fn gateway(pipeline: &Pipeline, setup: Setup) -> (Process, String) {
    let port = free_port();
    let mut process = spawn(pipeline, "gateway", setup, &[("OTLP_HTTP", loopback(port))]);
    process.wait_until(|| is_listening(port)).unwrap();
    (process, format!("http://{}/v1/{}", loopback(port), signal(pipeline)))
}

pub fn consumer(pipeline: &Pipeline, setup: Setup, backend: &str) -> Process {
    // Its window is per partition, so it is sized to give the same total on any topic.
    let records = 6000 / pipeline.topic_of(signal(pipeline)).leaders().len();
    let variables = [
        ("BACKEND", backend.to_owned()),
        ("RECORDS_IN_FLIGHT", records.to_string()),
        ("BATCH_SPANS", "2000".into()),
        ("BATCH_LOGS", "2000".into()),
    ];
    spawn(pipeline, "consumer", setup, &variables)
}

/// With the same guarantee, for traces and for tables that exist.
pub fn clickhouse_consumer(pipeline: &Pipeline, database: &Database) -> Process {
    let variables = [
        ("BACKEND", format!("tcp://{}", loopback(database.tcp_port))),
        ("DATABASE", database.name.clone()),
        ("RECORDS_IN_FLIGHT", (12_000 / pipeline.topic.leaders().len()).to_string()),
        ("BATCH_SPANS", "10000".into()),
    ];
    spawn(pipeline, "consumer-clickhouse", Setup::Safe, &variables)
}

/// A Collector with this configuration, which is JSON and so also YAML.
pub fn configured(pipeline: &Pipeline, mut configuration: serde_json::Value) -> Process {
    configuration["service"]["telemetry"] = serde_json::json!({"metrics": {"level": "none"}});
    let mut command = Command::new(tools::which("otelcol").unwrap());
    command.arg("--config").arg(pipeline.write_file("collector.yaml", configuration.to_string()));
    Process::spawn(&mut command, pipeline.path("collector.log").into()).unwrap()
}
