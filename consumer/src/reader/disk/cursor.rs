//! The disk reader's place in its log.

use std::collections::VecDeque;

use spanferry_buffer::disk::Position;

use crate::engine::offset_set::OffsetSet;

/// How far the log is read and released.
#[derive(Default)]
pub struct Cursor {
    pub read: Position,
    /// The position behind each stretch that is read and not released, and whether it was an entry.
    pub held: VecDeque<(Position, bool)>,
    pub read_entries: u64,
    pub released_entries: u64,
    /// Damaged stretches and missing files. They count as done, but are not saved so, since someone may restore them.
    pub skipped: OffsetSet,
    /// While waiting entries are moved to the log's end, where that end was.
    pub moving_until: Option<Position>,
    /// How many spans had been delivered or sampled out when that last began. Without any more, it would free nothing.
    pub delivered_at_move: Option<u64>,
    pub moved_entries: u64,
}

impl Cursor {
    pub fn advance(&mut self, behind: Position, is_entry: bool) {
        const SEGMENT: i64 = 1 << 32;
        let from = self.read.as_offset();
        let to = behind.as_offset();
        let whole_segments = (from / SEGMENT + 1).saturating_mul(SEGMENT)..to / SEGMENT * SEGMENT;
        self.skipped.insert(if is_entry { whole_segments } else { from..to });
        self.read = behind;
        self.read_entries += u64::from(is_entry);
        self.held.push_back((behind, is_entry));
    }

    /// How many of the held stretches lie before `offset`.
    pub fn count_before(&self, offset: i64) -> usize {
        self.held.partition_point(|(behind, _)| behind.as_offset() <= offset)
    }

    /// From where to read the held stretch with this index.
    pub fn start_of(&self, index: usize) -> Position {
        let before = index.checked_sub(1).and_then(|before| self.held.get(before));
        before.map_or(Position::default(), |(behind, _)| *behind)
    }

    /// Has the log read again from the stretch that holds `offset`.
    pub fn go_back(&mut self, offset: i64) {
        let index = self.count_before(offset);
        self.read = self.start_of(index);
        self.read_entries -= self.held.drain(index..).filter(|(_, is_entry)| *is_entry).count() as u64;
    }
}
