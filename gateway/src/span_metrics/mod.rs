//! Calls, errors and durations by service and operation, under the names that Jaeger's Monitor tab reads.
//!
//! They are kept apart from the `metrics` recorder, which could neither cap nor forget series, and which the status
//! page renders all the time.

mod exposition;
mod series;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use spanferry_schema::Batch;

use self::table::Table;

/// A large request is counted in parts, so that it takes little memory and holds up no other.
const SPANS_PER_LOCK: usize = 1024;

/// Counts spans by service, name, kind and status. Clones share their counts.
#[derive(Clone)]
pub struct SpanMetrics {
    table: Arc<Mutex<Table>>,
}

impl SpanMetrics {
    /// Keeps `max_series` combinations of labels apart, and counts the spans of any further ones together.
    pub fn new(max_series: usize) -> Self {
        Self { table: Arc::new(Mutex::new(Table::new(max_series))) }
    }

    /// Counts the batch's spans. Other signals are ignored.
    pub fn count(&self, batch: &Batch) {
        self.count_at(batch, Instant::now());
    }

    /// The counts in Prometheus's text format.
    ///
    /// A new series reads 0 in its first scrape, since `rate()` sees only what is added after that. A series that
    /// has had no span for 15 minutes appears for the last time, and gives up its place.
    pub fn scrape(&self) -> String {
        self.scrape_at(Instant::now())
    }

    fn count_at(&self, batch: &Batch, now: Instant) {
        let mut outlines = batch.outlines().peekable();
        while outlines.peek().is_some() {
            // The spans are read before the lock is taken.
            let spans = Vec::from_iter(outlines.by_ref().take(SPANS_PER_LOCK));
            self.table.lock().add(&spans, now);
        }
    }

    fn scrape_at(&self, now: Instant) -> String {
        let mut rows = self.table.lock().scrape(now);
        rows.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        exposition::render(&rows)
    }
}
