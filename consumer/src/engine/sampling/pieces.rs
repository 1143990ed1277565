//! What is to become of each record between the first and the second reading.
//!
//! A *piece* is one trace's part of one record. A record's pieces stand in the order of their trace IDs.

use std::collections::VecDeque;

use super::queue::{Number, Queue};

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

#[derive(Debug, Default)]
pub struct Pieces {
    /// Those that the second reading has yet to pass.
    ahead: Queue<Piece>,
    /// The first of them that is undecided.
    undecided: Number,
    /// Those of kept records that it has passed, and that may be read once more for their tenant's sake.
    passed: VecDeque<(i64, Verdict)>,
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
    pub fn pass(&mut self, offset: i64) {
        while let Some(Piece { state: State::Decided(verdict), .. }) = self.ahead.pop_if(|piece| piece.offset == offset)
        {
            self.passed.push_back((offset, verdict));
        }
    }

    /// Those of a record that was passed. There are none if nothing of it is kept.
    pub fn verdicts(&self, offset: i64) -> impl Iterator<Item = Verdict> + '_ {
        let first = self.passed.partition_point(|(other, _)| *other < offset);
        self.passed.range(first..).take_while(move |(other, _)| *other == offset).map(|(_, verdict)| *verdict)
    }

    /// Forgets passed records that will not be read again. Going through them all is done only now and then.
    pub fn tidy(&mut self, is_urgent: bool, is_needed: impl Fn(i64) -> bool) {
        let needless = self.passed.iter().take_while(|(offset, _)| !is_needed(*offset)).count();
        self.passed.drain(..needless);
        if is_urgent || self.passed.len() > 2 * self.sifted {
            self.passed.retain(|(offset, _)| is_needed(*offset));
            self.passed.shrink_to(2 * self.passed.len());
            self.sifted = self.passed.len();
        }
    }

    /// Only what was passed before `offset`.
    pub fn passed_before(mut self, offset: i64) -> Self {
        self.passed.retain(|(other, _)| *other < offset);
        Self { passed: self.passed, ..Self::default() }
    }

    /// The memory of those from the first undecided one on.
    pub fn undecided_bytes(&self) -> usize {
        (self.ahead.len() - self.ahead.count_before(self.undecided)) * size_of::<Piece>()
    }

    /// The memory of the others.
    pub fn decided_bytes(&self) -> usize {
        (self.ahead.count_before(self.undecided) + self.passed.len()) * size_of::<Piece>()
    }
}
