//! Which records are still owed, and so how far each partition may be committed. No I/O.

mod postponed;
mod sampled;
mod tenants;
mod usage;

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use spanferry_buffer::kafka::Commit;

use self::postponed::Postponed;
use self::sampled::Sampled;
pub use self::tenants::{Pass, Standing};
use self::usage::Usage;
use super::batch::{Lane, Lease, Origin, Parts};
use super::epochs::{Epochs, Newest};
use super::offset_set::OffsetSet;
use super::progress::{Progress, Suspicion, Unfinished};
use super::tenant::TenantKey;

/// What a record costs beyond its value, so that a flood of tiny ones is bounded too.
const RECORD_OVERHEAD: usize = 128;
/// What a suspect costs beyond its span.
const SUSPECT_OVERHEAD: usize = 1024;
/// One giant stuck record clogs its own partition, and must not use up the allowance of all.
const MOST_PER_STUCK_RECORD: usize = 16 << 20;

#[derive(Debug)]
struct Owed {
    tenant: TenantKey,
    /// How many parts it has, and how many of them are not yet confirmed.
    parts: u32,
    left: u32,
    bytes: usize,
    stuck: bool,
    /// The size of its suspects, which have been copied out of it.
    suspect_bytes: usize,
    /// What its next owner should know. Most records are confirmed all at once, and never have this.
    unfinished: Option<Box<Unfinished>>,
    /// Whether the log has lost it, so that its offset means another record to the next owner.
    was_cut: bool,
}

impl Owed {
    fn unfinished(&mut self) -> &mut Unfinished {
        self.unfinished.get_or_insert_with(|| Box::new(Unfinished { parts: self.parts, ..Unfinished::default() }))
    }

    /// Once only suspects are left, the rest of it is no longer in memory. Returns the stuck bytes that this frees.
    fn shrink(&mut self) -> usize {
        let suspects = self.unfinished.as_ref().map_or(0, |unfinished| unfinished.failing.len());
        let is_left_to_suspects = self.stuck && self.left as usize <= suspects;
        let freed = if is_left_to_suspects { self.bytes.saturating_sub(self.suspect_bytes) } else { 0 };
        self.bytes -= freed;
        freed
    }
}

#[derive(Debug)]
struct Account {
    lease: Lease,
    /// The offset after the backlog lane's last record, or its start. Unknown if the brokers did not say.
    next: Option<i64>,
    /// With tail sampling, that is the first reading, and this has the other positions.
    sampled: Option<Sampled>,
    /// What a live lane has read, or an earlier owner has delivered. Of these, the ones not owed are delivered.
    ahead: OffsetSet,
    /// An earlier owner's unfinished records, until they are read again.
    inherited: BTreeMap<i64, Unfinished>,
    epochs: Epochs,
    owed: BTreeMap<i64, Owed>,
    postponed: Postponed,
    /// For each tenant, the last offset behind the backlog lane of which anything is delivered.
    last_delivered: HashMap<TenantKey, i64>,
    /// Changes whenever the offsets may come to mean other records. There is none once the partition is leaving.
    generation: Option<u64>,
    moving_bytes: usize,
    stuck_bytes: usize,
}

impl Account {
    /// Drops what is known of the records at these offsets, since others may stand there now.
    fn forget(&mut self, offsets: Range<i64>) {
        self.ahead = self.ahead.within(0..offsets.start).chain(self.ahead.within(offsets.end..i64::MAX)).collect();
        self.inherited.retain(|offset, _| !offsets.contains(offset));
        self.generation = self.generation.map(|generation| generation + 1);
        self.owed.range_mut(offsets).for_each(|(_, owed)| owed.was_cut = true);
    }
}

#[derive(Debug, Default)]
pub struct Ledger {
    accounts: HashMap<i32, Account>,
    last_lease: Lease,
    moving: Usage,
    stuck_bytes: usize,
    /// The tenants that the backend refuses or throttles.
    held_up: Vec<TenantKey>,
    /// Those of them that may have one record beyond their share.
    one_more: Vec<TenantKey>,
    /// A hash of the settings that decide a record's tenant.
    pub(super) tenant_settings: u64,
}

impl Ledger {
    pub(super) fn assign(&mut self, partition: i32, start: Option<i64>, mut saved: Progress) {
        self.revoke(partition);
        // Otherwise the postponed records would not be recognised.
        if saved.tenant_settings != self.tenant_settings {
            saved.forget_from(saved.first_postponed().unwrap_or(i64::MAX));
        }
        self.last_lease += 1;
        let account = Account {
            lease: self.last_lease,
            next: start,
            sampled: None,
            ahead: saved.done,
            inherited: saved.unfinished,
            epochs: saved.epochs,
            owed: BTreeMap::new(),
            postponed: Postponed::restore(saved.postponed),
            last_delivered: HashMap::default(),
            generation: Some(self.last_lease << 32),
            moving_bytes: 0,
            stuck_bytes: 0,
        };
        self.accounts.insert(partition, account);
    }

