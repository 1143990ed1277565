//! What a policy asks of a trace, and the answer.

use std::ops::RangeInclusive;

use spanferry_schema::TraceId;

use crate::bits::Bit;
use crate::probability::Probability;
use crate::{Limits, Summary, Threshold};

#[derive(Debug)]
pub enum Rule {
    Always,
    /// Some span or resource has met this condition.
    Met(Bit),
    Millis(RangeInclusive<i64>),
    Spans(RangeInclusive<i64>),
    Chance(Probability),
    Limit(Limit),
    All(Vec<Rule>),
    Not(Box<Rule>),
    /// The first rule that matches leaves the answer to its limit.
    Composite(Vec<(Rule, Limit)>),
}

#[derive(Debug)]
pub struct Limit {
    /// An index into [`Limits`].
    pub bucket: usize,
    pub unit: Unit,
    pub granted: Bit,
    pub refused: Bit,
}

#[derive(Debug, Clone, Copy)]
pub enum Unit {
    Spans,
    Bytes,
}

/// A trace that is being decided.
pub struct Candidate<'a> {
    pub id: TraceId,
    pub summary: &'a mut Summary,
    pub limits: &'a mut Limits,
    pub millis: i64,
    pub has_thresholds: bool,
}

impl Rule {
    /// The threshold with which it matches, if it does.
    pub fn test(&self, trace: &mut Candidate<'_>) -> Option<Threshold> {
        let matches = match self {
            Self::Always => true,
            Self::Met(bit) => trace.summary.bits.has(*bit),
            Self::Millis(range) => range.contains(&trace.summary.millis()),
            Self::Spans(range) => range.contains(&trace.summary.spans.into()),
            Self::Chance(probability) => return trace.is_among(probability).then_some(probability.threshold),
            Self::Limit(limit) => trace.passes(limit),
            Self::All(rules) => {
                return rules.iter().try_fold(Threshold::ALL, |highest, rule| Some(highest.max(rule.test(trace)?)));
            }
            Self::Not(rule) => rule.test(trace).is_none(),
            Self::Composite(parts) => {
                let first = parts.iter().find(|(rule, _)| rule.test(trace).is_some());
                first.is_some_and(|(_, limit)| trace.passes(limit))
            }
        };
        matches.then_some(Threshold::ALL)
    }
}

impl Candidate<'_> {
    fn is_among(&self, probability: &Probability) -> bool {
        match self.has_thresholds {
            true => probability.keeps_by_randomness(self.id, self.summary.randomness.checked_sub(1)),
            false => probability.keeps_by_hash(self.id),
        }
    }

    /// A limit answers once for each trace. Otherwise a late span could be kept just because tokens had come back, or,
    /// under `not` and `drop`, because they had run out.
    fn passes(&mut self, limit: &Limit) -> bool {
        let bits = &mut self.summary.bits;
        if !bits.has(limit.granted) && !bits.has(limit.refused) {
            let tokens = match limit.unit {
                Unit::Spans => self.summary.spans.into(),
                Unit::Bytes => self.summary.bytes,
            };
            let is_granted = self.limits.take(limit.bucket, tokens, self.millis);
            bits.set(if is_granted { limit.granted } else { limit.refused });
        }
        !bits.has(limit.refused)
    }
}
