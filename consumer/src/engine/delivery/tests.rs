//! Delivery against scripted backends, on a simulated clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spanferry_schema::{Batch, Forwarded, Merger, Outage, StoreError, Stored};

use super::{Delivery, Outcome, RequestId};
use crate::DeliverySettings;
use crate::engine::batch::{Lane, Origin, TrackedBatch};
use crate::engine::progress::Suspicion;

const LATENCY: Duration = Duration::from_millis(10);
const HOUR: Duration = Duration::from_secs(3600);

type Answer = Result<Stored, StoreError>;

/// The spans of [`World::run_with_traffic`] are numbered from here.
const TRAFFIC: u64 = 1 << 40;

/// A span's number is its ID, that of its trace, and its offset.
fn tracked_batch(lease: u64, numbers: impl Iterator<Item = u64>) -> TrackedBatch {
    in_traces(lease, numbers, |number| number)
}

fn in_traces(lease: u64, numbers: impl Iterator<Item = u64>, trace: impl Fn(u64) -> u64) -> TrackedBatch {
    let mut merger = Merger::default();
    let mut origins = Vec::new();
    for number in numbers {
        let span =
            [&[0x0a, 16][..], &u128::from(trace(number)).to_be_bytes(), &[0x12, 8], &number.to_be_bytes()].concat();
        merger.push(&[&[0x0a, 32, 0x12, 30, 0x12, 28][..], &span].concat()).unwrap();
        origins.push(Origin { lease, partition: 0, offset: number as i64 });
    }
    TrackedBatch {
        batch: merger.finish(),
        origins: origins.into(),
        repeats: [].into(),
        first_part: 0,
        lane: Lane::Backlog,
        written: None,
    }
}

fn numbers(batch: &Batch) -> Vec<u64> {
    batch.ids().map(|(_, span_id)| u64::from_str_radix(&span_id.to_string(), 16).unwrap()).collect()
}

fn failing() -> StoreError {
    StoreError::unavailable(Outage::Failing, "503")
}

fn any_error() -> impl Strategy<Value = StoreError> {
    prop_oneof![
        Just(failing()),
        Just(StoreError::Rejected("400".into())),
        Just(StoreError::TooLarge("413".into())),
        Just(StoreError::unavailable(Outage::Throttled, "429")),
        Just(StoreError::unavailable(Outage::Unreachable, "refused")),
    ]
}

struct World {
    delivery: Delivery,
    start: Instant,
    now: Instant,
    answers: BTreeMap<(Instant, RequestId), Answer>,
    /// When each request was sent, and how many spans it had.
    requests: Vec<(Duration, usize)>,
    /// Given the number of requests in flight.
    latency: fn(u32) -> Duration,
    stored: BTreeSet<u64>,
    confirmed: Vec<u64>,
    convicted: BTreeMap<u64, Duration>,
    traffic: u64,
}

impl World {
    fn new(settings: DeliverySettings, seed: u64, spans: u64) -> Self {
        let now = Instant::now();
        let mut world = Self {
            delivery: Delivery::new(settings, fastrand::Rng::with_seed(seed), now),
            start: now,
            now,
            answers: BTreeMap::new(),
            requests: Vec::new(),
            latency: |_| LATENCY,
            stored: BTreeSet::new(),
            confirmed: Vec::new(),
            convicted: BTreeMap::new(),
            traffic: TRAFFIC,
        };
        for first in (1..=spans).step_by(50) {
            world.delivery.push(tracked_batch(1, first..=spans.min(first + 49)), now);
        }
        world
    }

    /// With batches of a real size.
    fn with_backlog(settings: DeliverySettings, spans: u64) -> Self {
        let mut world = Self::new(settings, 0, 0);
        (1..=spans)
            .step_by(2000)
            .for_each(|first| world.delivery.push(tracked_batch(1, first..=spans.min(first + 1999)), world.now));
        world
    }

    fn window(&self) -> usize {
        self.delivery.status(self.now).concurrency
    }

    fn elapsed(&self) -> Duration {
        self.now - self.start
    }

