//! What successive measurements of one partition say about time. No I/O.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use spanferry_buffer::kafka::TopicConfig;

use super::PartitionLag;
use super::backlog::CAUGHT_UP;
use crate::engine::sampling::END_MARGIN;

/// Rates are averaged over this long.
const MEMORY: Duration = Duration::from_secs(15);

struct Point {
    at: SystemTime,
    end: i64,
    undelivered: i64,
}

#[derive(Default)]
pub struct Trend {
    points: VecDeque<Point>,
    /// The oldest undelivered record was written at this time or later.
    written: Option<SystemTime>,
    /// The offset whose timestamp was last read, and when.
    peeked: Option<(i64, SystemTime)>,
}

fn since(earlier: SystemTime, now: SystemTime) -> Duration {
    now.duration_since(earlier).unwrap_or_default()
}

impl Trend {
    /// `at` is no later than the moment at which the offsets were read.
    pub fn observe(&mut self, lag: &PartitionLag, at: SystemTime) {
        if self.peeked.is_some_and(|(offset, _)| lag.head() < offset)
            || self.points.back().is_some_and(|last| lag.end < last.end)
        {
            *self = Self::default();
        }
        self.record(lag, at);
        // A record was written after the last time that the partition ended before it.
        if !self.has_peeked(lag) {
            self.written =
                self.points.iter().rfind(|point| point.end <= lag.head()).map(|point| point.at).or(self.written);
        }
    }

    /// Notes the offsets, for the rates.
    pub fn record(&mut self, lag: &PartitionLag, at: SystemTime) {
        self.points.push_back(Point { at, end: lag.end, undelivered: lag.undelivered() });
        while self.points.len() > 2 && since(self.points[0].at, at) > MEMORY {
            self.points.pop_front();
        }
    }

    fn has_peeked(&self, lag: &PartitionLag) -> bool {
        self.peeked.is_some_and(|(offset, _)| offset == lag.head())
    }

    /// If reading the oldest record's timestamp would tell something new, when that was last done.
    pub fn wants_peek(&self, lag: &PartitionLag, now: SystemTime) -> Option<SystemTime> {
        let vague = self.written.is_none_or(|written| since(written, now) > CAUGHT_UP);
        (lag.head() < lag.end && vague && !self.has_peeked(lag))
            .then(|| self.peeked.map_or(SystemTime::UNIX_EPOCH, |(_, at)| at))
    }

    pub fn peeked(&mut self, offset: i64, written: SystemTime, now: SystemTime) {
        (self.peeked, self.written) = (Some((offset, now)), Some(written));
    }

    fn per_second(&self, of: fn(&Point) -> i64) -> f64 {
        let (Some(first), Some(last)) = (self.points.front(), self.points.back()) else { return 0.0 };
        (of(last) - of(first)) as f64 / since(first.at, last.at).as_secs_f64().max(0.1)
    }

    /// By how many records per second the backlog shrinks.
    pub fn drain_rate(&self) -> f64 {
        -self.per_second(|point| point.undelivered)
    }

    /// Fills in the times. `record_bytes` is what a record takes on the broker's disk.
    pub fn forecast(&self, lag: &mut PartitionLag, config: &TopicConfig, record_bytes: Option<f64>, now: SystemTime) {
        let held = (lag.end - lag.head()).max(0);
        lag.write_rate = self.per_second(|point| point.end).max(0.0);
        lag.age = if held == 0 { Some(Duration::ZERO) } else { self.written.map(|written| since(written, now)) };
        let by_time = config.retention.zip(lag.age).map(|(retention, age)| retention.saturating_sub(age));
        let by_size = config.retention_bytes.zip(record_bytes).and_then(|(limit, record_bytes)| {
            let room = limit as f64 / record_bytes - held as f64;
            // With nothing being written, the division gives no duration, and rightly so.
            if room <= 0.0 { Some(Duration::ZERO) } else { Duration::try_from_secs_f64(room / lag.write_rate).ok() }
        });
        lag.headroom = by_time.into_iter().chain(by_size).min();
        let wait = lag.sampling.map_or(Duration::ZERO, |sampling| sampling.wait.saturating_add(END_MARGIN));
        lag.age = lag.age.map(|age| age.saturating_sub(wait));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn at(second: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1000 + second)
    }

    fn lag(committed: i64, end: i64) -> PartitionLag {
        PartitionLag { committed: Some(committed), end, ..Default::default() }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Default::default() })]

        /// Each step is a second in which some records are written and some committed, and a peek may be allowed.
        #[test]
        fn the_age_is_never_understated_and_is_exact_after_a_peek(steps in prop::collection::vec((0..4usize, 0..5usize, any::<bool>()), 1..80)) {
            let (mut trend, mut written, mut committed) = (Trend::default(), Vec::new(), 0);
            for (second, (new, delivered, may_peek)) in (0..).zip(steps) {
                written.extend(std::iter::repeat_n(at(second), new));
                committed = written.len().min(committed + delivered);
                let mut lag = lag(committed as i64, written.len() as i64);
                trend.observe(&lag, at(second));
                if may_peek && trend.wants_peek(&lag, at(second)).is_some() {
                    trend.peeked(lag.head(), written[committed], at(second));
                }
                trend.forecast(&mut lag, &TopicConfig::default(), None, at(second));
                let truth = written.get(committed).map_or(Duration::ZERO, |&written| since(written, at(second)));
                prop_assert!(lag.age.is_none_or(|age| age >= truth));
                prop_assert!(!may_peek || lag.age == Some(truth) || lag.age.is_some_and(|age| age <= CAUGHT_UP));
            }
        }
    }

    #[test]
    fn headroom_is_the_nearer_of_the_limits_of_time_and_size() {
        let mut trend = Trend::default();
        (0..=10).for_each(|second| trend.observe(&lag(0, second as i64 * 100), at(second)));
        let headroom = |seconds: Option<u64>, bytes| {
            let (mut config, mut lag) = (TopicConfig::default(), lag(0, 1000));
            (config.retention, config.retention_bytes) = (seconds.map(Duration::from_secs), bytes);
            trend.forecast(&mut lag, &config, Some(50.0), at(10));
            lag.headroom.map(|headroom| headroom.as_secs())
        };
        assert_eq!(
            [headroom(None, None), headroom(Some(60), None), headroom(Some(5), None)],
            [None, Some(50), Some(0)]
        );
        assert_eq!([headroom(Some(60), Some(200_000)), headroom(None, Some(40_000))], [Some(30), Some(0)]);
        assert_eq!(trend.drain_rate(), -100.0);
    }
}
