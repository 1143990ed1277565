//! What a run has done to the brokers' logs, beside what Spanferry has said of it.

use std::ops::Range;

use crate::segment::Batch;

/// The batches that were cut off or damaged, with their partitions, as they were before.
/// Records that took their offsets later are not among them, and so are never excused.
#[derive(Default)]
pub struct Harmed(pub Vec<(i32, Batch)>);

impl Harmed {
    /// The values of the harmed records whose offsets Spanferry has reported as lost.
    pub fn reported_values(&self, reported: &[(i32, Range<i64>)]) -> Vec<Vec<u8>> {
        let is_reported =
            |partition, offset| reported.iter().any(|(id, offsets)| *id == partition && offsets.contains(&offset));
        let mut values = Vec::new();
        for (partition, batch) in &self.0 {
            let lost = batch.values().into_iter().filter(|(offset, _)| is_reported(*partition, *offset));
            values.extend(lost.map(|(_, value)| value));
        }
        values
    }

    /// The reported losses with any offset that was not harmed.
    pub fn false_reports(&self, reported: &[(i32, Range<i64>)]) -> Vec<(i32, Range<i64>)> {
        let is_harmed =
            |partition, offset| self.0.iter().any(|(id, batch)| *id == partition && batch.offsets().contains(&offset));
        let is_false = |(partition, offsets): &(i32, Range<i64>)| !offsets.clone().all(|at| is_harmed(*partition, at));
        reported.iter().filter(|loss| is_false(loss)).cloned().collect()
    }
}
