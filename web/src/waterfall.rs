//! What the terminal and the viewer both say about a trace.

use std::time::{Duration, UNIX_EPOCH};

use spanferry_store::{StoredSpan, Trace, TraceSummary};

/// A span in its place.
pub struct Bar<'a> {
    pub span: &'a StoredSpan,
    /// Capped, so that a long chain of calls stays on the screen.
    pub depth: usize,
    /// As shares of the trace's length.
    pub start: f64,
    pub length: f64,
}

pub fn bars(trace: &Trace) -> Vec<Bar<'_>> {
    let period = trace.period();
    let whole = (period.end - period.start).max(1) as f64;
    let bars = trace.tree().into_iter().map(|(depth, span)| {
        let start = (span.span.start_time_unix_nano - period.start) as f64 / whole;
        Bar { span, depth: depth.min(20), start, length: span.duration().as_nanos() as f64 / whole }
    });
    bars.collect()
}

pub fn time(nanos: u64) -> String {
    humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_nanos(nanos)).to_string()
}

pub fn span_duration(span: &StoredSpan) -> String {
    if span.is_finished() { format!("{:.1?}", span.duration()) } else { "unfinished".into() }
}

/// A trace in one row.
pub struct Summary {
    pub start: String,
    pub duration: String,
    /// The service and the name of its root, or of its first span.
    pub root: String,
    /// Its errors, and whether it is unfinished.
    pub remarks: String,
}

pub fn summary(trace: &TraceSummary) -> Summary {
    let errors = trace.total.errors;
    let remarks = [
        (errors > 0).then(|| format!("{errors} error{}", if errors == 1 { "" } else { "s" })),
        (!trace.is_finished).then(|| "unfinished".into()),
        trace.truncated.then(|| "too large to show whole".into()),
    ];
    Summary {
        start: time(trace.period.start),
        duration: format!("{:.1?}", Duration::from_nanos(trace.period.end - trace.period.start)),
        root: format!("{}: {}", trace.service, trace.operation),
        remarks: remarks.into_iter().flatten().collect::<Vec<_>>().join(", "),
    }
}