    /// Runs until nothing is left to do, or until `limit`.
    fn run(&mut self, limit: Duration, backend: impl FnMut(&[u64], Duration) -> Answer) {
        self.run_until(limit, false, backend);
    }

    /// The same while ten new traces come each half second, for suspects to be compared with.
    fn run_with_traffic(&mut self, limit: Duration, mut backend: impl FnMut(&[u64], Duration) -> Answer) {
        while self.elapsed() < limit {
            self.delivery.push(tracked_batch(1, self.traffic..self.traffic + 10), self.now);
            self.traffic += 10;
            let next = self.elapsed() + Duration::from_millis(500);
            self.run_until(next, true, &mut backend);
            self.now = self.start + next;
        }
    }

    fn run_until(&mut self, limit: Duration, is_strict: bool, mut backend: impl FnMut(&[u64], Duration) -> Answer) {
        while self.elapsed() < limit {
            while let Some((id, batch)) = self.delivery.next_request(self.now) {
                let spans = numbers(&batch);
                let answer = backend(&spans, self.elapsed());
                self.requests.push((self.elapsed(), spans.len()));
                for &span in spans.iter().filter(|_| answer.is_ok()) {
                    assert!(self.stored.insert(span), "span {span} was delivered twice");
                }
                self.answers.insert((self.now + (self.latency)(self.answers.len() as u32 + 1), id), answer);
            }
            let next_answer = self.answers.keys().next().map(|(at, _)| *at);
            let Some(next) = next_answer.into_iter().chain(self.delivery.wake_at()).min() else { return };
            if is_strict && next > self.start + limit {
                return;
            }
            self.now = self.now.max(next);
            if next_answer == Some(next) {
                let ((_, id), answer) = self.answers.pop_first().unwrap();
                self.book(id, answer);
            }
        }
    }

    fn book(&mut self, id: RequestId, answer: Answer) {
        match self.delivery.answered(id, answer, self.now) {
            Some(Outcome::Delivered(tracked)) => {
                for number in tracked.span_origins().map(|origin| origin.offset as u64) {
                    assert!(self.stored.contains(&number), "span {number} was confirmed but never stored");
                    self.confirmed.push(number);
                }
            }
            Some(Outcome::Poison(tracked, _)) => {
                let [number] = numbers(&tracked.batch)[..] else { panic!("{tracked:?} was convicted together") };
                self.convicted.insert(number, self.elapsed());
            }
            _ => {}
        }
    }

    fn assert_settled(&mut self, spans: u64, guilty: &BTreeSet<u64>) {
        self.confirmed.retain(|&number| number < TRAFFIC);
        self.confirmed.sort_unstable();
        assert_eq!(self.convicted.keys().copied().collect::<BTreeSet<_>>(), *guilty);
        assert_eq!(self.confirmed, (1..=spans).filter(|number| !guilty.contains(number)).collect::<Vec<_>>());
    }
}