    /// Forgets the partition, and returns the lease that ends.
    pub(super) fn revoke(&mut self, partition: i32) -> Option<Lease> {
        let account = self.accounts.remove(&partition)?;
        account.owed.values().filter(|owed| !owed.stuck).for_each(|owed| self.moving.remove(owed.tenant, owed.bytes));
        self.stuck_bytes -= account.stuck_bytes;
        Some(account.lease)
    }

    pub fn partitions(&self) -> Vec<i32> {
        let mut partitions: Vec<i32> = self.accounts.keys().copied().collect();
        partitions.sort_unstable();
        partitions
    }

    pub fn origin(&self, partition: i32, offset: i64) -> Option<Origin> {
        self.accounts.get(&partition).map(|account| Origin { lease: account.lease, partition, offset })
    }

    /// Whether the record is this lane's to deliver, or the other has read it.
    pub(super) fn is_new(&self, origin: Origin, lane: Lane) -> bool {
        self.accounts.get(&origin.partition).is_some_and(|account| {
            !account.ahead.contains(origin.offset)
                && (lane == Lane::Backlog || account.next.is_some_and(|next| next <= origin.offset))
        })
    }

    /// Where the backlog lane is.
    pub fn next_offset(&self, partition: i32) -> Option<i64> {
        self.accounts.get(&partition)?.next
    }

    /// The first offset from `offset` on that neither a live lane nor an earlier owner has taken.
    pub fn first_unread(&self, partition: i32, offset: i64) -> i64 {
        self.accounts.get(&partition).map_or(offset, |account| account.ahead.skip(offset))
    }

    /// Returns whether the partition had no position, as when it had no leader at its assignment.
    pub fn start_if_unknown(&mut self, partition: i32, offset: i64) -> bool {
        let account = self.accounts.get_mut(&partition).filter(|account| account.next.is_none());
        account.map(|account| account.next = Some(offset)).is_some()
    }

    /// The epoch with which to check that the log still holds what the backlog lane has read.
    pub fn position_epoch(&self, partition: i32) -> Option<i32> {
        let account = self.accounts.get(&partition)?;
        account.epochs.before(account.next?)
    }

    /// The newest record that was read, if the broker sets the records' times.
    pub fn newest(&self, partition: i32) -> Option<Newest> {
        self.accounts.get(&partition)?.epochs.newest
    }

    /// Notes something of the log's epochs. If that shows a cut, it is returned, and those offsets are read afresh.
    /// Their earlier records stay owed, since ours are the only copies left.
    pub fn check_log(
        &mut self,
        partition: i32,
        note: impl FnOnce(&mut Epochs) -> Option<Range<i64>>,
    ) -> Option<Range<i64>> {
        let account = self.accounts.get_mut(&partition)?;
        let cut = note(&mut account.epochs)?;
        let had_postponed = !account.postponed.is_empty();
        account.forget(cut.clone());
        account.postponed.forget_from(cut.start);
        account.next = account.next.map(|next| next.min(cut.start));
        account.sampled.iter_mut().for_each(|sampled| sampled.cut_at(cut.start));
        // What was listed beyond the cut may include postponed records, which are no longer told apart.
        if had_postponed {
            account.forget(cut.start..i64::MAX);
        }
        Some(cut)
    }

    /// Drops all that is known of the log, after the client has gone back for a reason that no epoch explains.
    pub fn forget_log(&mut self, partition: i32) {
        if let Some(account) = self.accounts.get_mut(&partition) {
            account.forget(0..i64::MAX);
            account.epochs = Epochs::default();
        }
    }

    /// What an earlier owner has said of a record that is about to be read.
    pub(super) fn take_inherited(&mut self, origin: Origin) -> Option<Unfinished> {
        held(&mut self.accounts, origin)?.inherited.remove(&origin.offset)
    }

