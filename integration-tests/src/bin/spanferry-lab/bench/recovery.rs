//! Recovering into a backend of limited capacity. These mostly wait, so their runs go side by side.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use prost::Message;
use spanferry_integration_tests::audit::{self, SpanSet};
use spanferry_integration_tests::backend::{Backend, Incoming, Reply};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, Request, eventually, generator, sleep};

use super::Bench;
use super::figures::Figures;
use super::scale::span_count;
use super::throughput::send_all;
use super::workload::Workload;

/// In spans per second.
const CAPACITY: f64 = 4000.0;
const LIVE_RATE: u32 = 500;
const NEW_SPANS_SECONDS: u32 = 40;
const MARKER: &str = "sent as the backend returned";

/// Runs each case `bench.runs` times at once, on topics of their own, and collects the rows that they return.
fn side_by_side<C: Copy + Send>(
    bench: &Bench,
    cases: &[(&str, C)],
    run: impl Fn(&Pipeline, C) -> Vec<(&'static str, f64)> + Sync,
) -> Figures {
    let mut figures = Figures::default();
    std::thread::scope(|scope| {
        let start = |(column, case)| {
            let (pipeline, run) = (bench.topic(12), &run);
            sleep(1.5);
            (column, scope.spawn(move || (run(&pipeline, case), pipeline.topic.delete()).0))
        };
        for (column, thread) in cases.repeat(bench.runs.into()).into_iter().map(start).collect::<Vec<_>>() {
            thread.join().unwrap().into_iter().for_each(|(row, value)| figures.add(column, row, value));
        }
    });
    figures
}

/// A backend that stores one request after the other, at its capacity.
fn queueing() -> impl FnMut(&Incoming) -> Duration {
    let mut free_at = Instant::now();
    move |request| {
        free_at = free_at.max(Instant::now()) + Duration::from_secs_f64(span_count(&request.body) as f64 / CAPACITY);
        free_at.saturating_duration_since(Instant::now())
    }
}

pub fn live_first(bench: &Bench, workload: &Workload) {
    let backlog = workload.head(230_000);
    let figures = side_by_side(bench, &[("`live-first`", "live-first"), ("`ordered`", "ordered")], |pipeline, mode| {
        let mut backend = Backend::stopped();
        let (gateway, consumer) = (pipeline.gateway(&[]), pipeline.consumer(&backend.url(), &["--catch-up", mode]));
        send_all(&gateway.url(), &backlog.requests);
        let load = Load::with(&gateway.url(), LIVE_RATE, |_| {});
        // The backend returns at any point of the backoff delay.
        sleep(15.0 + 3.0 * fastrand::f64());

        let (stored, mut wait) = (Arc::new(OnceLock::new()), queueing());
        let marker_stored = Arc::clone(&stored);
        backend.script(move |request| {
            let delay = wait(request);
            if request.contains(MARKER) {
                marker_stored.get_or_init(|| Instant::now() + delay);
            }
            Reply::AcceptAfter(delay)
        });
        backend.resume();
        let returned = Instant::now();
        let mut acknowledged = gateway.send(&generator::named(MARKER));
        while consumer.series("consumer_lag_seconds").iter().any(|age| *age > 5.0) {
            assert!(returned.elapsed() < 4 * PATIENCE, "the backlog does not drain");
            sleep(0.5);
        }
        let drained = returned.elapsed();
        acknowledged.extend(&load.stop());
        acknowledged.extend(backlog.expected());
        backend.audit(&acknowledged).assert_nothing_lost();
        vec![
            ("New span stored after, s", (*stored.get().unwrap() - returned).as_secs_f64()),
            ("Backlog gone after, s", drained.as_secs_f64()),
        ]
    });
    figures.print(&format!("After an outage, into {CAPACITY} spans/s"));
}

/// The delay of every span that is sent after an outage, behind a backlog that takes a minute.
pub fn new_spans(bench: &Bench, workload: &Workload) {
    let backlog = workload.head(64_000);
    let cases = [("1 new span a second", (1, 1)), ("500 a second", (25, 20))];
    let figures = side_by_side(bench, &cases, |pipeline, (requests_per_second, spans_per_request)| {
        let mut backend = Backend::stopped();
        let gateway = pipeline.gateway(&[]);
        let _consumer = pipeline.consumer(&backend.url(), &["--catch-up", "live-first", "--max-rate", "1000"]);
        send_all(&gateway.url(), &backlog.requests);
        sleep(15.0 + 3.0 * fastrand::f64());

        let delays = Arc::new(Mutex::new(Vec::new()));
        let noted = Arc::clone(&delays);
        backend.script(move |request| {
            let request = Request::decode(request.body.clone()).unwrap();
            let new = audit::spans(&request).filter(|span| span.name == MARKER);
            noted.lock().extend(new.map(|span| (generator::now_nanos() - span.start_time_unix_nano) as f64 / 1e9));
            Reply::Accept
        });
        backend.resume();
        let returned = Instant::now();
        let mut acknowledged = SpanSet::default();
        for number in 0..NEW_SPANS_SECONDS * requests_per_second {
            let due = returned + Duration::from_secs(number.into()) / requests_per_second;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let mut request = Request::default();
            (0..spans_per_request).for_each(|_| request.resource_spans.extend(generator::named(MARKER).resource_spans));
            audit::spans_mut(&mut request).for_each(|span| span.start_time_unix_nano = generator::now_nanos());
            acknowledged.extend(&gateway.send(&request));
        }
        backend.audit(&acknowledged).assert_exactly_once();
        let mut delays = std::mem::take(&mut *delays.lock());
        delays.sort_by(f64::total_cmp);
        vec![("Median delay, s", delays[delays.len() / 2]), ("Longest delay, s", delays[delays.len() - 1])]
    });
    figures.print("`live-first` with `--max-rate 1000`");
}

pub fn throttled(bench: &Bench, workload: &Workload) {
    let backlog = workload.head(300_000);
    let cases = [("429", Reply::Status(429)), ("429 with Retry-After: 1", Reply::Throttle(1))];
    let figures = side_by_side(bench, &cases, |pipeline, refusal| {
        send_all(&pipeline.gateway(&[]).url(), &backlog.requests);
        let (backend, tally) = (Backend::start(), Arc::new(Mutex::new((0, 0))));
        // A bucket that holds one second of capacity.
        let (mut tokens, mut filled, counts) = (CAPACITY, Instant::now(), Arc::clone(&tally));
        backend.script(move |request| {
            tokens = CAPACITY
                .min(tokens + std::mem::replace(&mut filled, Instant::now()).elapsed().as_secs_f64() * CAPACITY);
            let (spans, (accepted, refused)) = (span_count(&request.body), &mut *counts.lock());
            if tokens < spans as f64 {
                *refused += 1;
                return refusal;
            }
            (tokens, *accepted) = (tokens - spans as f64, *accepted + spans);
            Reply::Accept
        });
        let _consumer = pipeline.consumer(&backend.url(), &[]);
        for share in [2, 1] {
            eventually("the backlog drains", || tally.lock().0 >= backlog.items() / share);
        }
        backend.audit(backlog.expected()).assert_nothing_lost();
        let arrivals = backend.arrivals();
        let rate = backlog.items() as f64 / (arrivals[arrivals.len() - 1] - arrivals[0]).as_secs_f64();
        let refused = f64::from(tally.lock().1) / arrivals.len() as f64;
        vec![("Capacity used, %", 100.0 * rate / CAPACITY), ("Requests refused, %", 100.0 * refused)]
    });
    figures.print(&format!("Throttled above {CAPACITY} spans/s"));
}
