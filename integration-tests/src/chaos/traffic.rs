//! What the senders of a chaos run send.

use std::sync::Arc;

use parking_lot::Mutex;

use super::sampling::Delays;
use super::scripts::{OVERSIZED, POISON, REJECTED, TENANT};
use crate::audit::ItemSet;
use crate::generator::{self, MetricsGenerator};
use crate::load::{ITEMS_PER_REQUEST, Load};
use crate::pipeline::Node;
use crate::{LogsRequest, MetricsRequest, Request, Signal};

/// One request in this many has something that the backend never takes.
const BAD_ODDS: u32 = 200;
const TENANTS: [&[(&str, &str)]; 2] = [&[], &[TENANT]];

/// Puts bad items into requests, and remembers them. The default makes none.
#[derive(Clone, Default)]
pub struct Spoiler(Option<Arc<Mutex<ItemSet>>>);

impl Spoiler {
    pub fn active() -> Self {
        Self(Some(Arc::default()))
    }

    pub fn bad_items(&self) -> ItemSet {
        self.0.as_ref().map(|bad| bad.lock().clone()).unwrap_or_default()
    }

    /// Now and then, the text by which the backend knows a bad item, and where to note that item.
    fn draw(&self) -> Option<(&'static str, &Mutex<ItemSet>)> {
        let bad = self.0.as_deref().filter(|_| fastrand::u32(..BAD_ODDS) == 0)?;
        Some(([REJECTED, POISON, OVERSIZED][fastrand::usize(..3)], bad))
    }

    fn spans(&self) -> Request {
        let mut request = generator::request(ITEMS_PER_REQUEST);
        if let Some((name, bad)) = self.draw() {
            let span = generator::named(name);
            bad.lock().add(span.clone());
            request.resource_spans.extend(span.resource_spans);
        }
        request
    }

    fn logs(&self) -> LogsRequest {
        let mut request = generator::logs(ITEMS_PER_REQUEST);
        if let Some((body, bad)) = self.draw() {
            let record = generator::log_saying(body);
            bad.lock().add(record.clone());
            request.resource_logs.extend(record.resource_logs);
        }
        request
    }

    /// Metrics are delivered by the record, so a bad one takes the rest of its resource's part with it.
    fn metrics(&self, generator: &mut MetricsGenerator) -> MetricsRequest {
        let Some((name, bad)) = self.draw() else { return generator.request() };
        let request = generator.named(name);
        bad.lock().add(MetricsRequest { resource_metrics: request.resource_metrics[..1].into() });
        request
    }
}

/// Every signal, for each of two tenants.
pub struct Traffic(Vec<Load>);

impl Traffic {
    /// 1,000 spans, 500 log records and 500 data points a second.
    pub fn start(gateway: &Node, spoiler: &Spoiler, is_in_pieces: bool) -> Self {
        let spans = || {
            let spoiler = spoiler.clone();
            let mut delays = is_in_pieces.then(Delays::default);
            move || {
                let mut request = spoiler.spans();
                delays.iter_mut().for_each(|delays| delays.apply(&mut request));
                request
            }
        };
        let logs = || {
            let spoiler = spoiler.clone();
            move || spoiler.logs()
        };
        // Each sender has its own resources, and waits for each acknowledgement, as order requires.
        let metrics = || {
            let spoiler = spoiler.clone();
            let mut generator = MetricsGenerator::new(ITEMS_PER_REQUEST / MetricsGenerator::POINTS_PER_RESOURCE);
            move || spoiler.metrics(&mut generator)
        };
        let mut loads = Vec::new();
        for (headers, rate) in TENANTS.into_iter().zip([700, 300]) {
            loads.push(Load::from_sources(&gateway.url(), headers, rate, spans));
            loads.push(Load::from_sources(&gateway.url_of(Signal::Logs), headers, rate / 2, logs));
            loads.push(Load::from_sources(&gateway.url_of(Signal::Metrics), headers, rate / 2, metrics));
        }
        Self(loads)
    }

    /// Waits until more of every signal is acknowledged for both tenants.
    #[track_caller]
    pub fn advance(&self) {
        for load in &self.0 {
            load.advance(ITEMS_PER_REQUEST);
        }
    }

    /// Adds what was acknowledged to `acknowledged`.
    pub fn stop(self, acknowledged: &mut ItemSet) {
        self.0.iter().for_each(Load::begin_to_stop);
        self.0.into_iter().for_each(|load| acknowledged.extend(&load.stop()));
    }
}
