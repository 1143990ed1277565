//! Reads a disk log as if it were a topic with one partition, and releases what is confirmed.

mod cursor;
mod moving;

use std::time::{Duration, Instant};

use spanferry_buffer::disk::{self, DiskStorer, Entry, Position};
use spanferry_schema::{Encoding, LogThrottle};
use tokio_util::sync::CancellationToken;

use self::cursor::Cursor;
use super::MOST_REPEATS;
use crate::driver::EngineHandle;
use crate::engine::batch::{Lane, Repeat};
use crate::engine::progress::Progress;
use crate::engine::sampling::Role;
use crate::engine::{Engine, Record};
use crate::lag::{Backlog, DiskLag, SamplingLag};
use crate::{DeliverySettings, Status};

const PARTITION: i32 = 0;
/// How many entries are read again between two new ones.
const AGAIN_PER_STEP: usize = 16;
const TICK: Duration = Duration::from_millis(50);

pub struct DiskReader<'a> {
    pub buffer: &'a DiskStorer,
    pub engine: EngineHandle,
    /// The entries that the log held when it was opened.
    pub inherited: u64,
    pub is_sampling: bool,
}

impl DiskReader<'_> {
    pub fn run(mut self, settings: &DeliverySettings, status: &Status, stop: &CancellationToken) {
        let mut saved = self.buffer.log().progress().to_owned();
        self.engine.lock().allow_postponing(&[]);
        self.engine.lock().assign(PARTITION, Some(0), Progress::from_metadata(&saved));
        let mut cursor = Cursor::default();
        let mut lag = DiskLag::default();
        let mut warnings = LogThrottle::default();
        let mut next_save = Instant::now();
        let mut next_measurement = Instant::now();
        while !stop.is_cancelled() {
            let stepped = self.step(&mut cursor, status);
            if let Err(error) = &stepped {
                if warnings.is_due() {
                    tracing::error!("cannot read the disk log, and will try again: {error}");
                }
                std::thread::sleep(Duration::from_secs(1));
            }
            if next_save <= Instant::now() {
                next_save = Instant::now() + TICK;
                self.save_progress(&mut cursor, &mut saved);
            }
            if next_measurement <= Instant::now() {
                next_measurement += Duration::from_millis(500);
                let backlog = self.measure(&cursor, &mut lag);
                let tally = self.engine.lock().sampling_tally();
                status.set_sampling(tally, &settings.meter());
                status.update(|status| {
                    (status.backlog, status.buffer_error) = (backlog, stepped.err().map(|error| error.to_string()))
                });
            }
        }
        self.engine.finish(&[PARTITION], settings.shutdown_timeout);
        let _ = self.release(&mut cursor);
        self.save_progress(&mut cursor, &mut saved);
    }

    fn measure(&mut self, cursor: &Cursor, lag: &mut DiskLag) -> Backlog {
        let log = self.buffer.log();
        // Damage can hide entries from the count, but never in an empty log.
        let written = self.inherited + self.buffer.appended() + cursor.moved_entries;
        let held = if log.pending_bytes() == 0 { 0 } else { written.saturating_sub(cursor.released_entries).max(1) };
        let engine = self.engine.lock();
        let sampled = engine.ledger.waiting(PARTITION).zip(engine.ledger.first_undelivered(PARTITION));
        drop(engine);
        let Some((waiting, undelivered)) = sampled else {
            return lag.measure(cursor.released_entries, held, log.oldest());
        };
        let delivered = cursor.count_before(undelivered);
        let is_entry = cursor.held.get(delivered).is_none_or(|(_, is_entry)| *is_entry);
        let oldest = is_entry.then(|| self.buffer.read(cursor.start_of(delivered)).ok()?).flatten();
        let oldest = oldest.and_then(|(entry, _)| Some(entry?.written));
        let undecided = cursor.count_before(waiting.undecided.end) - cursor.count_before(waiting.undecided.start);
        let sampling = SamplingLag { wait: waiting.wait, delivered: delivered as i64, undecided: undecided as i64 };
        lag.measure_sampled(cursor.released_entries, held, oldest, Some(sampling))
    }

    /// Notes what is delivered behind an entry that is not. A failure only repeats spans, and it is tried again.
    fn save_progress(&mut self, cursor: &mut Cursor, saved: &mut String) {
        let Some((_, commit)) = self.engine.lock().commits(&[PARTITION], Instant::now()).pop() else { return };
        cursor.skipped.forget_before(commit.offset);
        let mut progress = Progress::from_commit(&commit);
        progress.done = progress.done.iter().flat_map(|range| cursor.skipped.missing(range)).collect();
        let text = progress.to_metadata(commit.offset);
        if text != *saved && self.buffer.log().save_progress(&text).is_ok() {
            *saved = text;
        }
    }

    fn step(&mut self, cursor: &mut Cursor, status: &Status) -> Result<(), disk::Error> {
        let wait = self.engine.lock().flush_due(Instant::now()).map_or(TICK, |left| left.min(TICK));
        self.release(cursor)?;
        let has_moved = self.move_oldest(cursor)?;
        let has_read_kept = self.read_kept(cursor)?;
        let is_busy = self.read_postponed(cursor)? || has_read_kept || has_moved;
        let has_no_room = |engine: &Engine| engine.is_full() || engine.is_clogged(PARTITION, Instant::now());
        if has_no_room(&self.engine.lock()) {
            self.engine.wait_while(if has_read_kept { Duration::ZERO } else { wait }, has_no_room);
            return Ok(());
        }
        let seen = self.buffer.appended();
        if self.engine.lock().take_rewind(PARTITION) {
            cursor.go_back(self.engine.lock().ledger.next_offset(PARTITION).unwrap_or(0));
        }
        let now = Instant::now();
        let Some((entry, behind)) = self.buffer.read(cursor.read)? else {
            self.engine.lock().end_seen(PARTITION, cursor.read.as_offset(), now);
            self.start_moving_if_full(cursor, status);
            self.buffer.wait_for_more(seen, if is_busy { Duration::ZERO } else { wait });
            return Ok(());
        };
        cursor.advance(behind, entry.is_some());
        // An entry's offset is that of its last byte, so the commit reaches `behind` once it is confirmed.
        let mut engine = self.engine.lock();
        engine.ledger.skip_to(PARTITION, behind.as_offset() - i64::from(entry.is_some()));
        if let Some(entry) = entry {
            let repeat = (cursor.read_entries <= self.inherited.min(MOST_REPEATS as u64)).then_some(Repeat::Possible);
            engine.read(Record { repeat, ..record_of(&entry, behind) }, Instant::now());
        }
        Ok(())
    }

    /// Goes back for some of the entries that tail sampling keeps. Returns whether there were any.
    fn read_kept(&mut self, cursor: &Cursor) -> Result<bool, disk::Error> {
        for count in 0..AGAIN_PER_STEP {
            let Some(wanted) = self.engine.lock().next_kept(PARTITION, Instant::now()) else { return Ok(count > 0) };
            match self.buffer.read(cursor.start_of(cursor.count_before(wanted.offset)))? {
                Some((Some(entry), behind)) if behind.as_offset() - 1 == wanted.offset => {
                    self.engine.lock().read_kept(wanted, record_of(&entry, behind), Instant::now());
                }
                // It was damaged since its first reading, and is now set aside.
                _ => _ = self.engine.lock().give_up_kept(wanted, wanted.offset + 1),
            }
        }
        Ok(true)
    }

    /// Goes back for some of the entries that were postponed for their tenant's sake. Returns whether there are any.
    fn read_postponed(&mut self, cursor: &Cursor) -> Result<bool, disk::Error> {
        let Some(mut pass) = self.engine.lock().start_pass() else { return Ok(false) };
        let Some(offsets) = pass.ranges().remove(&PARTITION) else { return Ok(false) };
        let first = cursor.count_before(offsets.start);
        for index in first..first + AGAIN_PER_STEP {
            let Some(&(behind, is_entry)) =
                cursor.held.get(index).filter(|(behind, _)| behind.as_offset() <= offsets.end)
            else {
                self.engine.lock().ledger.pass_reached(&mut pass, PARTITION, offsets.end);
                break;
            };
            if pass.is_over() || !self.engine.lock().has_room_for_pass() {
                break;
            }
            // Damage was set aside when it was first met.
            if is_entry && let Some((Some(entry), found)) = self.buffer.read(cursor.start_of(index))? {
                self.engine.lock().read_postponed(&mut pass, record_of(&entry, found), Instant::now());
            }
            self.engine.lock().ledger.pass_reached(&mut pass, PARTITION, behind.as_offset());
        }
        Ok(true)
    }

    fn release(&mut self, cursor: &mut Cursor) -> Result<(), disk::Error> {
        let commit = self.engine.lock().ledger.commit_offset(PARTITION).unwrap_or(0);
        let confirmed = cursor.count_before(commit);
        let Some(&(behind, _)) = cursor.held.range(..confirmed).next_back() else { return Ok(()) };
        self.buffer.log().release(behind)?;
        cursor.released_entries += cursor.held.drain(..confirmed).filter(|(_, was_entry)| *was_entry).count() as u64;
        Ok(())
    }
}

fn record_of(entry: &Entry, behind: Position) -> Record<'_> {
    Record {
        partition: PARTITION,
        offset: behind.as_offset() - 1,
        key: None,
        value: entry.batch.otlp(),
        headers: entry.batch.forwarded().to_record(),
        encoding: Some(Encoding::OtlpProto),
        written: Some(entry.written),
        lane: Lane::Backlog,
        is_fresh: false,
        repeat: None,
        role: if entry.is_sampled { Role::Kept } else { Role::Judged },
    }
}
