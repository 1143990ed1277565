//! The table of `replay --dry-run`.

use std::io::{self, Write};

use bytesize::ByteSize;
use spanferry_consumer::sampling::{Tally, Volume};

use crate::output::{self, count, printable};

pub fn print(out: &mut impl Write, tally: &Tally) -> io::Result<()> {
    let Tally { kept, dropped, late_kept, late_dropped, .. } = *tally;
    let all_traces = kept.traces + dropped.traces;
    let all_bytes = kept.bytes + dropped.bytes + late_kept.bytes + late_dropped.bytes;
    let row = |name: String, traces: u64, bytes: u64| {
        let size = ByteSize(bytes).to_string();
        vec![name, count(traces as f64), share(traces, all_traces), size, share(bytes, all_bytes)]
    };
    let mut rows = vec![["POLICY", "TRACES", "SHARE", "BYTES", "SHARE"].map(String::from).into()];
    for policy in &tally.policies {
        let Volume { traces, bytes, .. } = policy.matched;
        let name = printable(&policy.name) + if policy.is_drop { " (drops)" } else { "" };
        rows.push(row(name, traces, bytes));
    }
    rows.push(Vec::new());
    rows.push(row("kept in all".into(), kept.traces + late_kept.traces, kept.bytes + late_kept.bytes));
    rows.push(row("read".into(), all_traces, all_bytes));
    output::table(out, &rows)?;
    writeln!(out, "\nA trace can match several policies. Bytes are uncompressed OTLP. Nothing was delivered.")?;
    let late = late_kept.spans + late_dropped.spans;
    if late > 0 {
        writeln!(
            out,
            "{} spans came after their trace's decision, and changed it for {} traces; a longer decision_wait would \
             keep those whole.",
            count(late as f64),
            count(late_kept.traces as f64)
        )?;
    }
    Ok(())
}

fn share(part: u64, all: u64) -> String {
    if all == 0 { "-".into() } else { format!("{:.1}%", part as f64 * 100.0 / all as f64) }
}
