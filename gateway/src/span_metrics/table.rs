//! Decides which series exist, and what a scrape shows of them. It reads no clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use spanferry_schema::SpanOutline;

use super::series::{Counts, Key};

/// A series without spans for this long is forgotten.
const IDLE_LIMIT: Duration = Duration::from_secs(15 * 60);
/// A series that nobody has scraped for longer does not start at 0, or all that it has gathered would show as a spike.
const NEW_FOR: Duration = Duration::from_secs(2 * 60);

pub struct Table {
    series: HashMap<Arc<Key>, Series>,
    max_series: usize,
    /// For the spans whose own series found no room.
    overflow: Option<Series>,
}

/// A series as a scrape shows it.
pub struct Row {
    /// `None` for the overflow.
    pub key: Option<Arc<Key>>,
    pub counts: Counts,
}

struct Series {
    counts: Counts,
    /// When it was created, until it is scraped.
    unseen_since: Option<Instant>,
    last_used: Instant,
}

impl Table {
    pub fn new(max_series: usize) -> Self {
        Self { series: HashMap::new(), max_series, overflow: None }
    }

    pub fn add(&mut self, spans: &[SpanOutline<'_>], now: Instant) {
        let mut key = Key::default();
        for span in spans {
            key.set(span);
            match self.series.get_mut(&key) {
                Some(series) => series.add(span, now),
                None => self.make_room(&key, now).add(span, now),
            }
        }
    }

    /// A new series for the key, or else the overflow.
    fn make_room(&mut self, key: &Key, now: Instant) -> &mut Series {
        let max_series = self.max_series;
        // Jaeger reports no errors at all for an operation that has calls but no series for its errors.
        let is_known_operation = || key.with_each_status().any(|sibling| self.series.contains_key(&sibling));
        if self.series.len() < max_series || is_known_operation() {
            return self.series.entry(Arc::new(key.clone())).or_insert(Series::new(now));
        }
        self.overflow.get_or_insert_with(|| {
            tracing::warn!(
                "span metrics have reached their cap of {max_series} series, so new operations are counted under \
                 otel_metric_overflow; keep IDs out of span names, or raise --span-metrics-max-series"
            );
            Series::new(now)
        })
    }

    /// Idle series are forgotten only here, so that their last counts are seen.
    pub fn scrape(&mut self, now: Instant) -> Vec<Row> {
        let mut rows = Vec::with_capacity(self.series.len() + 1);
        self.series.retain(|key, series| {
            rows.push(Row { key: Some(Arc::clone(key)), counts: series.show(now) });
            !series.is_idle(now)
        });
        rows.extend(self.overflow.as_mut().map(|series| Row { key: None, counts: series.show(now) }));
        self.overflow.take_if(|series| series.is_idle(now));
        rows
    }
}

impl Series {
    fn new(now: Instant) -> Self {
        Self { counts: Counts::default(), unseen_since: Some(now), last_used: now }
    }

    fn add(&mut self, span: &SpanOutline<'_>, now: Instant) {
        self.counts.add(span.nanoseconds);
        self.last_used = now;
    }

    fn show(&mut self, now: Instant) -> Counts {
        let is_new = self.unseen_since.take().is_some_and(|created| now.saturating_duration_since(created) <= NEW_FOR);
        if is_new { Counts::default() } else { self.counts }
    }

    fn is_idle(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.last_used) >= IDLE_LIMIT
    }
}
