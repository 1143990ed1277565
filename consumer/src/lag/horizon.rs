//! How far in time a consumer of logs or metrics may read. No I/O.
//!
//! Prometheus and Mimir refuse what is over an hour older than their newest sample of any series, and Loki likewise
//! within a stream. So no partition may get far ahead of the oldest undelivered record of the whole group. A
//! partition's own oldest is called its *head*.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use super::PartitionLag;

pub const WINDOW: Duration = Duration::from_secs(15 * 60);
/// A partition that could move and does not, while the backend is up, holds the others back no longer than this.
const LEFT_BEHIND_AFTER: Duration = Duration::from_secs(120);
/// Nor does a group that cannot be measured.
const EXPIRES_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Horizon {
    /// Records that were written later have to wait.
    limit: Option<SystemTime>,
    measured: Instant,
    /// Each partition's head, and since when it could have moved.
    heads: BTreeMap<i32, (i64, Instant)>,
}

impl Horizon {
    /// Everything waits for the first measurement.
    pub fn new(now: Instant) -> Self {
        Self { limit: Some(SystemTime::UNIX_EPOCH), measured: now, heads: BTreeMap::new() }
    }

    pub fn limit(&self, now: Instant) -> Option<SystemTime> {
        self.limit.filter(|_| now < self.measured + EXPIRES_AFTER)
    }

    /// Notes that nothing can be read anyway, so that the limit outlasts an outage of Kafka.
    pub fn kafka_is_down(&mut self, now: Instant) {
        self.measured = now;
        self.heads.clear();
    }

    /// Takes a measurement of all partitions, whose ages count back from `clock`.
    pub fn observe(&mut self, lags: &[PartitionLag], backend_is_down: bool, clock: SystemTime, now: Instant) {
        let mut oldest = Duration::ZERO;
        let mut is_complete = true;
        for lag in lags {
            let written = lag.age.and_then(|age| clock.checked_sub(age));
            let is_held = self.limit.is_some() && written > self.limit;
            let (head, since) = self.heads.entry(lag.partition).or_insert((lag.head(), now));
            if *head != lag.head() || is_held || backend_is_down || lag.age == Some(Duration::ZERO) {
                *head = lag.head();
                *since = now;
            }
            if now < *since + LEFT_BEHIND_AFTER {
                is_complete &= lag.age.is_some();
                oldest = oldest.max(lag.age.unwrap_or_default());
            }
        }
        if is_complete {
            self.measured = now;
            // Without a backlog there is no limit, so that a clock which is wrong holds nothing up.
            self.limit = (clock + WINDOW).checked_sub(oldest).filter(|_| oldest > WINDOW / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    struct Group {
        horizon: Horizon,
        started: Instant,
        clock: SystemTime,
    }

    impl Group {
        fn new() -> Self {
            let started = Instant::now();
            Self { horizon: Horizon::new(started), started, clock: SystemTime::now() }
        }

        /// Each head is given as an offset and an age. Returns the age of the limit.
        fn observe(&mut self, second: u64, heads: &[(i64, Option<Duration>)], is_down: bool) -> Option<Duration> {
            let lag = |(partition, &(head, age))| PartitionLag {
                partition,
                committed: Some(head),
                age,
                ..Default::default()
            };
            let now = self.started + Duration::from_secs(second);
            self.horizon.observe(&Vec::from_iter((0..).zip(heads).map(lag)), is_down, self.clock, now);
            self.horizon.limit(now).map(|limit| self.clock.duration_since(limit).unwrap())
        }
    }

    #[test]
    fn the_limit_follows_the_oldest_head_and_ends_with_the_backlog() {
        let mut group = Group::new();
        assert_eq!(group.observe(1, &[(0, Some(5 * HOUR)), (0, Some(HOUR))], false), Some(5 * HOUR - WINDOW));
        assert_eq!(group.observe(2, &[(9, None), (0, Some(HOUR))], false), Some(5 * HOUR - WINDOW));
        assert_eq!(group.observe(3, &[(20, Some(Duration::ZERO)), (0, Some(HOUR))], false), Some(HOUR - WINDOW));
        assert_eq!(group.observe(4, &[(20, Some(Duration::ZERO)), (7, Some(Duration::from_secs(2)))], false), None);
    }

    #[test]
    fn a_stuck_partition_is_left_behind_but_neither_an_outage_nor_being_held_counts_as_stuck() {
        let mut group = Group::new();
        let heads = [(0, Some(5 * HOUR)), (0, Some(3 * HOUR))];
        for second in (0..=1000).step_by(10) {
            assert_eq!(group.observe(second, &heads, second <= 900), Some(5 * HOUR - WINDOW));
        }
        assert_eq!(group.observe(1021, &heads, false), Some(3 * HOUR - WINDOW));
    }

    #[test]
    fn ages_that_stay_unknown_hold_nothing_for_ever() {
        let mut group = Group::new();
        assert!(group.observe(1, &[(0, None)], false).is_some());
        assert_eq!(group.observe(61, &[(1, None)], false), None);
    }
}
