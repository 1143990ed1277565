//! The tracer's own figures, and their way to the `metrics` recorder.

use std::sync::atomic::{AtomicU64, Ordering};

use metrics::{counter, describe_counter, describe_gauge, gauge};
use parking_lot::Mutex;

pub const BAD_CONTEXTS: &str = "spanferry_tracer_bad_contexts_total";
pub const SAMPLER_UPDATES: &str = "spanferry_tracer_sampler_updates_total";
const QUEUE_LENGTH: &str = "spanferry_tracer_queue_length";
type Count = (&'static str, fn(&Stats) -> u64, &'static str);
const COUNTS: [Count; 6] = [
    ("spanferry_tracer_traces_started_total", |stats| stats.traces_started, "Traces that began here."),
    ("spanferry_tracer_traces_joined_total", |stats| stats.traces_joined, "Spans whose parent is remote."),
    ("spanferry_tracer_spans_sampled_total", |stats| stats.spans_sampled, "Sampled spans that ended."),
    ("spanferry_tracer_spans_stored_total", |stats| stats.spans_stored, "Spans that the storer confirmed."),
    ("spanferry_tracer_spans_failed_total", |stats| stats.spans_failed, "Spans that the storer refused for good."),
    ("spanferry_tracer_spans_dropped_total", |stats| stats.spans_dropped, "Spans lost to a full queue or at exit."),
];

/// What one tracer has done. `spans_sampled` is always the sum of the four fields after it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Traces that began here, sampled or not.
    pub traces_started: u64,
    /// Spans whose parent is in another process, sampled or not.
    pub traces_joined: u64,
    /// Sampled spans that ended.
    pub spans_sampled: u64,
    /// Those that the storer confirmed.
    pub spans_stored: u64,
    /// Those that it refused for good.
    pub spans_failed: u64,
    /// Those that found the queue full, or were still in it when the time for shutting down ran out.
    pub spans_dropped: u64,
    /// Those that wait, or are being stored.
    pub queue_length: u64,
    /// Malformed contexts that arrived.
    pub bad_contexts: u64,
}

/// Counted by the sampler, which alone sees the traces that it drops.
#[derive(Debug, Default)]
pub struct TraceCounts {
    pub started: AtomicU64,
    pub joined: AtomicU64,
}

impl TraceCounts {
    pub fn add_to(&self, stats: Stats) -> Stats {
        let [traces_started, traces_joined] = [&self.started, &self.joined].map(|count| count.load(Ordering::Relaxed));
        Stats { traces_started, traces_joined, ..stats }
    }
}

/// Reports from the worker's thread, so that a span costs no look-up in the recorder.
#[derive(Default)]
pub struct Publisher {
    published: Option<Stats>,
}

impl Publisher {
    pub fn publish(&mut self, now: Stats) {
        /// Of all tracers in the process.
        static QUEUED: Mutex<u64> = Mutex::new(0);
        let before = self.published.replace(now).unwrap_or_else(|| {
            describe();
            Stats::default()
        });
        for (name, read, _) in COUNTS {
            counter!(name).increment(read(&now) - read(&before));
        }
        counter!(BAD_CONTEXTS).increment(0);
        let mut queued = QUEUED.lock();
        *queued = *queued + now.queue_length - before.queue_length;
        gauge!(QUEUE_LENGTH).set(*queued as f64);
    }
}

fn describe() {
    COUNTS.into_iter().for_each(|(name, _, help)| describe_counter!(name, help));
    describe_gauge!(QUEUE_LENGTH, "Spans that wait, or are being stored.");
    describe_counter!(BAD_CONTEXTS, "Malformed contexts that arrived.");
    describe_counter!(SAMPLER_UPDATES, "Polls of the sampling endpoint.");
}
