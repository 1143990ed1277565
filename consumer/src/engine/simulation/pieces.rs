//! Traces that arrive in pieces, and what tail sampling has to keep of them.
//!
//! A trace's whole schedule is drawn at its start. So its fate is known beforehand, without asking the engine.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::STEP;
use super::topic::{self, SpanNumber};
use crate::sampling::{Policies, TailSampling};

const WAIT: u64 = 1000;
const LATE: u64 = 1500;
/// A later span can turn a trace either way.
const FILE: &str = "
decision_wait: 1s
policies:
  - {name: errors, type: status_code, status_code: {status_codes: [ERROR]}}
  - {name: long, type: span_count, span_count: {min_spans: 4}}
  - name: fine
    type: drop
    drop: {drop_sub_policy: [{name: ok, type: status_code, status_code: {status_codes: [OK]}}]}
";
const OK: u8 = 1;
const ERROR: u8 = 2;

pub fn settings(memory_bytes: usize) -> TailSampling {
    let policies = Policies::parse(FILE.as_bytes()).unwrap();
    TailSampling { late: Duration::from_millis(LATE), memory_bytes, ..TailSampling::new(policies) }
}

pub fn status(span: SpanNumber) -> u8 {
    match (span >> topic::QUALITY_BITS) % 13 {
        0 => OK,
        2 | 5 | 8 => ERROR,
        _ => 0,
    }
}

fn is_kept(spans: &[SpanNumber]) -> bool {
    let has = |code| spans.iter().any(|&span| status(span) == code);
    !has(OK) && (has(ERROR) || spans.len() >= 4)
}

/// Of spans with their times in order, which all come before the trace is forgotten.
fn kept_among(spans: &[(u64, SpanNumber)]) -> Vec<SpanNumber> {
    let Some(&(opened, _)) = spans.first() else { return Vec::new() };
    let until = |end: u64| Vec::from_iter(spans.iter().filter(|(time, _)| *time <= end).map(|(_, span)| *span));
    let mut keeps = is_kept(&until(opened + WAIT - 1));
    let mut kept = Vec::new();
    for &(time, span) in spans {
        keeps |= time >= opened + WAIT && is_kept(&until(time));
        kept.extend(keeps.then_some(span));
    }
    kept
}

/// The time, the partition and the tenant. Spans with the same go into one record.
pub type Slot = (u64, usize, u8);

#[derive(Default)]
pub struct Schedule {
    due: BTreeMap<Slot, Vec<SpanNumber>>,
    pub kept: BTreeSet<SpanNumber>,
}

impl Schedule {
    pub fn add(&mut self, spans: &[SpanNumber], (start, partition, tenant): Slot, rng: &mut fastrand::Rng) {
        let step = STEP.as_millis() as u64;
        let from_spool = 2 * (WAIT + LATE);
        let mut delay = |index| match rng.u8(..10) {
            _ if index == 0 => 0,
            0 => rng.u64(from_spool..from_spool + WAIT + LATE),
            1 | 2 => rng.u64(WAIT..WAIT + LATE),
            _ => rng.u64(..WAIT),
        };
        let timed = spans.iter().enumerate().map(|(index, &span)| (start + delay(index) / step * step, span));
        let mut timed = Vec::from_iter(timed);
        timed.sort_unstable();
        let (first, spooled) = timed.split_at(timed.partition_point(|(time, _)| *time < start + from_spool));
        self.kept.extend([first, spooled].into_iter().flat_map(kept_among));
        for (time, span) in timed {
            self.due.entry((time, partition, tenant)).or_default().push(span);
        }
    }

    pub fn take_due(&mut self, time: u64) -> BTreeMap<Slot, Vec<SpanNumber>> {
        let later = self.due.split_off(&(time + 1, 0, 0));
        std::mem::replace(&mut self.due, later)
    }
}