    /// Notes a record that was read, and returns the offsets that the backlog lane found missing before it.
    pub(super) fn read(
        &mut self,
        origin: Origin,
        lane: Lane,
        tenant: TenantKey,
        parts: u32,
        value_bytes: usize,
    ) -> Vec<Range<i64>> {
        let Some(account) = self.accounts.get_mut(&origin.partition) else { return Vec::new() };
        if parts > 0 {
            self.one_more.retain(|&other| other != tenant);
            let new = Owed {
                tenant,
                parts,
                left: 0,
                bytes: 0,
                stuck: false,
                suspect_bytes: 0,
                unfinished: None,
                was_cut: false,
            };
            let owed = account.owed.entry(origin.offset).or_insert(new);
            let bytes = if owed.left == 0 { value_bytes + RECORD_OVERHEAD } else { 0 };
            owed.left += parts;
            owed.bytes += bytes;
            account.moving_bytes += bytes;
            self.moving.add(owed.tenant, bytes);
        }
        if lane == Lane::Live {
            account.ahead.insert(origin.offset..origin.offset + 1);
        }
        if lane != Lane::Backlog {
            return Vec::new();
        }
        if let Some(sampled) = &mut account.sampled {
            sampled.second_reading = origin.offset + 1;
            return Vec::new();
        }
        match account.next.replace(origin.offset + 1) {
            Some(expected) if expected < origin.offset => account.ahead.missing(expected..origin.offset),
            _ => Vec::new(),
        }
    }

    /// Moves past offsets that hold no record to read, and returns those that were never read.
    pub fn skip_to(&mut self, partition: i32, offset: i64) -> Vec<Range<i64>> {
        let Some(account) = self.accounts.get_mut(&partition) else { return Vec::new() };
        // The second reading is ahead of the first when that has gone back.
        let Some(unread) = account.next.max(account.reached()) else { return Vec::new() };
        account.next = account.next.max(Some(offset));
        if unread < offset { account.ahead.missing(unread..offset) } else { Vec::new() }
    }

    /// Notes that the parts have an outcome. Those from an earlier lease change nothing.
    pub(super) fn confirm(&mut self, confirmed: &[Parts]) {
        for Parts { origin, numbers } in confirmed {
            let Some(account) = held(&mut self.accounts, *origin) else { continue };
            let reached = account.reached();
            let Some(owed) = account.owed.get_mut(&origin.offset) else { continue };
            if Some(origin.offset) < reached {
                note_delivered(&mut account.last_delivered, owed.tenant, origin.offset);
            }
            owed.left = owed.left.saturating_sub(numbers.end - numbers.start);
            if owed.left > 0 {
                let unfinished = owed.unfinished();
                unfinished.confirmed.insert(numbers.start.into()..numbers.end.into());
                unfinished.failing.retain(|part, _| !numbers.contains(part));
                let freed = owed.shrink();
                account.stuck_bytes -= freed;
                self.stuck_bytes -= freed;
                continue;
            }
            if owed.stuck {
                account.stuck_bytes -= owed.bytes;
                self.stuck_bytes -= owed.bytes;
            } else {
                account.moving_bytes -= owed.bytes;
                self.moving.remove(owed.tenant, owed.bytes);
            }
            account.owed.remove(&origin.offset);
        }
    }

    /// Notes how far a suspect's check has got, for the record's next owner.
    pub(super) fn note_failing(&mut self, suspect: &Parts, suspicion: Suspicion) {
        let Some(account) = held(&mut self.accounts, suspect.origin) else { return };
        if let Some(owed) = account.owed.get_mut(&suspect.origin.offset) {
            owed.unfinished().failing.insert(suspect.numbers.start, suspicion);
        }
    }

    /// Notes a span that is refused alone, and that takes `bytes` as a request of its own.
    pub(super) fn note_suspect(&mut self, suspect: &Parts, bytes: usize) {
        self.mark_stuck(std::slice::from_ref(suspect));
        self.note_failing(suspect, Suspicion::default());
        let Some(account) = held(&mut self.accounts, suspect.origin) else { return };
        let Some(owed) = account.owed.get_mut(&suspect.origin.offset) else { return };
        owed.suspect_bytes += bytes + SUSPECT_OVERHEAD;
        let freed = owed.shrink();
        account.stuck_bytes -= freed;
        self.stuck_bytes -= freed;
    }

    /// Charges the records to their own partitions, so that they do not use up the room of the others.
    pub(super) fn mark_stuck(&mut self, stuck: &[Parts]) {
        for &Parts { origin, .. } in stuck {
            let Some(account) = held(&mut self.accounts, origin) else { continue };
            let Some(owed) = account.owed.get_mut(&origin.offset).filter(|owed| !owed.stuck) else { continue };
            owed.stuck = true;
            account.moving_bytes -= owed.bytes;
            self.moving.remove(owed.tenant, owed.bytes);
            owed.bytes = owed.bytes.min(MOST_PER_STUCK_RECORD);
            account.stuck_bytes += owed.bytes;
            self.stuck_bytes += owed.bytes;
        }
    }

