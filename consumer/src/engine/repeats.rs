//! Recognises a record that was written twice, as when a sender or the spool did not hear that Kafka had it.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::Record;
use super::tenant::TenantKey;

const SLOTS: usize = 1 << 15;

/// The hash and the offset of records that were lately read. Each has one slot, and pushes out the one before it.
pub struct RecentRecords(Box<[(u64, i64)]>);

impl Default for RecentRecords {
    fn default() -> Self {
        Self(vec![(0, 0); SLOTS].into())
    }
}

impl RecentRecords {
    /// Returns whether an equal record stands earlier in the partition. That one gets an outcome of its own.
    pub fn insert(&mut self, record: &Record<'_>, tenant: TenantKey) -> bool {
        let hash = FixedState::default().hash_one((record.partition, tenant, record.value));
        let (known, offset) = &mut self.0[hash as usize % SLOTS];
        if *known == hash && *offset < record.offset {
            return true;
        }
        *known = hash;
        *offset = record.offset;
        false
    }
}
