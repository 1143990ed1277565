//! A partition's time, which is that of its records, and how far back a new owner has to start reading.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Milliseconds since 1970, by the clock that stamps the records.
pub type Millis = i64;

/// A record is stamped before it can be read. Time at a partition's end stays this far behind, for those on their way.
pub const END_MARGIN: Duration = Duration::from_secs(2);
const MARK_INTERVAL: Millis = 500;
/// Reached by a commit that stands still for long. With fewer marks, a new owner only starts further back.
const MOST_MARKS: usize = 4096;

pub fn millis(duration: Duration) -> Millis {
    // Far beyond any real time, and yet sums of a few cannot overflow.
    duration.as_millis().min(1 << 56) as Millis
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
    marks: VecDeque<Mark>,
}

impl LogClock {
    /// Moves on to a record. Time never goes back.
    pub fn record(&mut self, offset: i64, written: Option<Millis>, is_marked: bool, now: Instant) {
        let Reading { time, last_record } = self.reading;
        let written = written.unwrap_or(0);
        let is_due = |last: &Mark| written > time && written >= last.reached + MARK_INTERVAL;
        if is_marked && self.marks.back().is_none_or(is_due) {
            self.mark(Mark { offset, before: last_record, reached: written });
        }
        let time = time.max(written);
        self.reading = Reading { time, last_record: time };
        if self.projected(now).is_none_or(|projected| projected < written) {
            self.anchor = Some((written, now));
        }
    }

    fn mark(&mut self, mark: Mark) {
        if self.marks.len() == MOST_MARKS {
            self.marks = self.marks.iter().copied().step_by(2).collect();
        }
        self.marks.push_back(mark);
    }

    fn projected(&self, at: Instant) -> Option<Millis> {
        let (time, since) = self.anchor?;
        Some(time + millis(at.checked_duration_since(since)?))
    }

    /// Moves on by the clock, since the partition had no record from `end` on at that instant.
    pub fn end_reached(&mut self, end: i64, is_marked: bool, at: Instant) {
        let Some(projected) = self.projected(at) else { return };
        self.reading.time = self.reading.time.max(projected - millis(END_MARGIN));
        if is_marked {
            if self.marks.back().is_some_and(|last| last.offset == end) {
                self.marks.pop_back();
            }
            self.mark(Mark { offset: end, before: self.reading.last_record, reached: self.reading.time });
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
        self.marks.front().map(|mark| mark.offset)
    }

    pub fn bytes(&self) -> usize {
        self.marks.capacity() * size_of::<Mark>()
    }
}
