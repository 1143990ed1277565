//! What a backend like Prometheus remembers, in order to refuse a whole request for one sample that is out of order.

use std::collections::BTreeMap;

use spanferry_schema::{Batch, Forwarded};

use super::encoding;
use super::topic::SpanNumber;

/// The newest sample of each tenant's resource.
#[derive(Debug, Default, PartialEq)]
pub struct Series(BTreeMap<(Forwarded, Vec<u8>), SpanNumber>);

fn samples(batch: &Batch) -> impl Iterator<Item = ((Forwarded, Vec<u8>), SpanNumber)> {
    let series = batch.parts().map(|parts| (batch.forwarded().clone(), parts.resource.to_vec()));
    series.zip(encoding::numbers(batch))
}

impl Series {
    /// Prometheus would drop a sample that is out of order within its request, and say nothing.
    pub fn refuses(&self, batch: &Batch) -> bool {
        let mut within = BTreeMap::new();
        for (series, time) in samples(batch) {
            assert!(within.insert(series, time) < Some(time), "a request has its samples out of order");
        }
        samples(batch).any(|(series, time)| self.0.get(&series) > Some(&time))
    }

    /// Takes the first `count` samples.
    pub fn store(&mut self, batch: &Batch, count: usize) {
        self.0.extend(samples(batch).take(count));
    }
}