/// No patience, which makes a wrong conviction as easy as it can be.
fn impatient() -> DeliverySettings {
    DeliverySettings { poison_after: Duration::ZERO, ..Default::default() }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..Default::default() })]

    #[test]
    fn random_failures_convict_nobody(seed: u64, percent in 1..90u8, error in any_error()) {
        let mut world = World::new(impatient(), seed, 300);
        let mut rng = fastrand::Rng::with_seed(!seed);
        let mut backend = |_: &[u64], _| if rng.u8(..100) < percent { Err(error.clone()) } else { Ok(Stored::ALL) };
        world.run_with_traffic(HOUR / 120, &mut backend);
        world.run(10 * HOUR, backend);
        world.assert_settled(300, &BTreeSet::new());
    }

    #[test]
    fn periodic_failures_convict_nobody(seed: u64, period in 2..8usize, error in any_error(), concurrency in 1..3usize) {
        let mut world = World::new(DeliverySettings { concurrency, ..impatient() }, seed, 200);
        let mut turns = (0..period).cycle();
        let mut backend = |_: &[u64], _| if turns.next() == Some(0) { Ok(Stored::ALL) } else { Err(error.clone()) };
        world.run_with_traffic(HOUR / 120, &mut backend);
        world.run(10 * HOUR, backend);
        world.assert_settled(200, &BTreeSet::new());
    }

    #[test]
    fn an_hour_of_refusing_everything_costs_one_small_probe_per_delay(seed: u64, error in any_error(), good in 0..3usize) {
        let mut world = World::new(impatient(), seed, 500);
        let mut count = 0;
        world.run(2 * HOUR, |_, at| {
            count += 1;
            if count <= good || at > HOUR { Ok(Stored::ALL) } else { Err(error.clone()) }
        });
        world.assert_settled(500, &BTreeSet::new());
        let probes: Vec<_> = world.requests.iter().filter(|(at, _)| (HOUR / 60..HOUR).contains(at)).collect();
        prop_assert!(probes.iter().all(|(_, spans)| *spans == 1));
        prop_assert!(probes.windows(2).all(|pair| (1790..3020).contains(&(pair[1].0 - pair[0].0).as_millis())));
        prop_assert!(world.elapsed() < HOUR + Duration::from_secs(10));
    }

    #[test]
    fn exactly_the_bad_spans_are_convicted(seed: u64, bad in prop::collection::btree_set(1..=300u64, 1..40), retryable: bool) {
        let settings = DeliverySettings::default();
        let patience = if retryable { settings.poison_after } else { HOUR / 60 };
        let error = if retryable { failing() } else { StoreError::Rejected("400".into()) };
        let mut world = World::new(settings, seed, 300);
        world.run_with_traffic(patience + HOUR / 30, |spans, _| if spans.iter().any(|span| bad.contains(span)) { Err(error.clone()) } else { Ok(Stored::ALL) });
        world.assert_settled(300, &bad);
        prop_assert!(world.convicted.values().all(|at| (patience..patience + Duration::from_secs(60)).contains(at)));
    }
}

fn refusing(bad: u64, error: StoreError) -> impl Fn(&[u64], Duration) -> Answer {
    move |spans, _| if spans.contains(&bad) { Err(error.clone()) } else { Ok(Stored::ALL) }
}

#[test]
fn a_bad_span_waits_until_there_are_new_traces_to_compare_it_with() {
    for spans in [1, 100] {
        let backend = refusing(1, StoreError::Rejected("400".into()));
        let mut world = World::new(impatient(), 0, spans);
        world.run(HOUR, &backend);
        assert!(world.convicted.is_empty() && world.requests.len() < 2000);
        assert_eq!(world.delivery.status(world.now).down, spans == 1);
        world.run_with_traffic(HOUR + HOUR / 60, &backend);
        world.assert_settled(spans, &BTreeSet::from([1]));
    }
}

#[test]
fn a_full_backend_that_takes_only_the_traces_it_knows_gets_few_requests_and_convicts_nobody() {
    for known_per_new in [0, 1, 10] {
        let mut world = World::new(impatient(), 0, 1000);
        world.run(HOUR, |_, _| Ok(Stored::ALL));
        let is_known = |number: u64| !number.is_multiple_of(known_per_new + 1);
        let trace = |number| if is_known(number) { number % 1000 + 1 } else { number };
        for first in (1001..=4000).step_by(50) {
            world.delivery.push(in_traces(1, first..first + 50, trace), world.now);
        }
        let before = world.requests.len();
        let full = |spans: &[u64], _| match spans.iter().all(|&span| is_known(span)) {
            true => Ok(Stored::ALL),
            false => Err(StoreError::Rejected("too many live traces".into())),
        };
        world.run(Duration::from_secs(15), full);
        assert!(world.requests.len() - before < 300, "{} requests", world.requests.len() - before);
        world.run(HOUR, full);
        world.run(2 * HOUR, |_, _| Ok(Stored::ALL));
        world.assert_settled(4000, &BTreeSet::new());
    }
}

#[test]
fn refusing_half_of_all_traces_is_an_outage() {
    let mut world = World::new(impatient(), 0, 0);
    world.run_with_traffic(HOUR / 60, |spans, _| match spans.iter().any(|span| span % 2 == 0) {
        true => Err(StoreError::Rejected("one of two shards is full".into())),
        false => Ok(Stored::ALL),
    });
    assert!(world.convicted.is_empty() && world.confirmed.len() > 100);
}

