//! The keys beside `policies`. Each is honoured or gets a note.

use std::time::Duration;

use super::table::Table;
use crate::{FileError, Policies};

pub const KEYS: [&str; 13] = [
    "policies",
    "decision_wait",
    "decision_wait_after_root_received",
    "sample_on_first_match",
    "maximum_trace_size_bytes",
    "sampling_strategy",
    "num_traces",
    "expected_new_traces_per_sec",
    "block_on_overflow",
    "decision_cache",
    "num_shards",
    "tail_storage",
    "drop_pending_traces_on_shutdown",
];
const CACHE_KEYS: [&str; 2] = ["sampled_cache_size", "non_sampled_cache_size"];

const NOT_NEEDED: [(&str, &str); 7] = [
    ("num_traces", "spans wait in the buffer, and no trace is evicted"),
    ("expected_new_traces_per_sec", "memory is taken as traces arrive"),
    ("block_on_overflow", "reading always slows down before a trace would be lost"),
    ("decision_cache", "decisions are remembered for late spans without it"),
    ("num_shards", "each partition is sampled by itself"),
    ("tail_storage", "spans wait in the buffer"),
    ("drop_pending_traces_on_shutdown", "undecided traces stay in the buffer, and are decided after a restart"),
];

const DEFAULT_WAIT: Duration = Duration::from_secs(30);
/// What the Collector makes of a wait of zero.
const WAIT_FOR_ZERO: Duration = Duration::from_secs(1);

pub fn read(block: &Table, out: &mut Policies) -> Result<(), FileError> {
    block.only(&KEYS)?;
    out.wait = if block.has("decision_wait") { block.duration("decision_wait")? } else { DEFAULT_WAIT };
    if out.wait.is_zero() {
        out.wait = WAIT_FOR_ZERO;
        out.notes.push("decision_wait is 0, which means 1s, as in the Collector".to_owned());
    }
    out.wait_after_root = Some(block.duration("decision_wait_after_root_received")?).filter(|wait| !wait.is_zero());
    out.stops_at_first_match = block.boolean("sample_on_first_match")?;
    out.max_trace_bytes = Some(block.count("maximum_trace_size_bytes")?).filter(|bytes| *bytes > 0);
    match &*block.text("sampling_strategy")? {
        "" | "trace-complete" => {}
        "span-ingest" => out
            .notes
            .push("sampling_strategy span-ingest has no effect: whole traces are decided after the wait".into()),
        _ => return Err(block.wrong("sampling_strategy", "trace-complete or span-ingest")),
    }
    check_unneeded(block)?;
    let present = NOT_NEEDED.iter().filter(|(key, _)| block.has(key));
    out.notes.extend(present.map(|(key, why)| format!("{key} is not needed: {why}")));
    Ok(())
}

/// A wrong value here is often a sign of wrong indentation, which would hide a setting that matters.
fn check_unneeded(block: &Table) -> Result<(), FileError> {
    for key in ["num_traces", "expected_new_traces_per_sec", "num_shards"] {
        block.count(key)?;
    }
    for key in ["block_on_overflow", "drop_pending_traces_on_shutdown"] {
        block.boolean(key)?;
    }
    block.text("tail_storage")?;
    let cache = block.table("decision_cache")?;
    cache.only(&CACHE_KEYS)?;
    CACHE_KEYS.iter().try_for_each(|key| cache.integer(key).map(drop))
}
