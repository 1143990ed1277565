//! One partition's part of tail sampling. Its verdicts depend on the records alone, not on when they are read.

use std::time::Instant;

use spanferry_sampling::Summary;
use spanferry_schema::TraceId;

use super::clock::{LogClock, Millis};
use super::judge::{Judge, Rates};
use super::overflow::{Overflow, Restart};
use super::pieces::{Pieces, State, Verdict};
use super::queue::Number;
use super::traces::{Trace, Traces};
use crate::engine::tenant::TenantKey;

/// A record as the first reading sees it.
pub struct Sighting<'a> {
    pub offset: i64,
    pub written: Option<Millis>,
    pub tenant: TenantKey,
    pub traces: &'a [(TraceId, Summary)],
    /// Whether it has to be read again whatever becomes of those traces, as for a dead letter.
    pub is_needed: bool,
    /// Whether it was not delivered yet.
    pub is_new: bool,
    /// Whether the second reading is beyond it, so that it only serves to decide later records.
    pub is_behind: bool,
}

pub struct Window {
    pub clock: LogClock,
    traces: Traces,
    pub pieces: Pieces,
    overflow: Overflow,
    pub rates: Rates,
}

impl Window {
    pub fn new(pieces: Pieces, rates: Rates) -> Self {
        Self { clock: LogClock::default(), traces: Traces::default(), pieces, overflow: Overflow::default(), rates }
    }

    /// `room` is for the bytes of what is undecided or remembered.
    pub fn add(&mut self, record: &Sighting<'_>, judge: &mut Judge, room: usize, now: Instant) {
        if self.overflow.restart.is_none() && self.is_full(room) {
            self.overflow.restart = Some(Restart { offset: record.offset, reading: self.clock.reading });
            judge.tally.overflows += 1;
        }
        let is_overflowing = self.overflow.restart.is_some();
        self.clock.record(record.offset, record.written, !is_overflowing, now);
        self.decide_until(self.clock.reading.time, judge);
        for (position, (id, summary)) in (0..).zip(record.traces) {
            let place = (record.offset, position);
            if !is_overflowing {
                match self.overflow.take(place) {
                    Some(verdict) => self.push_decided(record, verdict),
                    None => self.add_piece(record, *id, summary, judge),
                }
            } else if let Some(number) = self.traces.find(*id, record.tenant)
                && !self.overflow.is_decided(place)
            {
                let verdict = self.merge(number, summary, record.is_new, judge);
                self.overflow.add(place, number, verdict);
            }
        }
        if record.is_needed && !is_overflowing {
            self.push_decided(record, Verdict::Kept);
        }
    }

    /// With no trace at all it is never full, and what earlier overflows have left takes half of the room at most.
    /// Otherwise it would get no further.
    fn is_full(&self, room: usize) -> bool {
        let own = self.traces.bytes() + self.pieces.undecided_bytes();
        own + self.overflow.bytes().min(room / 2) >= room && !self.traces.is_empty()
    }

    fn push_decided(&mut self, record: &Sighting<'_>, verdict: Verdict) {
        if !record.is_behind {
            self.pieces.push(record.offset, State::Decided(verdict));
        }
    }

    fn add_piece(&mut self, record: &Sighting<'_>, id: TraceId, summary: &Summary, judge: &mut Judge) {
        let number = self.traces.find(id, record.tenant).unwrap_or_else(|| {
            self.traces.insert(Trace {
                id,
                tenant: record.tenant,
                opened: self.clock.reading.time,
                summary: Summary::default(),
                verdict: None,
                last_piece: None,
                is_counted: record.is_new,
            })
        });
        if let Some(verdict) = self.merge(number, summary, record.is_new, judge) {
            self.push_decided(record, verdict);
        } else if let Some(trace) = self.traces.get_mut(number).filter(|_| !record.is_behind) {
            let state = trace.last_piece.map_or(State::FirstWaiting, State::Waiting);
            trace.last_piece = Some(self.pieces.push(record.offset, state));
        }
    }

    /// Returns the piece's verdict if it is late.
    fn merge(&mut self, number: Number, piece: &Summary, is_new: bool, judge: &mut Judge) -> Option<Verdict> {
        let trace = self.traces.get_mut(number)?;
        if trace.verdict.is_some() {
            trace.verdict = Some(judge.decide_late(trace, piece, &mut self.rates, is_new));
            return trace.verdict;
        }
        let brings_root = piece.has_root() && !trace.summary.has_root();
        trace.summary.merge(piece);
        if let Some(wait) = judge.wait_after_root.filter(|_| brings_root) {
            self.traces.end_wait_at(number, self.clock.reading.time + wait);
        }
        None
    }

    pub fn decide_until(&mut self, time: Millis, judge: &mut Judge) {
        while let Some((deadline, number)) = self.traces.next_due(time, judge.wait) {
            let Some(trace) = self.traces.get_mut(number).filter(|trace| trace.verdict.is_none()) else { continue };
            let verdict = judge.decide(trace, &mut self.rates, deadline);
            trace.verdict = Some(verdict);
            trace.last_piece.take().into_iter().for_each(|last| self.pieces.decide(last, verdict));
            self.overflow.decide(number, verdict);
        }
        self.traces.forget_until(time.saturating_sub(judge.remembered_for));
    }

    /// Notes that at this instant the partition had no record from `end` on.
    pub fn end_reached(&mut self, end: i64, at: Instant, judge: &mut Judge) {
        self.clock.end_reached(end, self.overflow.restart.is_none(), at);
        self.decide_until(self.clock.reading.time, judge);
    }

    /// Where the first reading has to go back to now, since an overflow is over.
    pub fn take_restart(&mut self) -> Option<i64> {
        let restart = self.overflow.restart.take_if(|_| self.traces.is_empty())?;
        self.clock.reading = restart.reading;
        Some(restart.offset)
    }

    /// Up to where every record has its pieces, if the first reading is at `position`.
    pub fn seen_until(&self, position: i64) -> i64 {
        self.overflow.restart.map_or(position, |restart| restart.offset)
    }

    /// Up to where they are all decided.
    pub fn decided_until(&self, position: i64) -> i64 {
        self.pieces.first_undecided().unwrap_or_else(|| self.seen_until(position))
    }

    /// From where a new owner has to read, to decide the records from `undelivered` on in the same way.
    pub fn needed_from(&mut self, undelivered: i64, judge: &Judge) -> Option<i64> {
        self.clock.needed_from(undelivered, judge.remembered_for)
    }

    pub fn open_traces(&self) -> usize {
        self.traces.open()
    }

    pub fn bytes(&self) -> usize {
        let pieces = self.pieces.undecided_bytes() + self.pieces.decided_bytes();
        self.traces.bytes() + pieces + self.overflow.bytes() + self.clock.bytes()
    }
}
