//! What became of a file, in words and as JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;
use spanferry_schema::{PerSignal, Signal};

use crate::output::count;

#[derive(Default)]
pub struct Report {
    pub formats: BTreeSet<&'static str>,
    /// Items that were acknowledged.
    pub sent: PerSignal<u64>,
    /// Items of a signal that the target does not take.
    pub left_out: PerSignal<u64>,
    /// Documents with logs or metrics of which nothing was sent, because they are empty or were left out.
    pub other_signals: u64,
    /// Documents whose encoding had to be repaired.
    pub repaired: u64,
    /// Items that were dropped, by the ID of their rule.
    pub dropped: BTreeMap<String, u64>,
    pub problems: usize,
}

pub fn items_in_words(signal: Signal, items: u64) -> String {
    format!("{} {}", count(items as f64), if items == 1 { signal.item() } else { signal.items() })
}

/// It names the signals that have items, or else spans.
pub fn all_in_words(items: &PerSignal<u64>) -> String {
    let present = items.iter().filter(|(_, items)| **items > 0);
    let parts = Vec::from_iter(present.map(|(signal, items)| items_in_words(signal, *items)));
    match parts.split_last() {
        None => items_in_words(Signal::Traces, 0),
        Some((only, [])) => only.clone(),
        Some((last, others)) => format!("{} and {last}", others.join(", ")),
    }
}

impl Report {
    pub fn describe(&self) -> String {
        let mut notes: Vec<String> = self.formats.iter().map(|name| (*name).to_owned()).collect();
        let counts = [
            (self.left_out[Signal::Traces], "spans left out"),
            (self.other_signals, "documents of logs or metrics left out"),
            (self.repaired, "documents repaired"),
            (self.problems as u64, "errors"),
        ];
        notes.extend(counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}")));
        notes.extend(self.dropped.iter().map(|(rule, count)| format!("dropped by {rule}: {count}")));
        all_in_words(&self.sent) + &if notes.is_empty() { String::new() } else { format!(" ({})", notes.join(", ")) }
    }

    pub fn to_json(&self, name: &str) -> String {
        let by_signal = |items: &PerSignal<u64>| json!({"spans": items[Signal::Traces], "log_records": items[Signal::Logs], "data_points": items[Signal::Metrics]});
        let mut report = by_signal(&self.sent);
        report["file"] = json!(name);
        report["formats"] = json!(self.formats);
        report["errors"] = json!(self.problems);
        report["not_traces"] = json!(self.other_signals);
        report["left_out"] = by_signal(&self.left_out);
        if !self.dropped.is_empty() {
            report["dropped"] = json!(self.dropped);
        }
        report.to_string()
    }
}
