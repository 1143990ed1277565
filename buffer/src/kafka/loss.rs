//! Counting and logging the records that Kafka itself loses.

use std::ops::Range;

use spanferry_support::Meter;

/// A way in which Kafka loses records that it had confirmed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// Retention deleted them before they were read.
    Expired,
    /// A log lost its end.
    Cut,
    /// They cannot be read back.
    Damaged,
    /// Their offsets hold no record, although older ones do.
    Missing,
}

impl Loss {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Expired, Self::Cut, Self::Damaged, Self::Missing];

    /// The name of its counter.
    pub fn metric(self) -> &'static str {
        match self {
            Self::Expired => "spanferry_records_expired_total",
            Self::Cut => "spanferry_records_cut_total",
            Self::Damaged => "spanferry_records_damaged_total",
            Self::Missing => "spanferry_records_missing_total",
        }
    }

    /// What happened, as the rest of a sentence that starts with "records".
    pub fn description(self) -> &'static str {
        match self {
            Self::Expired => "expired before they were delivered; raise the topic's retention",
            Self::Cut => "were cut from the end of a log, and are lost unless they had been read; use three replicas",
            Self::Damaged => "were damaged in Kafka, and are skipped; check the disk of the partition's leader",
            Self::Missing => "are missing from a log, by compaction or damage, unless its writers use transactions",
        }
    }

    /// Adds to its counter.
    pub fn count(self, meter: &Meter, records: u64) {
        meter.counter(self.metric()).increment(records);
    }

    /// Counts and logs the offsets, if there are any.
    pub fn report(self, meter: &Meter, topic: &str, partition: i32, offsets: Range<i64>) {
        if !offsets.is_empty() {
            let records = offsets.end.abs_diff(offsets.start);
            tracing::error!(topic, partition, records, ?offsets, "records {}", self.description());
            self.count(meter, records);
        }
    }
}
