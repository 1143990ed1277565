//! Counting the records that retention deleted before they were read.

use std::ops::Range;
use std::time::Instant;

use metrics::counter;

use crate::Settings;
use crate::lag::Sample;

pub const EXPIRED: &str = "spanferry_records_expired_total";
/// Reached only if the brokers serve records but no offsets for a long time.
const MAX_GAPS: usize = 100_000;

pub fn report(settings: &Settings, partition: i32, offsets: Range<i64>) {
    if !offsets.is_empty() {
        let records = offsets.end - offsets.start;
        tracing::error!(
            partition,
            records,
            ?offsets,
            "records expired before they were delivered; raise the topic's retention"
        );
        counter!(EXPIRED, settings.delivery.labels(&[])).increment(records as u64);
    }
}

/// Missing offsets whose cause is not yet known: transactions and compaction leave gaps too.
#[derive(Default)]
pub struct Gaps(Vec<(i32, Range<i64>, Instant)>);

impl Gaps {
    pub fn note(&mut self, partition: i32, offsets: Range<i64>) {
        if self.0.len() < MAX_GAPS {
            self.0.push((partition, offsets, Instant::now()));
        }
    }

    /// A gap is retention's work as far as it lies below the oldest offset that a later sample shows.
    pub fn resolve(&mut self, settings: &Settings, sample: &Sample) {
        for (partition, offsets, _) in self.0.extract_if(.., |(.., noted)| *noted < sample.started) {
            if let Some(lag) = sample.partitions.iter().find(|lag| lag.partition == partition) {
                report(settings, partition, offsets.start..offsets.end.min(lag.oldest));
            }
        }
    }
}
