//! Frees a full log by moving the entries that wait to its end.

use std::time::Instant;

use spanferry_buffer::disk::{self, DiskStatus, Position};

use super::{Cursor, DiskReader, PARTITION};
use crate::Status;
use crate::engine::ledger::Standing;

impl DiskReader<'_> {
    /// One entry that waits keeps all the delivered ones behind it in the log. A full log takes no new traces, for
    /// which a suspect waits, and none of the other tenants. Metrics have to keep their places all the same.
    pub(super) fn start_moving_if_full(&self, cursor: &mut Cursor, status: &Status) {
        if self.buffer.signal().is_ordered() {
            return;
        }
        let DiskStatus { bytes, free_bytes, refusal, .. } = self.buffer.status();
        if cursor.moving_until.is_none() && (refusal.is_some() || free_bytes < bytes / 4) {
            let delivered = Some(status.snapshot().spans_delivered);
            if std::mem::replace(&mut cursor.delivered_at_move, delivered) != delivered {
                cursor.moving_until = Some(cursor.read);
            }
        }
    }

    /// Writes what is left of the oldest entry at the log's end, if it waits. Returns whether it can now be released.
    pub(super) fn move_oldest(&mut self, cursor: &mut Cursor) -> Result<bool, disk::Error> {
        let oldest = cursor.held.front().filter(|(behind, _)| Some(*behind) <= cursor.moving_until);
        let Some(&(behind, is_entry)) = oldest else {
            cursor.moving_until = None;
            return Ok(false);
        };
        let offset = behind.as_offset() - 1;
        if is_entry && let Some((Some(entry), _)) = self.buffer.read(Position::default())? {
            let standing = self.engine.lock().standing(PARTITION, offset, entry.batch.forwarded());
            match standing {
                Standing::Moving => return Ok(false),
                Standing::Done => {}
                Standing::Waiting(confirmed) => {
                    let rest = entry.batch.filter(|index| !confirmed.contains(index as i64));
                    self.buffer.put_back(&[rest], entry.written)?;
                    cursor.moved_entries += 1;
                }
            }
        }
        self.engine.lock().record_moved(PARTITION, offset, Instant::now());
        Ok(true)
    }
}