    /// The oldest offset that is not confirmed.
    pub fn first_undelivered(&self, partition: i32) -> Option<i64> {
        let account = self.accounts.get(&partition)?;
        let Account { owed, ahead, epochs, postponed, .. } = account;
        let next = account.reached();
        // Beyond its epoch, the next owner would no longer ask whether that epoch's records were cut off.
        let first_unread = next.map(|next| ahead.skip(next).min(epochs.end_of_epoch_before(next).unwrap_or(i64::MAX)));
        owed.keys().next().copied().into_iter().chain(first_unread).chain(postponed.first()).min()
    }

    /// The same, unless tail sampling needs earlier records.
    pub fn commit_offset(&self, partition: i32) -> Option<i64> {
        let needed_from = self.accounts.get(&partition)?.needed_from();
        Some(self.first_undelivered(partition)?.min(needed_from.unwrap_or(i64::MAX)))
    }

    /// That offset, with all that is confirmed beyond it.
    pub(super) fn commit(&self, partition: i32) -> Option<Commit> {
        let offset = self.commit_offset(partition)?;
        let account = self.accounts.get(&partition)?;
        let Account { owed, ahead, inherited, epochs, .. } = account;
        let next = account.reached();
        let postponed = self.postponed_for_commit(account);
        let is_postponed = |offset, owed: &Owed| {
            postponed.get(&owed.tenant).is_some_and(|offsets| offsets.contains(offset)) && !owed.was_cut
        };
        let read: OffsetSet = ahead.within(offset..i64::MAX).chain(next.map(|next| offset..next)).collect();
        let mut done = OffsetSet::default();
        for Range { mut start, end } in read.iter() {
            for (&owed, _) in owed.range(start..end).filter(|(offset, owed)| !is_postponed(**offset, owed)) {
                done.insert(start..owed);
                start = owed + 1;
            }
            done.insert(start..end);
        }
        let mut unfinished = inherited.clone();
        for (&offset, owed) in owed.iter().filter(|(_, owed)| !owed.was_cut) {
            unfinished.extend(owed.unfinished.as_deref().map(|record| (offset, record.clone())));
        }
        let progress = Progress {
            done,
            unfinished,
            epochs: epochs.clone(),
            postponed,
            tenant_settings: self.tenant_settings,
            waiting: self.waiting(partition),
        };
        Some(Commit { offset, metadata: progress.to_metadata(offset) })
    }

    /// The leases under which these partitions are held.
    pub(super) fn leases(&self, partitions: &[i32]) -> Vec<Lease> {
        partitions.iter().filter_map(|partition| Some(self.accounts.get(partition)?.lease)).collect()
    }

    /// Has the offsets from `offset` on read again.
    pub fn forget_ahead(&mut self, partition: i32, offset: i64) {
        if let Some(account) = self.accounts.get_mut(&partition) {
            account.forget(offset..i64::MAX);
        }
    }

    /// Drops the live ranges and epochs that the backlog lane has passed and that are committed.
    pub(super) fn tidy(&mut self) {
        for account in self.accounts.values_mut() {
            let reached = account.reached();
            let passed = account
                .owed
                .keys()
                .next()
                .copied()
                .into_iter()
                .chain(reached)
                .chain(account.needed_from())
                .chain(account.postponed.first())
                .min();
            account.inherited.retain(|&offset, _| reached <= Some(offset) || account.postponed.may_contain(offset));
            account.last_delivered.retain(|_, &mut offset| Some(offset) >= passed);
            account.ahead.forget_before(passed.unwrap_or(0));
            account.epochs.forget_before(passed.unwrap_or(0));
        }
    }

    /// Whether the partition has records on their way that may be confirmed any moment.
    pub fn is_moving(&self, partition: i32) -> bool {
        self.accounts.get(&partition).is_some_and(|account| account.moving_bytes > 0)
    }

    /// The bytes that count against `budget`. Stuck records have an allowance of the same size to themselves, and so
    /// have the tenants that are held up.
    pub fn pending_bytes(&self, budget: usize) -> usize {
        self.moving.total() - self.held_up_bytes().min(budget) + self.stuck_bytes.saturating_sub(budget)
    }

    /// Whether the partition has used up its share of the allowance for stuck records.
    pub(super) fn is_clogged(&self, partition: i32, budget: usize) -> bool {
        let is_over = |account: &Account| account.stuck_bytes > budget / 2 / self.accounts.len();
        self.stuck_bytes > 0 && self.accounts.get(&partition).is_some_and(is_over)
    }
}

fn note_delivered(last_delivered: &mut HashMap<TenantKey, i64>, tenant: TenantKey, offset: i64) {
    let last = last_delivered.entry(tenant).or_insert(offset);
    *last = offset.max(*last);
}

fn held(accounts: &mut HashMap<i32, Account>, origin: Origin) -> Option<&mut Account> {
    accounts.get_mut(&origin.partition).filter(|account| account.lease == origin.lease)
}

#[cfg(test)]
mod tests;