#[test]
fn an_outage_does_not_use_up_a_suspects_patience() {
    let mut world = World::new(DeliverySettings::default(), 0, 10);
    let outage = 60..360;
    world.run_with_traffic(HOUR / 6, |spans, at| {
        let is_refused = outage.contains(&at.as_secs()) || (spans.contains(&5) && at.as_secs() < outage.end + 200);
        if is_refused { Err(failing()) } else { Ok(Stored::ALL) }
    });
    world.assert_settled(10, &BTreeSet::new());
}

#[test]
fn an_inherited_suspect_hides_no_outage_and_the_outage_does_not_count_against_it() {
    let mut world = World::new(DeliverySettings::default(), 0, 0);
    let nearly_poison = Suspicion { failing_for: Duration::from_secs(299), steps: 19 };
    world.delivery.push_suspect(tracked_batch(1, 1..2), nearly_poison, world.now);
    world.run(HOUR, |_, _| Err(failing()));
    assert!(world.delivery.is_down(world.now));
    let recovered = HOUR + Duration::from_secs(200);
    world.run_with_traffic(recovered + HOUR / 60, |spans, at| {
        if spans == [1] && at < recovered { Err(failing()) } else { Ok(Stored::ALL) }
    });
    world.assert_settled(1, &BTreeSet::new());
}

#[test]
fn nothing_is_sent_before_retry_after() {
    let mut world = World::new(DeliverySettings { concurrency: 1, ..Default::default() }, 0, 100);
    let delay = Duration::from_secs(40);
    let throttled =
        StoreError::Unavailable { outage: Outage::Throttled, reason: "429".into(), retry_after: Some(delay) };
    world.run(HOUR, |_, at| if at.is_zero() { Err(throttled.clone()) } else { Ok(Stored::ALL) });
    world.assert_settled(100, &BTreeSet::new());
    assert_eq!(world.requests[1].0, delay + LATENCY);
}

#[test]
fn a_size_limit_shrinks_the_batch_for_a_while() {
    let mut world = World::new(DeliverySettings::default(), 0, 0);
    world.delivery.push(tracked_batch(1, 1..=4000), world.now);
    world.run(
        HOUR,
        |spans, _| if spans.len() > 600 { Err(StoreError::TooLarge("413".into())) } else { Ok(Stored::ALL) },
    );
    world.assert_settled(4000, &BTreeSet::new());
    assert!((300 * 30..=600 * 30).contains(&world.delivery.batch_bytes(&Forwarded::default(), world.now)));
    assert_eq!(
        world.delivery.batch_bytes(&Forwarded::default(), world.now + HOUR / 60),
        DeliverySettings::default().batch_bytes
    );
}

#[test]
fn abandoned_spans_leave_the_queue_and_the_requests_in_flight() {
    let mut world = World::new(DeliverySettings::default(), 0, 10);
    (0..20).for_each(|n| world.delivery.push(tracked_batch(2, 100 + n..101 + n), world.now));
    world.run(LATENCY / 2, |_, _| Ok(Stored::ALL));
    let (id, _) = world.delivery.next_request(world.now).unwrap();
    assert!(world.delivery.has_in_flight(&[2]));
    world.delivery.abandon(&[2]);
    world.book(id, Err(failing()));
    world.run(HOUR, |_, _| Ok(Stored::ALL));
    world.assert_settled(10, &BTreeSet::new());
}

#[test]
fn the_rate_stays_under_its_cap_in_every_second() {
    let mut world = World::with_backlog(DeliverySettings { max_rate: Some(1000), ..Default::default() }, 20_000);
    world.run(HOUR, |_, _| Ok(Stored::ALL));
    world.assert_settled(20_000, &BTreeSet::new());
    for second in 0..19 {
        let spans: usize = world.requests.iter().filter(|(at, _)| at.as_secs() == second).map(|(_, spans)| spans).sum();
        assert!((930..=1070).contains(&spans), "{spans} in second {second}");
    }
}

