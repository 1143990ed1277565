//! The tests that are too slow for every change.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail};
use spanferry_xtask::kafka::OLDER_VERSIONS;
use spanferry_xtask::process::run as run_command;
use spanferry_xtask::tools;

use crate::{cargo, chaos, prepare};

/// The feature that adds the slow tests. Each has `soak` in its name.
pub const SLOW: &str = "spanferry-integration-tests/soak";
const KERBEROS: &str = "spanferry/kerberos,spanferry-integration-tests/kerberos";
const PARTS: [&str; 6] = ["simulation", "slow", "versions", "databases", "kerberos", "chaos"];
/// The tests of Jaeger on Cassandra and OpenSearch.
const ON_DATABASES: &str = "jaeger_storage::";
/// The main job, a rebalance, and what rests on details of the brokers' answers.
const ON_OLDER_VERSIONS: [&str; 5] = [
    "jaeger::spans_wait_in_kafka_while_jaeger_is_down",
    "consumer::every_span_arrives_exactly_once_when_nothing_fails",
    "rebalance::commits_neither_go_back_nor_skip_with_the_classic_protocol",
    "broker_disks::after_a_power_cut",
    "broker_disks::a_batch_that_fails_its_checksum",
];

pub fn run(parts: &[&str]) -> Result<()> {
    prepare(&["kafka"])?;
    for part in if parts.is_empty() { &PARTS } else { parts } {
        match *part {
            "simulation" => simulation()?,
            "slow" => run_command(&mut tests(SLOW, &["soak", "--skip", ON_DATABASES]))?,
            "versions" => older_versions()?,
            "databases" => databases()?,
            "kerberos" => kerberos()?,
            "chaos" => {
                chaos(&["chaos", "--seed", "4", "--faults", "300", "--brokers", "1"])?;
                chaos(&["chaos", "--seed", "5", "--faults", "100", "--brokers", "3", "--catch-up", "live-first"])?;
                chaos(&["chaos", "--seed", "6", "--faults", "100", "--brokers", "1", "--tail-sampling"])?;
            }
            _ => bail!("unknown part `{part}`; choose from {}", PARTS.join(", ")),
        }
    }
    Ok(())
}

fn tests(features: &str, filters: &[&str]) -> std::process::Command {
    let mut tests = cargo("test");
    // The tests of the command line come along, since they are what has Cargo build the binary.
    tests.args(["--workspace", "--test", "e2e", "--test", "configuration", "--features", features, "--"]).args(filters);
    tests
}

/// From a seed that is new each time.
fn simulation() -> Result<()> {
    let seed = SystemTime::now().duration_since(UNIX_EPOCH)?.as_micros();
    eprintln!("a million faults, from seed {seed}");
    let mut tests = cargo("test");
    tests.args(["--workspace", "--lib", "--config", "profile.dev.package.spanferry-consumer.opt-level=2"]);
    tests.args(["--", "engine::simulation::the_guarantee_holds"]);
    run_command(tests.env("SPANFERRY_SEED", seed.to_string()).env("SPANFERRY_FAULTS", "1000000"))
}

fn older_versions() -> Result<()> {
    tools::which("jaeger")?;
    for version in OLDER_VERSIONS {
        tools::which(&format!("kafka-{version}"))?;
        eprintln!("on Kafka {version}");
        run_command(tests(SLOW, &ON_OLDER_VERSIONS).env("SPANFERRY_KAFKA_VERSION", version))?;
    }
    Ok(())
}

/// One test at a time, since each has a database of its own. They print what they count.
fn databases() -> Result<()> {
    prepare(&["jaeger", "cassandra", "opensearch"])?;
    run_command(&mut tests(SLOW, &[ON_DATABASES, "--test-threads=1", "--nocapture"]))
}

/// Builds librdkafka a second time, with Cyrus SASL.
fn kerberos() -> Result<()> {
    tools::need_library("libsasl2", "libsasl2-dev")?;
    ["krb5-kdc", "krb5-admin-server", "krb5-user", "libsasl2-modules-gssapi-mit"]
        .into_iter()
        .try_for_each(tools::need_package)?;
    run_command(&mut tests(KERBEROS, &["kerberos::"]))
}
