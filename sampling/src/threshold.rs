//! OpenTelemetry's sampling threshold, and writing it into `tracestate`.

use std::fmt;

use spanferry_schema::{Batch, TraceId};

use crate::trace_state::{self, HEX_DIGITS, MAX_ENTRIES, MAX_VALUE_BYTES, OTEL_KEY, OtelEntry};

/// How many values a trace's randomness can have.
pub const RANDOMNESS_RANGE: u64 = 1 << 56;

/// The randomness below which traces were dropped, out of 2^56. Displays as it stands behind `th:`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Threshold(pub(crate) u64);

impl Threshold {
    /// That of a policy that leaves nothing to chance.
    pub(crate) const ALL: Self = Self(0);
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let zeros = (self.0.trailing_zeros() as usize / 4).min(HEX_DIGITS - 1);
        write!(f, "{:0width$x}", self.0 >> (4 * zeros), width = HEX_DIGITS - zeros)
    }
}

/// The same spans, with `ot=th:` set in the `tracestate` of those whose trace has a threshold. A higher threshold
/// stays, and so does a `tracestate` that is invalid or has no room. Nothing else is changed.
pub fn write_thresholds(batch: &Batch, threshold_of: impl Fn(TraceId) -> Option<Threshold>) -> Batch {
    batch.with_trace_states(|trace, state| raise(state, threshold_of(trace)?))
}

fn raise(state: &str, threshold: Threshold) -> Option<String> {
    let entry = OtelEntry::of(state)?;
    if entry.threshold.is_some_and(|present| present > threshold.0) {
        return None;
    }
    // The order is the Collector's: randomness, threshold, the rest.
    let own = format!("th:{threshold}");
    let mut pairs = Vec::from_iter(entry.pairs().filter(|pair| pair.starts_with("rv:")));
    pairs.push(&own);
    pairs.extend(entry.pairs().filter(|pair| !pair.starts_with("rv:") && !pair.starts_with("th:")));
    let value = pairs.join(";");

    let others = || trace_state::entries(state).filter(|(key, _)| *key != OTEL_KEY);
    if value.len() > MAX_VALUE_BYTES || others().count() >= MAX_ENTRIES {
        return None;
    }
    // W3C asks that a changed entry move to the front.
    let mut raised = format!("{OTEL_KEY}={value}");
    for (key, value) in others() {
        raised.extend([",", key, "=", value]);
    }
    Some(raised)
}
