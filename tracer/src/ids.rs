//! Ways to make trace and span IDs. For another, implement [`IdGenerator`].

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use opentelemetry::trace::{SpanId, TraceId};
use opentelemetry_sdk::trace::IdGenerator;
pub use opentelemetry_sdk::trace::RandomIdGenerator as RandomIds;

use crate::Error;

/// Traces 1, 2, 3 and spans 1, 2, 3, for tests.
#[derive(Debug, Default)]
pub struct SequentialIds {
    traces: AtomicU64,
    spans: AtomicU64,
}

impl IdGenerator for SequentialIds {
    fn new_trace_id(&self) -> TraceId {
        u128::from(self.traces.fetch_add(1, Ordering::Relaxed) + 1).into()
    }

    fn new_span_id(&self) -> SpanId {
        (self.spans.fetch_add(1, Ordering::Relaxed) + 1).into()
    }
}

/// IDs that sort by time: milliseconds since 2020, then 10 bits of node and 12 of sequence. A trace ID has that as its
/// upper half, and a random lower half.
///
/// Beyond 4,096 IDs in a millisecond, or if the clock goes back, it runs ahead of the clock instead of waiting.
#[derive(Debug)]
pub struct SnowflakeIds {
    node: u64,
    /// Milliseconds and sequence, as one number.
    last: AtomicU64,
}

const EPOCH: Duration = Duration::from_secs(1_577_836_800);
const NODE_BITS: u32 = 10;
const SEQUENCE_BITS: u32 = 12;

impl SnowflakeIds {
    /// `node`, below 1,024, must differ between the processes that take part in a trace.
    pub fn new(node: u16) -> Result<Self, Error> {
        if node >> NODE_BITS != 0 {
            return Err(Error::setting("Snowflake node", "it must be below 1024"));
        }
        Ok(Self { node: node.into(), last: AtomicU64::new(0) })
    }

    fn next_at(&self, now: SystemTime) -> u64 {
        let floor = (now.duration_since(UNIX_EPOCH + EPOCH).unwrap_or_default().as_millis() as u64) << SEQUENCE_BITS;
        self.last.fetch_max(floor.saturating_sub(1), Ordering::Relaxed);
        let next = self.last.fetch_add(1, Ordering::Relaxed) + 1;
        let (millis, sequence) = (next >> SEQUENCE_BITS, next % (1 << SEQUENCE_BITS));
        (millis << NODE_BITS | self.node) << SEQUENCE_BITS | sequence
    }
}

impl IdGenerator for SnowflakeIds {
    fn new_trace_id(&self) -> TraceId {
        let random = u64::from_be_bytes(RandomIds::default().new_span_id().to_bytes());
        (u128::from(self.next_at(SystemTime::now())) << 64 | u128::from(random)).into()
    }

    fn new_span_id(&self) -> SpanId {
        self.next_at(SystemTime::now()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn snowflakes_rise_through_a_burst_and_a_clock_that_goes_back() {
        let (ids, at) = (SnowflakeIds::new(1023).unwrap(), |millis| UNIX_EPOCH + EPOCH + Duration::from_millis(millis));
        assert_eq!(ids.next_at(at(5)), 5 << 22 | 1023 << 12);
        let times = std::iter::repeat_n(at(5), 10_000).chain([at(1), UNIX_EPOCH, at(900)]);
        let made: Vec<u64> = times.map(|time| ids.next_at(time)).collect();
        assert!(made.is_sorted_by(|a, b| a < b) && made.iter().all(|id| id >> 12 & 1023 == 1023));
        assert_eq!(made.last().unwrap() >> 22, 900);
        assert!(SnowflakeIds::new(1024).is_err());
    }
}
