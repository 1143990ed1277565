use std::time::SystemTime;

use spanferry_buffer::kafka::TopicConfig;

use super::trend::Trend;
use super::{Backlog, PartitionLag, SamplingLag};

/// The backlog of a disk log, shown as one partition whose records are its entries. Nothing in it expires.
#[derive(Default)]
pub struct DiskLag {
    trend: Trend,
}

impl DiskLag {
    /// `released` counts from any fixed moment. If it is unknown, pass 0, and there is no rate of writing.
    pub fn measure(&mut self, released: u64, waiting: u64, oldest: Option<SystemTime>) -> Backlog {
        self.measure_sampled(released, waiting, oldest, None)
    }

    pub(crate) fn measure_sampled(
        &mut self,
        released: u64,
        waiting: u64,
        oldest: Option<SystemTime>,
        sampling: Option<SamplingLag>,
    ) -> Backlog {
        let now = SystemTime::now();
        let end = (released + waiting) as i64;
        let mut lag = PartitionLag { committed: Some(released as i64), end, sampling, ..Default::default() };
        self.trend.record(&lag, now);
        self.trend.peeked(lag.head(), oldest.unwrap_or(now), now);
        self.trend.forecast(&mut lag, &TopicConfig::default(), None, now);
        Backlog::new(vec![lag], self.trend.drain_rate())
    }
}
