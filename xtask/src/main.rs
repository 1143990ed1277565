//! `cargo xtask`. It has few dependencies, so that it can say what is missing before the real build starts.

mod fuzz;
mod soak;
mod stack;

use std::process::{Command, ExitCode};

use anyhow::{Result, bail, ensure};
use spanferry_xtask::process::{output, run};
use spanferry_xtask::{tools, workspace};

const USAGE: &str = "\
usage: cargo xtask COMMAND

  drill            send traces through Kafka into Jaeger, kill Jaeger, and account for every span
  test [FILTER]    run the tests, on real servers
  soak [PART]...   run the tests that are too slow for that: simulation, slow, versions, databases, kerberos and chaos
  lint             check formatting and run the linters
  chaos [--help]   inject faults at random under load, and account for every span
  fuzz [TARGET]... fuzz each parser, or those named, for ten minutes
  bench [--help]   measure Spanferry beside the OpenTelemetry Collector
  snippet          build and run the README's Rust snippet as a new crate
  stack up|down    leave Kafka, Jaeger, Prometheus and NATS running, or stop them
  which NAME       print the path of a fetched program, such as jaeger or otelcol";

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match dispatch(&arguments.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn dispatch(arguments: &[&str]) -> Result<()> {
    match arguments {
        ["drill", ..] => lab("dev", &["kafka", "jaeger"], arguments),
        ["chaos", ..] => chaos(arguments),
        ["soak", parts @ ..] => soak::run(parts),
        ["snippet", ..] => lab("dev", &["kafka"], arguments),
        ["bench", ..] => lab("release", &["kafka", "jaeger", "otelcol", "clickhouse"], arguments),
        ["test", filter @ ..] => test(filter),
        ["fuzz", targets @ ..] => fuzz::run(targets),
        ["lint"] => lint(),
        ["stack", "up"] => stack::up(),
        ["stack", "down"] => stack::down(),
        ["which", name] => tools::which(name).map(|path| println!("{}", path.display())),
        [] | ["help" | "--help" | "-h"] => {
            println!("{USAGE}");
            Ok(())
        }
        _ => bail!("unknown command\n\n{USAGE}"),
    }
}

fn prepare(programs: &[&str]) -> Result<()> {
    tools::need_build_tools()?;
    programs.iter().try_for_each(|name| tools::which(name).map(drop))
}

/// Builds `spanferry` and runs the program that drives it.
fn lab(profile: &str, programs: &[&str], arguments: &[&str]) -> Result<()> {
    prepare(programs)?;
    let packages = ["--package", "spanferry", "--package", "spanferry-integration-tests"];
    run(cargo("build").args(["--profile", profile]).args(packages))?;
    let target =
        std::env::current_exe()?.ancestors().nth(2).map(Into::into).unwrap_or_else(|| workspace().join("target"));
    run(Command::new(target.join(if profile == "dev" { "debug" } else { profile }).join("spanferry-lab"))
        .args(arguments))
}

fn chaos(arguments: &[&str]) -> Result<()> {
    for (program, package) in [("unshare", "util-linux"), ("ip", "iproute2"), ("nft", "nftables")] {
        tools::need(program, package)?;
    }
    lab("dev", &["kafka"], arguments)
}

fn test(filter: &[&str]) -> Result<()> {
    prepare(&tools::NAMES)?;
    for (program, package) in [
        ("openssl", "openssl"),
        ("strace", "strace"),
        ("unshare", "util-linux"),
        ("chromium", "chromium"),
        ("systemd-analyze", "systemd"),
    ] {
        tools::need(program, package)?;
    }
    // More threads than cores, because the tests mostly wait.
    let threads = std::env::var("RUST_TEST_THREADS").unwrap_or_else(|_| "4".into());
    let mut all = cargo("test");
    all.args(["--workspace", "--no-fail-fast", "--"]).env("RUST_TEST_THREADS", threads);
    if !filter.is_empty() {
        return run(all.args(filter));
    }
    // Jaeger syncs every span of the capture, which beside other tests' brokers can outlast a test's patience.
    let alone = "jaeger::the_whole_capture_reaches_jaeger_across_an_outage";
    let others = run(all.args(["--skip", alone]));
    run(cargo("test").args(["--workspace", "--test", "e2e", "--", alone])).and(others)
}

fn lint() -> Result<()> {
    prepare(&[])?;
    run(cargo("fmt").args(["--all", "--check"]))?;
    run(cargo("clippy").args(["--workspace", "--all-targets", "--features", soak::SLOW, "--", "-D", "warnings"]))?;
    // The tracer's features are each optional, which a build of the workspace hides.
    for features in ["", "kafka", "axum,nats", "reqwest,remote-sampler", "tonic,disk,otlp,rules"] {
        let alone = ["--package", "spanferry-tracer", "--no-default-features", "--features", features];
        run(cargo("clippy").args(alone).args(["--", "-D", "warnings"]))?;
    }
    check_tracer_without_kafka()?;
    run(cargo("fmt").args(["--manifest-path", "fuzz/Cargo.toml", "--check"]))?;
    run(cargo("clippy").args(["--manifest-path", "fuzz/Cargo.toml", "--", "-D", "warnings"]))?;
    for arguments in [&["check", "--no-cache"][..], &["format", "--no-cache", "--check"]] {
        let mut ruff = Command::new(tools::which("python")?);
        run(ruff.args(["-m", "ruff"]).args(arguments).current_dir(workspace()).args(["integration-tests", "xtask"]))?;
    }
    let node = tools::which("node-client")?;
    run(Command::new(node.join("node_modules/.bin/eslint")).current_dir(node))?;
    for module in [
        "xtask/servers/otelcol",
        "xtask/servers/compose-check",
        "xtask/servers/msk-signer",
        "integration-tests/clients/go",
    ] {
        let folder = workspace().join(module);
        let unformatted = output(Command::new("gofmt").arg("-l").arg(&folder))?;
        ensure!(unformatted.is_empty(), "run gofmt on {unformatted}");
        run(Command::new("go").current_dir(folder).arg("vet"))?;
    }
    Ok(())
}

fn check_tracer_without_kafka() -> Result<()> {
    let alone = ["--package", "spanferry-tracer", "--no-default-features", "--features", "otlp,disk,rules"];
    let tree = output(cargo("tree").args(alone).args(["--edges", "no-dev", "--prefix", "none"]))?;
    let native = tree.lines().find(|line| line.starts_with("rdkafka-sys ") || line.starts_with("openssl-sys "));
    ensure!(
        native.is_none(),
        "the tracer's otlp, disk and rules features must not need {}",
        native.unwrap_or_default()
    );
    Ok(())
}

fn cargo(subcommand: &str) -> Command {
    let mut cargo = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // Set for this program by `cargo run`. Build scripts that watch them would otherwise run again.
    for (name, _) in std::env::vars_os() {
        if name.to_str().is_some_and(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
            cargo.env_remove(name);
        }
    }
    cargo.current_dir(workspace()).arg(subcommand);
    cargo
}