#[test]
fn a_throttling_backend_is_kept_busy_with_few_refusals() {
    const CAPACITY: f64 = 1500.0;
    for burst_seconds in [0.2, 1.0, 5.0] {
        for retry_after in [None, Some(Duration::from_secs(1))] {
            let mut world = World::with_backlog(DeliverySettings::default(), 200_000);
            let (mut tokens, mut last, mut refused) = (CAPACITY * burst_seconds, Duration::ZERO, 0);
            world.run(HOUR, |spans, at| {
                tokens = (tokens + (at - std::mem::replace(&mut last, at)).as_secs_f64() * CAPACITY)
                    .min(CAPACITY * burst_seconds);
                if tokens < spans.len() as f64 {
                    refused += 1;
                    return Err(StoreError::Unavailable {
                        outage: Outage::Throttled,
                        reason: "429".into(),
                        retry_after,
                    });
                }
                tokens -= spans.len() as f64;
                Ok(Stored::ALL)
            });
            world.assert_settled(200_000, &BTreeSet::new());
            let (used, refused) = (
                200_000.0 / CAPACITY / world.elapsed().as_secs_f64(),
                f64::from(refused) / world.requests.len() as f64,
            );
            assert!(
                used > 0.8 && refused < 0.05,
                "burst {burst_seconds}, {retry_after:?}: used {used}, refused {refused}"
            );
        }
    }
}

#[test]
fn the_window_narrows_on_a_backend_that_queues_and_not_on_one_that_is_just_slow() {
    let window_with = |latency: fn(u32) -> Duration| {
        let mut world = World::new(DeliverySettings::default(), 0, 20_000);
        world.latency = latency;
        let each_second = (1..=20).map(|second| {
            world.run(Duration::from_secs(second), |_, _| Ok(Stored::ALL));
            world.window()
        });
        each_second.skip(10).sum::<usize>() as f64 / 10.0
    };
    assert!(window_with(|in_flight| in_flight * Duration::from_millis(500)) <= 4.0);
    assert_eq!(window_with(|_| Duration::from_millis(500)), 8.0);
}

#[test]
fn the_window_opens_gradually_after_an_outage() {
    let mut world = World::new(DeliverySettings::default(), 0, 120_000);
    let backend =
        |_: &[u64], at: Duration| if (1..30).contains(&at.as_secs()) { Err(failing()) } else { Ok(Stored::ALL) };
    world.run(Duration::from_millis(900), backend);
    assert_eq!(world.window(), 8);
    world.run(Duration::from_secs(20), backend);
    while world.delivery.status(world.now).down {
        world.run(world.elapsed() + LATENCY / 2, backend);
    }
    let windows = [250, 1000, 2500].map(|millis| {
        world.run(world.elapsed() + Duration::from_millis(millis), backend);
        world.window()
    });
    assert_eq!(windows, [1, 3, 8]);
}

#[test]
fn live_batches_overtake_the_backlog() {
    let mut world = World::new(DeliverySettings::default(), 0, 5000);
    world.delivery.push(TrackedBatch { lane: Lane::Live, ..tracked_batch(1, 5001..5002) }, world.now);
    world.run(HOUR, |_, _| Ok(Stored::ALL));
    assert_eq!(world.confirmed[0], 5001);
}

#[test]
fn a_limit_on_requests_does_not_shred_the_batches() {
    let mut world = World::with_backlog(DeliverySettings::default(), 300_000);
    let mut allowed = BTreeMap::new();
    world.run(HOUR, |_, at| {
        let count = allowed.entry(at.as_secs()).and_modify(|count| *count += 1).or_insert(1);
        if *count > 4 { Err(StoreError::unavailable(Outage::Throttled, "429")) } else { Ok(Stored::ALL) }
    });
    world.assert_settled(300_000, &BTreeSet::new());
    assert!(world.elapsed().as_secs() < 2 * 300_000 / (4 * 2000), "{:?}", world.elapsed());
}

