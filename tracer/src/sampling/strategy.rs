//! Sampling by one of Jaeger's strategies.

use std::collections::HashMap;
use std::time::Instant;

use opentelemetry::trace::TraceId;
use spanferry_schema::strategy::{Rule, Strategy};

use super::{Bucket, Decision, Verdict};

/// Operations beyond this many get no lower bound, as in Jaeger's clients.
const MAX_OPERATIONS: usize = 2000;

pub struct Applied {
    pub strategy: Strategy,
    limit: Bucket,
    probabilities: HashMap<String, f64>,
    lower_bounds: HashMap<String, Bucket>,
}

impl Applied {
    pub fn new(strategy: Strategy) -> Self {
        let limit = Bucket::new(if let Rule::PerSecond(most) = strategy.rule { most.into() } else { 0.0 });
        let probabilities = strategy.operations.iter().flat_map(|all| all.listed.iter().cloned()).collect();
        Self { strategy, limit, probabilities, lower_bounds: HashMap::new() }
    }

    pub(super) fn decide(&mut self, id: TraceId, operation: &str, now: Instant) -> Verdict {
        let operations = match (&self.strategy.operations, self.strategy.rule) {
            (Some(operations), _) => operations,
            (None, Rule::Probability(probability)) => return Verdict::by_chance(id, probability),
            (None, Rule::PerSecond(most)) => return Verdict::new(self.limit.take(now), "ratelimiting", most.into()),
        };
        let probability = self.probabilities.get(operation).copied().unwrap_or(operations.probability);
        if self.lower_bounds.len() < MAX_OPERATIONS && !self.lower_bounds.contains_key(operation) {
            self.lower_bounds.insert(operation.into(), Bucket::new(operations.least_per_second));
        }
        // Taken either way, so that the bound adds nothing where chance keeps enough.
        let is_owed = self.lower_bounds.get_mut(operation).is_some_and(|bucket| bucket.take(now));
        match Verdict::by_chance(id, probability) {
            Verdict(Decision::Drop, _) => Verdict::new(is_owed, "lowerbound", probability),
            kept => kept,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use spanferry_schema::strategy::Operations;

    use super::*;

    #[test]
    fn each_operation_gets_its_lower_bound_and_their_number_is_bounded() {
        let operations = Operations { probability: 0.0, least_per_second: 0.5, listed: vec![("all".into(), 1.0)] };
        let mut applied = Applied::new(Strategy { rule: Rule::PerSecond(0), operations: Some(operations) });
        let start = Instant::now();
        let mut kept_in_nine_seconds = |name: &str| {
            let mut decide =
                |tick| applied.decide(u128::from(tick).into(), name, start + Duration::from_millis(tick * 250));
            (1..=36u64).filter(|&tick| decide(tick).0 == Decision::Keep).count()
        };
        assert_eq!(["all", "rare", "other"].map(&mut kept_in_nine_seconds), [36, 5, 5]);
        let bounded = (0..3000).filter(|number| kept_in_nine_seconds(&number.to_string()) > 0).count();
        assert_eq!(bounded, MAX_OPERATIONS - 3);
    }
}
