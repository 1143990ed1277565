//! Public files of traces and metrics, which are not part of the repository.

use std::io::Write;
use std::path::PathBuf;

use bytes::{Buf, Bytes};
use serde_json::Value;

/// A file in the folder that `SPANFERRY_CORPUS` names. Without the variable it reports the caller as skipped, or
/// with `CI` set, fails it.
pub fn file(name: &str) -> Option<PathBuf> {
    let Some(folder) = std::env::var_os("SPANFERRY_CORPUS").filter(|folder| !folder.is_empty()) else {
        let is_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty());
        assert!(!is_ci, "{name} is needed; with CI set, SPANFERRY_CORPUS must name the folder of the corpus");
        // Past the test harness, which would hide it.
        let caller = std::thread::current().name().unwrap_or_default().to_owned();
        let _ = writeln!(std::io::stderr(), "SKIPPED: {caller} needs {name}, and SPANFERRY_CORPUS is not set");
        return None;
    };
    Some(PathBuf::from(folder).join(name))
}

/// The requests that were captured from the OpenTelemetry demo, byte for byte.
pub fn capture() -> Option<Vec<Bytes>> {
    frames("capture/astronomy.otlp.zst")
}

/// An hour of a real host's and a real Collector's metrics: 208,352 points in 1,407 requests, in order.
pub fn host_metrics() -> Option<Vec<Bytes>> {
    frames("signals/host-metrics.otlp.zst")
}

fn frames(name: &str) -> Option<Vec<Bytes>> {
    let compressed = std::fs::read(file(name)?).unwrap();
    let mut frames = Bytes::from(zstd::decode_all(&*compressed).unwrap());
    let next = || {
        let length = frames.try_get_u32().ok()?;
        Some(frames.split_to(length as usize))
    };
    Some(std::iter::from_fn(next).collect())
}

/// The name and the spans of each file of Zipkin's version 2. Addresses are spelt the usual way: Jaeger refuses a
/// request with a leading zero in one, and Zipkin drops an IPv6 address with dots.
pub fn zipkin_traces() -> Vec<(String, Vec<Value>)> {
    let read = |path: PathBuf| {
        let respell = |text: String, (odd, usual)| text.replace(odd, usual);
        let spellings = [(".0.04\"", ".0.4\""), (".0.05\"", ".0.5\""), ("7::0.128.128.127", "7::80:807f")];
        let document: Value =
            serde_json::from_str(&spellings.into_iter().fold(std::fs::read_to_string(&path).unwrap(), respell))
                .unwrap();
        (path.display().to_string(), document.as_array().cloned().unwrap_or(vec![document]))
    };
    file("zipkin-v2-json")
        .into_iter()
        .flat_map(|folder| folder.read_dir().unwrap())
        .map(|entry| read(entry.unwrap().path()))
        .collect()
}
