//! A partition's time, which is that of its records, and how far back a new owner has to start reading.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Milliseconds since 1970, by the clock that stamps the records.
pub type Millis = i64;

/// A record is stamped before it can be read. Time at a partition's end stays this far behind, for those on their way.
pub const END_MARGIN: Duration = Duration::from_secs(2);
/// Far beyond any real time, and yet sums of a few cannot overflow.
const MOST_MILLIS: Millis = 1 << 56;
const LEAST_MARK_INTERVAL: Millis = 500;
/// Beyond this, marks are set further apart, so that a new owner starts a little further back.
const MOST_MARKS: usize = 4096;

pub fn millis(duration: Duration) -> Millis {
    duration.as_millis().min(MOST_MILLIS as u128) as Millis
}

/// A place from which reading gives the same times again.
#[derive(Debug, Clone, Copy)]
struct Mark {
    offset: i64,
    /// No record before it is later than this.
    before: Millis,
    /// No record from it on is earlier than this.
    reached: Millis,
}

/// Where the time stands.
#[derive(Debug, Clone, Copy, Default)]
pub struct Reading {
    pub time: Millis,
    /// The time at the last record.
    last_record: Millis,
}

#[derive(Debug, Default)]
pub struct LogClock {
    pub reading: Reading,
    /// A time that the records' clock is known to have reached by an instant. Only what has elapsed since then is
    /// taken from this machine, so it does not matter if its own clock is wrong.
    anchor: Option<(Millis, Instant)>,
    /// A time that an earlier owner has seen it reach, so that a wait does not start again.
    pub inherited: Millis,
    marks: VecDeque<Mark>,
    /// How often the interval between marks is doubled.
    doublings: u32,
}

impl LogClock {
    /// Moves on to a record. Time never goes back.
    pub fn record(&mut self, offset: i64, written: Option<Millis>, is_marked: bool, now: Instant) {
        let Reading { time, last_record } = self.reading;
        let written = written.unwrap_or(0);
        if is_marked && (written > time || self.marks.is_empty()) {
            self.mark(Mark { offset, before: last_record, reached: written });
        }
        let time = time.max(written);
        self.reading = Reading { time, last_record: time };
        let reached = written.max(self.inherited);
        if self.projected(now).is_none_or(|projected| projected < reached) {
            self.anchor = Some((reached, now));
        }
    }

    /// Sets it, unless the last one is too near.
    fn mark(&mut self, mark: Mark) {
        let interval = LEAST_MARK_INTERVAL << self.doublings;
        if self.marks.back().is_some_and(|last| mark.reached < last.reached + interval) {
            return;
        }
        if self.marks.len() == MOST_MARKS {
            self.marks = self.marks.iter().copied().step_by(2).collect();
            self.doublings = (self.doublings + 1).min(u32::BITS);
        }
        self.marks.push_back(mark);
    }

    fn projected(&self, at: Instant) -> Option<Millis> {
        let (time, since) = self.anchor?;
        Some(time.saturating_add(millis(at.checked_duration_since(since)?)).min(MOST_MILLIS))
    }

    /// Moves on by the clock, since the partition had no record from `end` on at that instant.
    pub fn end_reached(&mut self, end: i64, is_marked: bool, at: Instant) {
        let Some(projected) = self.projected(at) else { return };
        self.reading.time = self.reading.time.max(projected - millis(END_MARGIN));
        let mark = Mark { offset: end, before: self.reading.last_record, reached: self.reading.time };
        match self.marks.back_mut() {
            _ if !is_marked => {}
            Some(last) if last.offset == end => *last = mark,
            _ => self.mark(mark),
        }
    }

    /// The offset before which every trace has been forgotten by the time of the record at `undelivered`.
    pub fn needed_from(&mut self, undelivered: i64, remembered_for: Millis) -> Option<i64> {
        let behind = self.marks.partition_point(|mark| mark.offset <= undelivered);
        let reached = self.marks.get(behind.checked_sub(1)?)?.reached;
        let is_old_enough = |mark: &Mark| mark.offset <= undelivered && mark.before + remembered_for <= reached;
        while self.marks.get(1).is_some_and(is_old_enough) {
            self.marks.pop_front();
        }
        if self.marks.len() < MOST_MARKS / 4 {
            self.doublings = 0;
        }
        self.marks.front().map(|mark| mark.offset)
    }

    pub fn bytes(&self) -> usize {
        self.marks.capacity() * size_of::<Mark>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As the disk reader does, it finds the end after every record.
    #[test]
    fn the_commit_keeps_up_however_many_records_a_wait_holds() {
        for (millis_apart, remembered_for) in [(1, 90_000), (200, 6 * 3_600_000)] {
            let mut clock = LogClock::default();
            let start = Instant::now();
            let records = 3 * remembered_for / millis_apart;
            let mut needed_from = None;
            for offset in 0..records {
                let now = start + Duration::from_millis((offset * millis_apart) as u64);
                clock.record(offset, Some(1_000_000 + offset * millis_apart), true, now);
                clock.end_reached(offset + 1, true, now);
                needed_from = clock.needed_from(offset, remembered_for);
            }
            let held_for = (records - needed_from.unwrap()) * millis_apart;
            assert!((remembered_for..remembered_for * 21 / 20).contains(&held_for), "{held_for} ms");
        }
    }
}
