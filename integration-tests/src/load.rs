//! Steady traffic from senders that retry, as an SDK does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use crate::audit::ItemSet;
use crate::generator::MetricsGenerator;
use crate::items::Export;
use crate::{RUNTIME, Request, client, eventually, generator};

const SENDERS: u32 = 4;
pub const ITEMS_PER_REQUEST: usize = 40;
/// Ends a forgotten load, at about an hour of the usual rate.
const MAX_REQUESTS_PER_SENDER: usize = 50_000;

#[derive(Default)]
struct Tally {
    acknowledged: ItemSet,
    refusals: usize,
    slowest_answer: Duration,
}

pub struct Load {
    tally: Arc<Mutex<Tally>>,
    senders: TaskTracker,
    stop: DropGuard,
}

impl Load {
    /// About 2,000 spans a second.
    pub fn start(url: &str) -> Self {
        Self::with(url, 2000, |_| {})
    }

    /// `edit` may change each request before it is first sent.
    pub fn with(url: &str, spans_per_second: u32, edit: impl Fn(&mut Request) + Clone + Send + 'static) -> Self {
        Self::with_headers(url, &[], spans_per_second, edit)
    }

    pub fn with_headers(
        url: &str,
        headers: &'static [(&str, &str)],
        spans_per_second: u32,
        edit: impl Fn(&mut Request) + Clone + Send + 'static,
    ) -> Self {
        let source = || {
            let edit = edit.clone();
            move || {
                let mut request = generator::request(ITEMS_PER_REQUEST);
                edit(&mut request);
                request
            }
        };
        Self::from_sources(url, headers, spans_per_second, source)
    }

    pub fn logs(url: &str, records_per_second: u32) -> Self {
        Self::from_sources(url, &[], records_per_second, || || generator::logs(ITEMS_PER_REQUEST))
    }

    /// Each sender has resources of its own, so that every series is acknowledged in the order of its times.
    pub fn metrics(url: &str, points_per_second: u32) -> Self {
        Self::from_sources(url, &[], points_per_second, || {
            let mut generator = MetricsGenerator::new(ITEMS_PER_REQUEST / MetricsGenerator::POINTS_PER_RESOURCE);
            move || generator.request()
        })
    }

    /// `source` makes, for each sender, what gives it its requests. The rate holds if they have [`ITEMS_PER_REQUEST`].
    /// A sender repeats a request until it is acknowledged, and only then takes the next.
    pub fn from_sources<R: Export, Next: FnMut() -> R + Send + 'static>(
        url: &str,
        headers: &'static [(&str, &str)],
        items_per_second: u32,
        source: impl Fn() -> Next,
    ) -> Self {
        let load =
            Self { tally: Arc::default(), senders: TaskTracker::new(), stop: CancellationToken::new().drop_guard() };
        let pause = Duration::from_secs(ITEMS_PER_REQUEST as u64) * SENDERS / items_per_second;
        for _ in 0..SENDERS {
            let url = url.to_owned();
            let tally = Arc::clone(&load.tally);
            let stop = load.stop.token().clone();
            let mut next = source();
            let sender = async move {
                let mut unacknowledged = None;
                for _ in (0..MAX_REQUESTS_PER_SENDER).take_while(|_| !stop.is_cancelled()) {
                    let request = unacknowledged.take().unwrap_or_else(&mut next);
                    let started = Instant::now();
                    let answer = client::export_with(&url, headers, Bytes::from(request.encode_to_vec())).await;
                    unacknowledged = tally.lock().count(request, answer.ok(), started.elapsed());
                    tokio::time::sleep_until(started + pause).await;
                }
            };
            load.senders.spawn_on(sender, RUNTIME.handle());
        }
        load
    }

    /// Sends new traces until `condition` holds, as a verdict on a bad span needs. Returns those that were acknowledged.
    #[track_caller]
    pub fn until(url: &str, what: &str, condition: impl FnMut() -> bool) -> ItemSet {
        // Often, but few, so that a slow backend keeps up.
        let load = Self::with(url, 1000, |request| *request = generator::request(4));
        eventually(what, condition);
        load.stop()
    }

    pub fn acknowledged(&self) -> usize {
        self.tally.lock().acknowledged.len()
    }

    /// Requests that got an answer other than an acknowledgement.
    pub fn refusals(&self) -> usize {
        self.tally.lock().refusals
    }

    pub fn slowest_answer(&self) -> Duration {
        self.tally.lock().slowest_answer
    }

    /// Waits until this many more items are acknowledged.
    #[track_caller]
    pub fn advance(&self, items: usize) {
        let goal = self.acknowledged() + items;
        eventually("more items are acknowledged", || self.acknowledged() >= goal);
    }

    /// Has the senders send nothing more, without waiting for them.
    pub fn begin_to_stop(&self) {
        self.stop.token().cancel();
    }

    /// The items that were acknowledged.
    pub fn stop(self) -> ItemSet {
        drop(self.stop);
        self.senders.close();
        RUNTIME.block_on(self.senders.wait());
        std::mem::take(&mut self.tally.lock().acknowledged)
    }
}

impl Tally {
    /// Returns the request if it has to be sent again.
    fn count<R: Export>(&mut self, request: R, answer: Option<client::Response>, took: Duration) -> Option<R> {
        self.slowest_answer = self.slowest_answer.max(took);
        if answer.as_ref().is_some_and(client::Response::is_acknowledgement) {
            self.acknowledged.add(request);
            return None;
        }
        self.refusals += usize::from(answer.is_some());
        Some(request)
    }
}
