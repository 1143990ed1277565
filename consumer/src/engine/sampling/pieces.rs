//! What is to become of each record between the first and the second reading.
//!
//! A *piece* is one trace's part of one record. A record's pieces stand in the order of their trace IDs.

use std::collections::VecDeque;

use super::queue::{Number, Queue};
use crate::engine::tenant::TenantKey;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Dropped,
    Kept,
    /// With the index of the threshold to write into its spans.
    KeptAt(u16),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// No other piece waits for the same trace before it.
    FirstWaiting,
    /// With the trace's previous piece.
    Waiting(Number),
    Decided(Verdict),
}

#[derive(Debug, Clone, Copy)]
struct Piece {
    offset: i64,
    state: State,
}

/// One of a kept record that the second reading has passed. It may be read once more for its tenant's sake.
#[derive(Debug, Clone, Copy)]
struct Passed {
    offset: i64,
    tenant: TenantKey,
    verdict: Verdict,
}

#[derive(Debug, Default)]
pub struct Pieces {
    /// Those that the second reading has yet to pass.
    ahead: Queue<Piece>,
    /// The first of them that is undecided.
    undecided: Number,
    passed: VecDeque<Passed>,
    /// How many of those were left when they were last sifted.
    sifted: usize,
}

impl Pieces {
    pub fn push(&mut self, offset: i64, state: State) -> Number {
        let number = self.ahead.push(Piece { offset, state });
        self.skip_decided();
        number
    }

    /// Decides the trace whose last piece this is.
    pub fn decide(&mut self, last: Number, verdict: Verdict) {
        let mut next = Some(last);
        while let Some(piece) = next.and_then(|number| self.ahead.get_mut(number)) {
            next = match std::mem::replace(&mut piece.state, State::Decided(verdict)) {
                State::Waiting(previous) => Some(previous),
                State::FirstWaiting | State::Decided(_) => None,
            };
        }
        self.skip_decided();
    }

    fn skip_decided(&mut self) {
        while self.ahead.get(self.undecided).is_some_and(|piece| matches!(piece.state, State::Decided(_))) {
            self.undecided = self.undecided.wrapping_add(1);
        }
    }

    /// The first record of which a piece is undecided.
    pub fn first_undecided(&self) -> Option<i64> {
        self.ahead.get(self.undecided).map(|piece| piece.offset)
    }

    /// The first record before `end` of which anything is kept. It forgets those before that.
    pub fn next_kept(&mut self, end: i64) -> Option<i64> {
        let mut before_end = self.ahead.iter().take_while(|piece| piece.offset < end);
        let kept = before_end.find(|piece| piece.state != State::Decided(Verdict::Dropped)).map(|piece| piece.offset);
        drop(before_end);
        while self.ahead.pop_if(|piece| piece.offset < kept.unwrap_or(end)).is_some() {}
        kept
    }

    /// Notes that the second reading has come to the record that [`Pieces::next_kept`] gave.
    pub fn pass(&mut self, offset: i64, tenant: TenantKey) {
        while let Some(Piece { state: State::Decided(verdict), .. }) = self.ahead.pop_if(|piece| piece.offset == offset)
        {
            self.passed.push_back(Passed { offset, tenant, verdict });
        }
    }

    /// Those of a record that was passed. There are none if nothing of it is kept.
    pub fn verdicts(&self, offset: i64) -> impl Iterator<Item = Verdict> + '_ {
        let first = self.passed.partition_point(|piece| piece.offset < offset);
        self.passed.range(first..).take_while(move |piece| piece.offset == offset).map(|piece| piece.verdict)
    }

    /// Forgets passed records that will not be read again. Going through them all is done only now and then.
    pub fn tidy(&mut self, is_urgent: bool, is_needed: impl Fn(i64, TenantKey) -> bool) {
        const QUICK_TO_SIFT: usize = 1 << 16;
        let is_needed = |piece: &Passed| is_needed(piece.offset, piece.tenant);
        let needless = self.passed.iter().take_while(|piece| !is_needed(piece)).count();
        self.passed.drain(..needless);
        let may_help = self.passed.len() < QUICK_TO_SIFT || self.passed.len() > self.sifted;
        if (is_urgent && may_help) || self.passed.len() > 2 * self.sifted {
            self.passed.retain(is_needed);
            self.passed.shrink_to(2 * self.passed.len());
            self.sifted = self.passed.len();
        }
    }

    /// Only what was passed before `offset`.
    pub fn passed_before(mut self, offset: i64) -> Self {
        self.passed.retain(|piece| piece.offset < offset);
        Self { passed: self.passed, ..Self::default() }
    }

    /// The memory of those from the first undecided one on.
    pub fn undecided_bytes(&self) -> usize {
        (self.ahead.len() - self.ahead.count_before(self.undecided)) * size_of::<Piece>()
    }

    /// The memory of the others.
    pub fn decided_bytes(&self) -> usize {
        self.ahead.count_before(self.undecided) * size_of::<Piece>() + self.passed.len() * size_of::<Passed>()
    }
}
