//! Runs the fuzzer in `fuzz`, one target after the other. It needs no nightly Rust: without `unsafe`, no sanitizer is used.

use anyhow::{Result, ensure};
use spanferry_xtask::process::{self, output};
use spanferry_xtask::workspace;

use crate::cargo;

const TARGETS: [&str; 17] = [
    "otlp_proto",
    "otlp_json",
    "jaeger_proto",
    "jaeger_json",
    "jaeger_thrift",
    "zipkin_proto",
    "zipkin_json",
    "zipkin_thrift",
    "span_json",
    "logs_proto",
    "logs_json",
    "metrics_proto",
    "metrics_json",
    "strategies",
    "files",
    "rules",
    "sampling",
];

pub fn run(named: &[&str]) -> Result<()> {
    ensure!(named.iter().all(|name| TARGETS.contains(name)), "the targets are {}", TARGETS.join(", "));
    if output(cargo("fuzz").arg("--version")).is_err() {
        process::run(cargo("install").args(["--locked", "cargo-fuzz@0.13.2"]))?;
    }
    for target in if named.is_empty() { &TARGETS } else { named } {
        let corpus = workspace().join("fuzz/corpus").join(target);
        std::fs::create_dir_all(&corpus)?;
        let mut fuzz = cargo("fuzz");
        fuzz.args(["run", "--sanitizer", "none", "--debug-assertions", "parsers"])
            .arg(&corpus)
            .env("FUZZ_CORPUS", &corpus);
        process::run(fuzz.args(["--", "-max_total_time=600", "-max_len=8192", "-timeout=20", "-print_final_stats=1"]))?;
    }
    Ok(())
}
