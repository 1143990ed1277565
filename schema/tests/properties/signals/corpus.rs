//! Real files, from the folder that `SPANFERRY_CORPUS` names.

use std::io::Write;
use std::path::PathBuf;

use bytes::{Buf, Bytes};
use spanferry_schema::formats::detect_signal;
use spanferry_schema::{Batch, Merger, Signal, json};

use super::items::*;

fn read(name: &str) -> Option<Vec<u8>> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    let Some(folder) = variable("SPANFERRY_CORPUS") else {
        assert!(variable("CI").is_none(), "with CI set, SPANFERRY_CORPUS must name the folder of the corpus");
        // Past the test harness, which would hide it.
        let _ = writeln!(std::io::stderr(), "SKIPPED: a test needs {name}, and SPANFERRY_CORPUS is not set");
        return None;
    };
    Some(std::fs::read(PathBuf::from(folder).join("signals").join(name)).unwrap())
}

/// Returns the number of its items.
fn assert_survives(signal: Signal, message: Bytes) -> usize {
    let batch = flawless(detect_signal(None, message).unwrap().1);
    assert_eq!(batch.signal(), signal);
    let expected = sorted(items_of(&batch));
    let mut merger = Merger::new(signal);
    for record in cut(&batch, 4000) {
        assert!(record.value.len() <= 4000);
        merger.push(&record.value).unwrap();
    }
    let written = json::from_batch(&merger.finish()).to_string();
    let read_back = flawless(Batch::parse_json_as(signal, written.as_bytes()).unwrap());
    assert!(sorted(items_of(&read_back)) == expected);
    expected.len()
}

#[test]
fn real_host_metrics_survive_cutting_merging_and_json() {
    let Some(compressed) = read("host-metrics.otlp.zst") else { return };
    let mut frames = Bytes::from(zstd::decode_all(&*compressed).unwrap());
    let mut points = 0;
    while let Ok(length) = frames.try_get_u32() {
        points += assert_survives(Signal::Metrics, frames.split_to(length as usize));
    }
    assert_eq!(points, 208_352);
}

#[test]
fn the_examples_of_the_specification_survive_too() {
    for (name, signal, count) in [
        ("spec-logs.json", Signal::Logs, 1),
        ("spec-events.json", Signal::Logs, 1),
        ("spec-metrics.json", Signal::Metrics, 4),
    ] {
        let Some(example) = read(name) else { return };
        assert_eq!(assert_survives(signal, example.into()), count, "{name}");
    }
}
