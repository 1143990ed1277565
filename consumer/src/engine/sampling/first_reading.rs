//! Summarises the source's records.

use std::ops::Range;
use std::time::{Instant, SystemTime};

use spanferry_schema::Signal;

use super::clock::{Millis, millis};
use super::window::Sighting;
use super::{Role, Sampler};
use crate::engine::batch::Lane;
use crate::engine::batcher::{self, Contents};
use crate::engine::{Engine, Record, tenant};

impl Sampler {
    /// Fills `traces`, and returns whether the record needs a dead letter.
    fn summarize(&mut self, record: &Record<'_>) -> bool {
        let mut has_invalid_spans = false;
        let contents = batcher::read_as_otlp(Signal::Traces, record, |request| {
            has_invalid_spans = self.summarizer.summarize(request, &mut self.traces)?;
            let spans = self.traces.iter().map(|(_, trace)| trace.spans() as usize).sum();
            Ok(Contents { spans, bytes: request.len(), refused: None })
        });
        if contents.spans == 0 {
            self.traces.clear();
        }
        has_invalid_spans || contents.refused.is_some()
    }
}

impl Engine {
    /// Returns the offsets missing before the record.
    pub(in crate::engine) fn read_first(&mut self, record: &Record<'_>, now: Instant) -> Vec<Range<i64>> {
        let Record { partition, offset, .. } = *record;
        self.ledger.start_if_unknown(partition, offset);
        self.ledger.start_over_if_beyond(partition, offset);
        self.open_window(partition);
        let Some(origin) = self.ledger.origin(partition, offset) else { return Vec::new() };
        if self.sampler.as_ref().is_some_and(|sampler| sampler.rewound.contains(&partition)) {
            return Vec::new();
        }
        let gaps = self.ledger.skip_to(partition, offset);
        let is_delivered = !self.ledger.is_new(origin, Lane::Backlog);
        if is_delivered {
            self.skip_dropped(partition);
        }
        let is_behind = record.role == Role::Context
            || self.ledger.second_reading(partition) > Some(offset)
            || (is_delivered && self.ledger.first_undelivered(partition) > Some(offset));
        self.ledger.move_first_reading(partition, offset + 1);

        let Some(sampler) = &mut self.sampler else { return gaps };
        let forwarded = record.forwarded();
        sampler.traces.clear();
        let is_needed = record.role == Role::Kept || forwarded.is_err() || sampler.summarize(record);
        let room = sampler.room_for_traces();
        let sighting = Sighting {
            offset,
            written: record.written.and_then(|written| written.duration_since(SystemTime::UNIX_EPOCH).ok()).map(millis),
            tenant: tenant::key_of_record(&forwarded),
            traces: &sampler.traces,
            is_needed,
            is_new: !is_delivered && !is_behind,
            is_behind,
        };
        let Some(window) = sampler.windows.get_mut(&partition) else { return gaps };
        window.add(&sighting, &mut sampler.judge, room, now);
        self.newly_stuck |= sampler.is_far_ahead(partition);
        self.restart_after_overflow(partition);
        gaps
    }

    /// Notes that the partition ended at `end`, at this instant or later. If the first reading has got there, the clock
    /// moves its time on.
    pub fn end_seen(&mut self, partition: i32, end: i64, at: Instant) {
        self.open_window(partition);
        let Some(sampler) = self.sampler.as_mut().filter(|it| !it.rewound.contains(&partition)) else { return };
        let Some(position) = self.ledger.next_offset(partition).filter(|&position| position >= end) else { return };
        let Some(window) = sampler.windows.get_mut(&partition) else { return };
        window.end_reached(position, at, &mut sampler.judge);
        self.restart_after_overflow(partition);
    }

    /// For a source that has ended: decides all open traces on what has come.
    pub fn end_waits(&mut self) {
        let Some(Sampler { windows, judge, .. }) = &mut self.sampler else { return };
        windows.values_mut().for_each(|window| window.decide_until(Millis::MAX, judge));
    }

    fn restart_after_overflow(&mut self, partition: i32) {
        let Some(sampler) = &mut self.sampler else { return };
        if let Some(offset) = sampler.windows.get_mut(&partition).and_then(|window| window.take_restart()) {
            self.ledger.move_first_reading(partition, offset);
            sampler.rewound.insert(partition);
        }
    }

    /// Whether the source has to go back to the ledger's position. Until it has asked, its records are ignored.
    pub fn take_rewind(&mut self, partition: i32) -> bool {
        self.open_window(partition);
        self.sampler.as_mut().is_some_and(|sampler| sampler.rewound.remove(&partition))
    }
}
