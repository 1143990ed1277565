use std::time::Duration;

use spanferry_schema::TraceId;

use crate::conditions::Conditions;
use crate::limits::Rate;
use crate::rule::{Candidate, Rule};
use crate::{FileError, Limits, Summary, Threshold, file};

/// The policies and settings of one file.
#[derive(Debug, Default)]
pub struct Policies {
    pub(crate) policies: Vec<Policy>,
    pub(crate) conditions: Conditions,
    pub(crate) rates: Vec<Rate>,
    pub(crate) wait: Duration,
    pub(crate) wait_after_root: Option<Duration>,
    pub(crate) max_trace_bytes: Option<u64>,
    pub(crate) stops_at_first_match: bool,
    pub(crate) has_thresholds: bool,
    pub(crate) notes: Vec<String>,
}

/// A policy at the top level.
#[derive(Debug)]
pub struct Policy {
    pub name: String,
    pub rule: Rule,
    pub is_drop: bool,
    pub has_limits: bool,
}

/// What becomes of a trace.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Decision {
    /// Whether it goes to the backend.
    pub is_kept: bool,
    /// The first policy that kept it, or the drop policy that vetoed it, as an index into [`Policies::names`].
    pub policy: Option<usize>,
    /// The lowest threshold of the policies that kept it, if [thresholds](Policies::with_thresholds) were asked for.
    /// It is 0 or that of a `probabilistic` policy.
    pub threshold: Option<Threshold>,
}

impl Policies {
    /// Reads a `tail_sampling` block in YAML, alone or inside a Collector's configuration. Variables in it come from
    /// the process's environment.
    pub fn parse(file: &[u8]) -> Result<Self, FileError> {
        Self::parse_with(file, |name| Some(std::env::var_os(name)?.to_string_lossy().into_owned()))
    }

    /// Like [`Policies::parse`], with the variables that `lookup` knows.
    pub fn parse_with(file: &[u8], lookup: impl Fn(&str) -> Option<String>) -> Result<Self, FileError> {
        file::read(file, &lookup)
    }

    /// Makes decisions carry a threshold. So that it is true, probabilistic policies then go by the trace's randomness,
    /// which is the `rv` in its `tracestate` or else the last 7 bytes of its ID, and not by a salted hash.
    #[must_use]
    pub fn with_thresholds(self) -> Self {
        Self { has_thresholds: true, ..self }
    }

    /// What the file's author should know, such as which settings have no effect.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// How long after its first span a trace is decided.
    pub fn wait(&self) -> Duration {
        self.wait
    }

    /// How long after its root span, if that is sooner.
    pub fn wait_after_root(&self) -> Option<Duration> {
        self.wait_after_root
    }

    /// The names of the policies at the top level, in the file's order.
    pub fn names(&self) -> Vec<&str> {
        self.policies.iter().map(|policy| policy.name.as_str()).collect()
    }

    /// Whether the policy at this index vetoes the traces that it matches.
    pub fn is_drop(&self, policy: usize) -> bool {
        self.policies.get(policy).is_some_and(|policy| policy.is_drop)
    }

    /// Whether any policy limits a rate, so that a decision depends on those before it.
    pub fn has_limits(&self) -> bool {
        !self.rates.is_empty()
    }

    /// Full token buckets for one of `shares` partitions, which share each rate equally.
    pub fn limits(&self, shares: u32) -> Limits {
        Limits::new(&self.rates, shares)
    }

    /// Decides a trace at the time `millis`. What a rate limit answers is noted in `summary`, and stands if the trace
    /// is decided again.
    ///
    /// `matched` is cleared, and gets the index of each policy that matched, in order. A trace that is vetoed or too
    /// large spends no more tokens, so policies with limits are not asked about it.
    pub fn decide(
        &self,
        trace: TraceId,
        summary: &mut Summary,
        limits: &mut Limits,
        millis: i64,
        matched: &mut Vec<usize>,
    ) -> Decision {
        matched.clear();
        let is_too_large = self.max_trace_bytes.is_some_and(|most| summary.bytes > most);
        let mut trace = Candidate { id: trace, summary, limits, millis, has_thresholds: self.has_thresholds };
        let policies = || self.policies.iter().enumerate();

        for (index, policy) in policies().filter(|(_, policy)| policy.is_drop) {
            let is_lost = is_too_large || !matched.is_empty();
            if policy.test(&mut trace, is_lost).is_some() {
                matched.push(index);
            }
        }
        let veto = matched.first().copied();
        let is_lost = is_too_large || veto.is_some();

        let mut kept: Option<(usize, Threshold)> = None;
        for (index, policy) in policies().filter(|(_, policy)| !policy.is_drop) {
            let Some(threshold) = policy.test(&mut trace, is_lost) else { continue };
            matched.push(index);
            let (_, lowest) = kept.get_or_insert((index, threshold));
            *lowest = threshold.min(*lowest);
            if self.stops_at_first_match {
                break;
            }
        }
        matched.sort_unstable();

        match kept.filter(|_| !is_lost) {
            Some((first, lowest)) => {
                Decision { is_kept: true, policy: Some(first), threshold: self.has_thresholds.then_some(lowest) }
            }
            None => Decision { is_kept: false, policy: veto, threshold: None },
        }
    }
}

impl Policy {
    fn test(&self, trace: &mut Candidate<'_>, is_lost: bool) -> Option<Threshold> {
        if is_lost && self.has_limits { None } else { self.rule.test(trace) }
    }
}
