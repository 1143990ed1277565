//! Counting the records that Kafka lost before this consumer could read them.

use std::ops::Range;
use std::time::Instant;

use spanferry_buffer::Meter;
use spanferry_buffer::kafka::{Loss, MARKER_GAP};
use spanferry_schema::LogThrottle;

use crate::Settings;
use crate::lag::{PartitionLag, Sample};

/// Reached only if the brokers serve records but no offsets for a long time.
const MAX_GAPS: usize = 100_000;

fn meter(settings: &Settings, loss: Loss) -> Meter {
    let meter = settings.delivery.meter();
    // A writer in the same process may count the same cut.
    if loss == Loss::Cut { meter.with("seen_by", "reader") } else { meter }
}

pub fn start_counting(settings: &Settings) {
    Loss::ALL.iter().for_each(|&loss| count(settings, loss, 0));
}

pub fn count(settings: &Settings, loss: Loss, records: u64) {
    loss.count(&meter(settings, loss), records);
}

pub fn report(settings: &Settings, loss: Loss, partition: i32, offsets: Range<i64>) {
    loss.report(&meter(settings, loss), &settings.topic, partition, offsets);
}

/// What was not yet committed went with the old log.
pub fn report_replaced(settings: &Settings, last: &PartitionLag) {
    report(settings, Loss::Cut, last.partition, last.head()..last.end);
}

/// Missing offsets whose cause is not yet known.
#[derive(Default)]
pub struct Gaps {
    noted: Vec<(i32, Range<i64>, Instant)>,
    warnings: LogThrottle,
}

impl Gaps {
    pub fn note(&mut self, partition: i32, offsets: Range<i64>) {
        if self.noted.len() < MAX_GAPS {
            self.noted.push((partition, offsets, Instant::now()));
        }
    }

    /// A gap is retention's work as far as it lies below the oldest offset that a later sample shows.
    pub fn resolve(&mut self, settings: &Settings, sample: &Sample, owned: &[i32]) {
        let oldest =
            |partition: i32| sample.partitions.iter().find(|lag| lag.partition == partition).map(|lag| lag.oldest);
        let can_tell = |partition, noted| noted < sample.started && oldest(partition).is_some();
        let resolved = self.noted.extract_if(.., |(id, _, noted)| can_tell(*id, *noted) || !owned.contains(id));
        for (partition, offsets, _) in resolved {
            let expired_end = oldest(partition).unwrap_or(0).clamp(offsets.start, offsets.end);
            report(settings, Loss::Expired, partition, offsets.start..expired_end);
            match offsets.end - expired_end {
                0 => {}
                // Transactions or compaction would flood the log.
                records @ ..=MARKER_GAP if !self.warnings.is_due() => {
                    count(settings, Loss::Missing, records as u64);
                }
                _ => report(settings, Loss::Missing, partition, expired_end..offsets.end),
            }
        }
    }

    /// Reports all that is left, when there will be no further sample.
    pub fn finish(&mut self, settings: &Settings) {
        let sample =
            Sample { started: Instant::now(), partitions: Vec::new(), topic_partitions: 0, recent: Default::default() };
        self.resolve(settings, &sample, &[]);
    }
}
