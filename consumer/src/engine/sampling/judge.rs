//! Asks the policies about a trace, and counts their answers.

use std::sync::Arc;

use spanferry_sampling::{Decision, Limits, Policies, Summary, Threshold};

use super::clock::{Millis, millis};
use super::pieces::Verdict;
use super::traces::Trace;
use crate::sampling::{PolicyTally, TailSampling, Tally, Volume};

/// One partition's share of the policies' rates.
pub struct Rates {
    limits: Limits,
    /// That of the last wait that has ended.
    time: Millis,
}

pub struct Judge {
    policies: Arc<Policies>,
    pub wait: Millis,
    pub wait_after_root: Option<Millis>,
    /// From a trace's first record until it is forgotten.
    pub remembered_for: Millis,
    /// Each one that was met. A file has few.
    thresholds: Vec<Threshold>,
    matched: Vec<usize>,
    pub tally: Tally,
}

impl Judge {
    pub fn new(settings: &TailSampling) -> Self {
        let policies = Arc::clone(&settings.policies);
        let wait = millis(policies.wait());
        let policy = |(index, name): (usize, &str)| PolicyTally {
            name: name.into(),
            is_drop: policies.is_drop(index),
            ..PolicyTally::default()
        };
        let tally =
            Tally { policies: policies.names().into_iter().enumerate().map(policy).collect(), ..Tally::default() };
        Self {
            wait,
            wait_after_root: policies.wait_after_root().map(millis),
            remembered_for: wait + millis(settings.late),
            policies,
            thresholds: Vec::new(),
            matched: Vec::new(),
            tally,
        }
    }

    pub fn rates(&self, partitions: u32) -> Rates {
        Rates { limits: self.policies.limits(partitions), time: 0 }
    }

    pub fn threshold(&self, verdict: Verdict) -> Option<Threshold> {
        if let Verdict::KeptAt(index) = verdict { self.thresholds.get(usize::from(index)).copied() } else { None }
    }

    /// Decides a trace whose wait has ended at `deadline`.
    pub fn decide(&mut self, trace: &mut Trace, rates: &mut Rates, deadline: Millis) -> Verdict {
        rates.time = rates.time.max(deadline);
        let decision = self.ask(trace, rates);
        if trace.is_counted {
            self.count(decision, volume(&trace.summary));
        }
        self.verdict(decision)
    }

    /// Decides a piece that comes after the trace's verdict. A trace that was dropped is asked about again.
    pub fn decide_late(&mut self, trace: &mut Trace, piece: &Summary, rates: &mut Rates, is_counted: bool) -> Verdict {
        let earlier = trace.verdict.unwrap_or(Verdict::Dropped);
        let mut verdict = earlier;
        if earlier == Verdict::Dropped {
            trace.summary.merge(piece);
            let decision = self.ask(trace, rates);
            verdict = self.verdict(decision);
        }
        if is_counted {
            let late =
                if verdict == Verdict::Dropped { &mut self.tally.late_dropped } else { &mut self.tally.late_kept };
            late.add(Volume { traces: u64::from(verdict != earlier), ..volume(piece) });
        }
        verdict
    }

    fn ask(&mut self, trace: &mut Trace, rates: &mut Rates) -> Decision {
        self.policies.decide(trace.id, &mut trace.summary, &mut rates.limits, rates.time, &mut self.matched)
    }

    fn verdict(&mut self, decision: Decision) -> Verdict {
        let Some(threshold) = decision.threshold.filter(|_| decision.is_kept) else {
            return if decision.is_kept { Verdict::Kept } else { Verdict::Dropped };
        };
        let index = self.thresholds.iter().position(|known| *known == threshold).unwrap_or_else(|| {
            self.thresholds.push(threshold);
            self.thresholds.len() - 1
        });
        u16::try_from(index).map_or(Verdict::Kept, Verdict::KeptAt)
    }

    fn count(&mut self, decision: Decision, trace: Volume) {
        let Tally { policies, kept, dropped, .. } = &mut self.tally;
        if decision.is_kept { kept } else { dropped }.add(trace);
        if let Some(policy) = decision.policy.and_then(|index| policies.get_mut(index)) {
            policy.decided.add(trace);
        }
        for &index in &self.matched {
            policies.get_mut(index).into_iter().for_each(|policy| policy.matched.add(trace));
        }
    }
}

fn volume(trace: &Summary) -> Volume {
    Volume { traces: 1, spans: trace.spans(), bytes: trace.bytes() }
}
