use std::time::Instant;

/// A token bucket that holds a second's worth, or one token if that is less.
#[derive(Debug)]
pub struct Bucket {
    per_second: f64,
    tokens: f64,
    filled: Option<Instant>,
}

impl Bucket {
    pub fn new(per_second: f64) -> Self {
        // Also turns NaN into 0.
        let per_second = if per_second > 0.0 { per_second.min(1e12) } else { 0.0 };
        Self { per_second, tokens: if per_second > 0.0 { per_second.max(1.0) } else { 0.0 }, filled: None }
    }

    pub fn take(&mut self, now: Instant) -> bool {
        let before = self.filled.unwrap_or(now);
        self.filled = Some(now.max(before));
        let earned = now.saturating_duration_since(before).as_secs_f64() * self.per_second;
        self.tokens = (self.tokens + earned).min(self.per_second.max(1.0));
        let has_one = self.tokens >= 1.0;
        self.tokens -= f64::from(u8::from(has_one));
        has_one
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn no_stretch_of_time_gets_more_than_the_rate_and_one_burst(
            rate in 0.1..30.0f64,
            pauses in prop::collection::vec(prop_oneof![9 => 0..20u64, 1 => 0..5000u64], 1..300),
        ) {
            let (mut bucket, mut now, mut kept) = (Bucket::new(rate), Instant::now(), Vec::<Instant>::new());
            for pause in pauses {
                now += Duration::from_millis(pause);
                let has_rested = kept.last().is_none_or(|&last| (now - last).as_secs_f64() * rate > 1.001);
                let is_kept = bucket.take(now);
                prop_assert!(is_kept || !has_rested);
                kept.extend(is_kept.then_some(now));
                for (later, &time) in kept.iter().rev().enumerate() {
                    prop_assert!((later + 1) as f64 <= (now - time).as_secs_f64() * rate + rate.max(1.0) + 1e-6);
                }
            }
        }
    }

    #[test]
    fn a_rate_that_is_not_positive_keeps_nothing() {
        assert!([0.0, -1.0, f64::NAN].into_iter().all(|rate| !Bucket::new(rate).take(Instant::now())));
    }
}