#[test]
fn throttling_of_one_span_isolates_it_and_leaves_the_rest_at_full_speed() {
    for retry_after in [None, Some(Duration::from_secs(1)), Some(Duration::from_secs(5))] {
        let backend =
            refusing(77, StoreError::Unavailable { outage: Outage::Throttled, reason: "429".into(), retry_after });
        let mut world = World::with_backlog(DeliverySettings::default(), 200_000);
        world.run_with_traffic(Duration::from_secs(10) + 20 * retry_after.unwrap_or_default(), &backend);
        assert!(world.confirmed.len() >= 200_000, "{} with {retry_after:?}", world.confirmed.len());
        let status = world.delivery.status(world.now);
        assert_eq!((status.rate_limit, status.suspects), (None, 1));
        world.run_with_traffic(HOUR / 6, &backend);
        world.assert_settled(200_000, &BTreeSet::from([77]));
    }
}

#[test]
fn a_tenant_that_is_refused_or_throttled_slows_no_other_and_loses_nothing() {
    let throttled =
        StoreError::Unavailable { outage: Outage::Throttled, reason: "429".into(), retry_after: Some(HOUR / 60) };
    for error in [StoreError::Rejected("400".into()), failing(), throttled] {
        let mut world = World::with_backlog(impatient(), 100_000);
        let mut refused = tracked_batch(1, 100_001..=101_000);
        refused.batch = refused.batch.with_forwarded(Forwarded::new([("tenant", &b"a"[..])]).unwrap());
        world.delivery.push(refused, world.now);
        let backend = |spans: &[u64], _| {
            if (100_001..TRAFFIC).contains(&spans[0]) { Err(error.clone()) } else { Ok(Stored::ALL) }
        };
        world.run(Duration::from_millis(200), backend);
        assert_eq!(world.confirmed.len(), 100_000);
        world.run_with_traffic(HOUR / 6, backend);
        let status = world.delivery.status(world.now);
        assert_eq!((status.down, status.tenants_down), (false, vec![("tenant=a".into(), error.to_string())]));
        world.run(HOUR, |_, _| Ok(Stored::ALL));
        world.assert_settled(101_000, &BTreeSet::new());
    }
}

#[test]
fn an_outage_of_many_tenants_is_one_of_the_backend_and_costs_few_probes() {
    let mut world = World::new(DeliverySettings::default(), 0, 0);
    for number in 1..=500 {
        let mut tracked = tracked_batch(1, number..=number);
        tracked.batch =
            tracked.batch.with_forwarded(Forwarded::new([("tenant", number.to_string().as_bytes())]).unwrap());
        world.delivery.push(tracked, world.now);
    }
    world.run(HOUR / 60, |_, _| Err(failing()));
    assert!(world.delivery.is_down(world.now) && world.requests.len() < 4 * 500 + 40 * 60, "{}", world.requests.len());
    world.run(HOUR / 50, |_, _| Ok(Stored::ALL));
    world.assert_settled(500, &BTreeSet::new());
}

#[test]
fn further_spans_that_alone_draw_429_slow_nothing_down() {
    let mut world = World::new(DeliverySettings::default(), 0, 0);
    let backend = |spans: &[u64], _| match spans.iter().any(|span| span % 100_000 == 77 && *span < TRAFFIC) {
        true => Err(StoreError::Unavailable {
            outage: Outage::Throttled,
            reason: "429".into(),
            retry_after: Some(HOUR / 3600),
        }),
        false => Ok(Stored::ALL),
    };
    for round in 0..3 {
        let first = round * 100_000 + 1;
        (first..first + 100_000)
            .step_by(2000)
            .for_each(|first| world.delivery.push(tracked_batch(1, first..first + 2000), world.now));
        let before = world.confirmed.len();
        world.run_with_traffic(world.elapsed() + Duration::from_secs(1), backend);
        assert!(round == 0 || world.confirmed.len() - before >= 98_000, "{}", world.confirmed.len() - before);
        world.run_with_traffic(world.elapsed() + Duration::from_secs(30), backend);
    }
    assert_eq!(world.delivery.status(world.now).suspects, 3);
}
