//! Builds the README's Rust snippet as a new crate outside the workspace, and runs it against real Kafka.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use prost::Message;
use spanferry_integration_tests::pipeline::start_kafka;
use spanferry_integration_tests::topic::Topic;
use spanferry_integration_tests::{Request, audit};
use spanferry_xtask::kafka::Options;
use spanferry_xtask::process::run as run_command;
use spanferry_xtask::{tools, workspace};

pub fn run() -> Result<()> {
    let readme = fs::read_to_string(workspace().join("README.md"))?;
    let block = |language: &str| {
        let block = readme.split(&format!("```{language}\n")).nth(1).and_then(|rest| rest.split("```").next());
        block.with_context(|| format!("the README has no {language} block"))
    };
    let (kafka, scratch) = start_kafka(Options::brokers(1));
    let folder = scratch.path().join("checkout");
    let cargo = |arguments: &[&str]| {
        let mut cargo = Command::new("cargo");
        cargo.env("CARGO_TARGET_DIR", tools::cache()?.join("snippet-target")).args(arguments);
        run_command(cargo.current_dir(if folder.exists() { &folder } else { scratch.path() }))
    };
    cargo(&["new", "checkout"])?;
    let dependencies = block("toml")?.replace("/path/to/spanferry", &workspace().display().to_string());
    let manifest = fs::read_to_string(folder.join("Cargo.toml"))?.replace("[dependencies]\n", &dependencies);
    fs::write(folder.join("Cargo.toml"), manifest)?;
    fs::write(folder.join("src/main.rs"), block("rust")?.replace("127.0.0.1:9092", &kafka.bootstrap()))?;
    cargo(&["run"])?;

    let records = Topic { name: "otlp_spans".into(), ..Topic::unique(&kafka.bootstrap()) }.records();
    let decode = |record| Request::decode(rdkafka::Message::payload(record).unwrap_or_default());
    let requests: Vec<Request> = records.iter().map(decode).collect::<Result<_, _>>()?;
    let found = Vec::from_iter(requests.iter().flat_map(audit::spans).map(|span| (&*span.name, span.events.len())));
    ensure!(found == [("order", 1)], "Kafka holds {found:?}");
    println!("The snippet was built against the last commit, and its span is in Kafka.");
    Ok(())
}
