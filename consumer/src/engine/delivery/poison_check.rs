//! The evidence that a span, and not the backend, is at fault. It is gathered in [rounds](super::rounds).
//!
//! A round in which the suspect is refused and the control accepted is one step towards the verdict. A backend whose
//! failures do not depend on the span passes [`STEPS`] rounds with a chance of at most 2^-20, and one that fails at
//! random with about 4^-20.

use std::time::{Duration, Instant};

use spanferry_schema::StoreError;

use crate::engine::progress::Suspicion;

pub const STEPS: u32 = 20;
/// So there is no verdict while more than a quarter of the new spans are refused. That is an outage.
const STEPS_BACK: u32 = 3;
/// Even a refusal for good may come from a backend that is full for a moment.
const LEAST_PATIENCE: Duration = Duration::from_secs(60);
const WAIT_FOR_FIRST_SUCCESS: Duration = Duration::from_secs(10);

/// How long a span must have been failing before its verdict.
pub fn patience(poison_after: Duration, is_retryable: bool) -> Duration {
    if is_retryable { poison_after } else { poison_after.min(LEAST_PATIENCE) }
}

/// What a check measures its time against.
#[derive(Debug, Clone, Copy)]
pub struct Timing {
    pub poison_after: Duration,
    /// When the backend's last outage ended. The time before that does not count.
    pub up_since: Instant,
    pub now: Instant,
}

#[derive(Debug)]
pub struct PoisonCheck {
    started: Instant,
    /// How long it had been failing under an earlier owner, if one had found it.
    inherited: Option<Duration>,
    steps: u32,
    /// Whether any of its refusals asked for a retry.
    is_retryable: bool,
    was_refused_in_round: bool,
    /// Whether the last round has completed the evidence, after the time had run out.
    is_proven: bool,
    /// From Retry-After, which concerns only this span.
    quiet_until: Instant,
}

impl PoisonCheck {
    pub fn new(inherited: Option<Suspicion>, now: Instant) -> Self {
        Self {
            started: now,
            inherited: inherited.map(|suspicion| suspicion.failing_for),
            steps: inherited.map_or(0, |suspicion| suspicion.steps.min(STEPS)),
            is_retryable: false,
            was_refused_in_round: false,
            is_proven: false,
            quiet_until: now,
        }
    }

    /// Whether it was inherited so lately that the lack of any success is no sign of an outage.
    pub fn is_newly_inherited(&self, now: Instant) -> bool {
        self.inherited.is_some() && self.age(now) < WAIT_FOR_FIRST_SUCCESS
    }

    /// What to tell the next owner. Without `up_since`, nothing has shown yet that the backend is up.
    pub fn suspicion(&self, up_since: Option<Instant>, now: Instant) -> Suspicion {
        let failing_for = up_since.map(|up_since| self.failing_for(up_since, now)).or(self.inherited);
        Suspicion { failing_for: failing_for.unwrap_or_default(), steps: self.steps }
    }

    /// How long the suspect has been failing since the backend's last outage.
    fn failing_for(&self, up_since: Instant, now: Instant) -> Duration {
        if up_since > self.started { now - up_since } else { self.inherited.unwrap_or_default() + self.age(now) }
    }

    pub fn age(&self, now: Instant) -> Duration {
        now - self.started
    }

    fn time_is_up(&self, timing: Timing) -> bool {
        self.failing_for(timing.up_since, timing.now) >= patience(timing.poison_after, self.is_retryable)
    }

    /// One that has all its steps sits out until its time is up.
    pub fn wants_round(&self, timing: Timing) -> bool {
        self.quiet_until <= timing.now && (self.steps < STEPS || self.time_is_up(timing))
    }

    /// Returns whether only one more refusal is needed.
    pub fn round_ended(&mut self, control_passed: bool, timing: Timing) -> bool {
        if std::mem::take(&mut self.was_refused_in_round) && control_passed {
            self.steps = STEPS.min(self.steps + 1);
            self.is_proven = self.steps == STEPS && self.time_is_up(timing);
        }
        self.is_proven && self.quiet_until <= timing.now
    }

    pub fn control_refused(&mut self) {
        self.steps = self.steps.saturating_sub(STEPS_BACK);
        self.is_proven = false;
    }

    /// The evidence so far is void.
    pub fn restart(&mut self) {
        self.steps = 0;
        self.is_retryable = false;
        self.is_proven = false;
    }

    /// Returns whether the span is poison.
    pub fn suspect_refused(
        &mut self,
        error: &StoreError,
        quiet_until: Instant,
        is_in_round: bool,
        timing: Timing,
    ) -> bool {
        self.is_retryable |= matches!(error, StoreError::Unavailable { .. });
        self.was_refused_in_round |= is_in_round;
        self.quiet_until = quiet_until;
        self.is_proven &= self.time_is_up(timing);
        self.is_proven
    }
}
