//! The positions of a partition that is tail-sampled. Its source's position is that of the first reading, and records
//! come to be owed only with the second.

use super::{Account, Ledger};
use crate::engine::progress::Waiting;
use crate::engine::tenant::TenantKey;

#[derive(Debug)]
pub struct Sampled {
    /// The offset after the last record that the second reading has taken or passed over.
    pub second_reading: i64,
    /// The commit stays here, although more is delivered, since later records' verdicts depend on the records between.
    pub needed_from: i64,
    pub waiting: Option<Waiting>,
    /// Whether the log was cut since the first reading began.
    pub was_cut: bool,
}

impl Sampled {
    pub fn cut_at(&mut self, offset: i64) {
        self.second_reading = self.second_reading.min(offset);
        self.needed_from = self.needed_from.min(offset);
        self.was_cut = true;
    }
}

impl Account {
    /// The offset after the last record that was owed, delivered, postponed or dropped in the order of the log.
    pub(super) fn reached(&self) -> Option<i64> {
        self.sampled.as_ref().map(|sampled| sampled.second_reading).or(self.next)
    }

    pub(super) fn needed_from(&self) -> Option<i64> {
        self.sampled.as_ref().map(|sampled| sampled.needed_from)
    }
}

impl Ledger {
    /// If the first reading has yet to start, or has to start again after a cut, moves it to where it does.
    /// Returns the position of the second reading then.
    pub(in crate::engine) fn restart_first_reading(&mut self, partition: i32) -> Option<i64> {
        let account = self.accounts.get_mut(&partition)?;
        if account.sampled.as_ref().is_some_and(|sampled| !sampled.was_cut) {
            return None;
        }
        let position = account.next?;
        let needed_from = account.needed_from().map_or(position, |needed| needed.min(position));
        let second_reading = account.reached()?;
        account.next = Some(needed_from);
        account.sampled = Some(Sampled { second_reading, needed_from, waiting: None, was_cut: false });
        Some(second_reading)
    }

    /// A source that goes back by itself has met another log from that record on.
    pub(in crate::engine) fn start_over_if_beyond(&mut self, partition: i32, offset: i64) {
        if let Some(account) = self.accounts.get_mut(&partition).filter(|account| account.next > Some(offset)) {
            account.forget(offset..i64::MAX);
            account.next = Some(offset);
            account.sampled.iter_mut().for_each(|sampled| sampled.cut_at(offset));
        }
    }

    pub(in crate::engine) fn move_first_reading(&mut self, partition: i32, offset: i64) {
        self.accounts.entry(partition).and_modify(|account| account.next = Some(offset));
    }

    pub fn second_reading(&self, partition: i32) -> Option<i64> {
        self.accounts.get(&partition)?.reached()
    }

    pub(in crate::engine) fn move_second_reading(&mut self, partition: i32, offset: i64) {
        if let Some(sampled) = self.sampled_mut(partition) {
            sampled.second_reading = sampled.second_reading.max(offset);
        }
    }

    /// There is none while the second reading must not go on.
    pub(in crate::engine) fn sampled_generation(&self, partition: i32) -> Option<u64> {
        let account = self.accounts.get(&partition)?;
        account.generation.filter(|_| account.sampled.as_ref().is_some_and(|sampled| !sampled.was_cut))
    }

    /// Whether a record that the second reading has passed is postponed, or may yet be.
    pub(in crate::engine) fn may_read_again(&self, partition: i32, offset: i64, tenant: TenantKey) -> bool {
        let is_held =
            |account: &Account| account.owed.contains_key(&offset) || account.postponed.contains(tenant, offset);
        self.accounts.get(&partition).is_some_and(is_held)
    }

    pub(in crate::engine) fn note_window(&mut self, partition: i32, needed_from: Option<i64>, waiting: Waiting) {
        if let Some(sampled) = self.sampled_mut(partition) {
            sampled.needed_from = needed_from.unwrap_or(sampled.needed_from);
            sampled.waiting = Some(waiting);
        }
    }

    pub fn waiting(&self, partition: i32) -> Option<Waiting> {
        self.accounts.get(&partition)?.sampled.as_ref()?.waiting.clone()
    }

    fn sampled_mut(&mut self, partition: i32) -> Option<&mut Sampled> {
        self.accounts.get_mut(&partition)?.sampled.as_mut()
    }
}
