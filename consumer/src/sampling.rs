//! Tail sampling: deciding which traces to deliver once they have had time to arrive whole.
//!
//! Each record is read twice. The first reading keeps only a small summary of each trace. Once a trace is decided, the
//! second reading fetches its records again if it is kept.

use std::sync::Arc;
use std::time::Duration;

use spanferry_buffer::Meter;
pub use spanferry_sampling::{FileError, Policies};

/// How a consumer of traces samples them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TailSampling {
    /// What is kept, and how long a trace is waited for.
    pub policies: Arc<Policies>,
    /// For how long after that wait a late span follows its trace's decision.
    pub late: Duration,
    /// The memory for summaries and verdicts. With more open traces than fit, records are read more often.
    pub memory_bytes: usize,
}

impl TailSampling {
    /// Settings with the defaults.
    pub fn new(policies: Policies) -> Self {
        Self { policies: Arc::new(policies), late: Duration::from_secs(60), memory_bytes: 256 << 20 }
    }
}

/// An amount of traffic.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Volume {
    /// Traces.
    pub traces: u64,
    /// Their spans.
    pub spans: u64,
    /// Their size as uncompressed OTLP.
    pub bytes: u64,
}

impl Volume {
    pub(crate) fn add(&mut self, other: Self) {
        self.traces += other.traces;
        self.spans += other.spans;
        self.bytes += other.bytes;
    }
}

/// What one policy has done.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PolicyTally {
    /// Its name in the file.
    pub name: String,
    /// Whether it drops what it matches.
    pub is_drop: bool,
    /// The traces that it matched, whatever the other policies said.
    pub matched: Volume,
    /// Those that it was the first to keep, or that it dropped.
    pub decided: Volume,
}

/// What tail sampling has done so far.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// In the order of the file.
    pub policies: Vec<PolicyTally>,
    /// What was kept at the end of its wait.
    pub kept: Volume,
    /// What was dropped then.
    pub dropped: Volume,
    /// Late spans that were kept. The traces are those that they turned from dropped to kept.
    pub late_kept: Volume,
    /// Late spans that were dropped.
    pub late_dropped: Volume,
    /// Records that were kept, and that the log no longer held at their second reading.
    pub records_given_up: u64,
    /// How often a partition had more open traces than fit in memory.
    pub overflows: u64,
    /// The traces that are being waited for.
    pub open_traces: u64,
    /// The memory in use.
    pub memory_bytes: u64,
}

impl Tally {
    pub(crate) fn publish(&self, meter: &Meter) {
        let traces = |decision, policy: &str, count| {
            let meter = meter.with("decision", decision).with("policy", policy);
            meter.counter("spanferry_sampling_traces_total").absolute(count);
        };
        for PolicyTally { name, is_drop, decided, .. } in &self.policies {
            traces(if *is_drop { "dropped" } else { "kept" }, name, decided.traces);
        }
        let vetoed: u64 = self.policies.iter().filter(|it| it.is_drop).map(|it| it.decided.traces).sum();
        traces("dropped", "", self.dropped.traces.saturating_sub(vetoed));
        traces("kept_late", "", self.late_kept.traces);
        for (decision, volume) in [
            ("kept", self.kept),
            ("dropped", self.dropped),
            ("kept_late", self.late_kept),
            ("dropped_late", self.late_dropped),
        ] {
            meter.with("decision", decision).counter("spanferry_sampling_spans_total").absolute(volume.spans);
        }
        meter.counter("spanferry_sampling_overflows_total").absolute(self.overflows);
        meter.gauge("spanferry_sampling_open_traces").set(self.open_traces as f64);
        meter.gauge("spanferry_sampling_memory_bytes").set(self.memory_bytes as f64);
    }
}
