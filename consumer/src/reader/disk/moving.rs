//! Frees a full log by moving the entries that wait to its end.

use std::time::Instant;

use spanferry_buffer::disk::{self, DiskStatus, Entry, Position};

use super::{Cursor, DiskReader, PARTITION, record_of};
use crate::engine::ledger::Standing;
use crate::engine::offset_set::OffsetSet;
use crate::{Snapshot, Status};

impl DiskReader<'_> {
    /// One entry that waits keeps all the delivered ones behind it in the log. A full log takes no new traces, for
    /// which a suspect waits, and none of the other tenants. Metrics have to keep their places all the same.
    pub(super) fn start_moving_if_full(&mut self, cursor: &mut Cursor, status: &Status) {
        if self.buffer.signal().is_ordered() {
            return;
        }
        let DiskStatus { bytes, free_bytes, refusal, .. } = self.buffer.status();
        if cursor.moving_until.is_none() && (refusal.is_some() || free_bytes < bytes / 4) {
            let Snapshot { spans_delivered, sampling, .. } = status.snapshot();
            let sampled_out = sampling.map_or(0, |tally| tally.dropped.spans + tally.late_dropped.spans);
            let delivered = Some(spans_delivered + sampled_out);
            if std::mem::replace(&mut cursor.delivered_at_move, delivered) != delivered {
                let reached = self.engine.lock().ledger.second_reading(PARTITION).unwrap_or(0);
                cursor.moving_until = Some(cursor.start_of(cursor.count_before(reached)));
            }
        }
    }

    /// Writes what is left of the oldest undelivered entry at the log's end, if it waits. Returns whether it is done.
    pub(super) fn move_oldest(&mut self, cursor: &mut Cursor) -> Result<bool, disk::Error> {
        if cursor.moving_until.is_none() {
            return Ok(false);
        }
        let index = cursor.count_before(self.engine.lock().ledger.first_undelivered(PARTITION).unwrap_or(0));
        let oldest = cursor.held.get(index).filter(|(behind, _)| Some(*behind) <= cursor.moving_until);
        let Some(&(behind, is_entry)) = oldest else {
            cursor.moving_until = None;
            return Ok(false);
        };
        let offset = behind.as_offset() - 1;
        if is_entry && let Some((Some(entry), _)) = self.buffer.read(cursor.start_of(index))? {
            let standing = self.engine.lock().standing(PARTITION, offset, entry.batch.forwarded());
            match standing {
                Standing::Moving => return Ok(false),
                Standing::Done => {}
                Standing::Waiting(confirmed) => {
                    cursor.moved_entries += u64::from(self.put_back(&entry, behind, &confirmed)?);
                }
            }
        }
        self.engine.lock().record_moved(PARTITION, offset, Instant::now());
        Ok(true)
    }

    /// Returns whether anything is left to write.
    fn put_back(&mut self, entry: &Entry, behind: Position, confirmed: &OffsetSet) -> Result<bool, disk::Error> {
        let part = self.engine.lock().sampled_part(&record_of(entry, behind));
        let rest = part.as_ref().unwrap_or(&entry.batch).filter(|index| !confirmed.contains(index as i64));
        let rest = rest.with_forwarded(entry.batch.forwarded().clone());
        if rest.is_empty() {
            return Ok(false);
        }
        match self.is_sampling {
            true => self.buffer.put_back_sampled(&rest, entry.written)?,
            false => self.buffer.put_back(&[rest], entry.written)?,
        }
        Ok(true)
    }
}
