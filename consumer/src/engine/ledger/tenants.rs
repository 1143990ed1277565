//! Keeping a tenant that the backend holds up from taking the room of the others.
//!
//! Beyond its share of memory, its records are *postponed*: the backlog lane passes over them, the commit stays before
//! them, and a [`Pass`] reads them once there is room.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::{Account, Ledger, Owed, held, note_delivered};
use crate::engine::batch::{Lane, Origin, Parts};
use crate::engine::offset_set::OffsetSet;
use crate::engine::tenant::TenantKey;

/// A tenant that is held up may have this fraction of the budget.
const SHARE: usize = 8;
/// The same once such tenants together have as much as the budget.
const LEAST_SHARE: usize = 64;
/// With more owed records than this, a commit's metadata may have no room to list them one by one.
const MOST_LISTED: usize = 300;

/// One reading of postponed records, in the order of their offsets.
#[derive(Debug)]
pub struct Pass {
    tenants: BTreeSet<TenantKey>,
    /// Each partition's generation, and the offsets to read.
    partitions: BTreeMap<i32, (u64, Range<i64>)>,
    is_over: bool,
}

#[derive(Debug)]
pub enum Standing {
    Done,
    /// It may be confirmed any moment.
    Moving,
    /// It has a suspect, or its tenant is held up. These of its spans are confirmed.
    Waiting(OffsetSet),
}

impl Pass {
    pub fn ranges(&self) -> BTreeMap<i32, Range<i64>> {
        self.partitions.iter().map(|(&partition, (_, range))| (partition, range.clone())).collect()
    }

    /// Whether it has to end early, because a tenant has no more room or a partition has changed.
    pub fn is_over(&self) -> bool {
        self.is_over
    }

    pub fn end(&mut self) {
        self.is_over = true;
    }
}

impl Account {
    /// The tenant's newest owed records, behind the last one of which anything is known. No other of its records that
    /// was read lies between them, so one range can stand for them.
    fn untouched(&self, tenant: TenantKey) -> Vec<i64> {
        let after = self.last_delivered.get(&tenant).map_or(i64::MIN, |last| last + 1);
        let own = self
            .owed
            .range(after..self.reached().unwrap_or(after).max(after))
            .filter(|(_, owed)| owed.tenant == tenant);
        let is_untouched = |owed: &Owed| !owed.stuck && !owed.was_cut && owed.unfinished.is_none();
        let mut offsets =
            Vec::from_iter(own.rev().take_while(|(_, owed)| is_untouched(owed)).map(|(&offset, _)| offset));
        offsets.reverse();
        offsets
    }
}

impl Ledger {
    pub(in crate::engine) fn set_held_up(&mut self, tenants: Vec<TenantKey>) {
        self.held_up = tenants;
    }

    /// A tenant whose share holds only bad spans needs a good one to show that it is not down.
    pub(in crate::engine) fn allow_one_more(&mut self, tenants: Vec<TenantKey>) {
        self.one_more = tenants;
    }

    pub(super) fn held_up_bytes(&self) -> usize {
        self.held_up.iter().map(|&tenant| self.moving.of(tenant)).sum()
    }

    fn has_no_room(&self, tenant: TenantKey, budget: usize) -> bool {
        let share = || match self.held_up_bytes() < budget {
            true if self.one_more.contains(&tenant) => budget,
            true => budget / SHARE,
            false => budget / LEAST_SHARE,
        };
        self.held_up.contains(&tenant) && self.moving.of(tenant) > share()
    }

    fn has_postponed(&self, partition: i32) -> bool {
        self.accounts.get(&partition).is_some_and(|account| !account.postponed.is_empty())
    }

    /// Whether a new record has to wait. A live lane just leaves it to the backlog lane, which notes it.
    pub(in crate::engine) fn postpones(
        &mut self,
        origin: Origin,
        lane: Lane,
        tenant: TenantKey,
        is_fresh: bool,
        budget: usize,
    ) -> bool {
        if self.held_up.is_empty() && !self.has_postponed(origin.partition) {
            return false;
        }
        let has_no_room = self.has_no_room(tenant, budget);
        let Some(Account { postponed, .. }) = held(&mut self.accounts, origin) else { return false };
        let has_to_wait = has_no_room || postponed.holds_back(tenant, origin.offset, is_fresh);
        match lane {
            Lane::Backlog if has_to_wait => postponed.add(tenant, origin.offset),
            Lane::Backlog => postponed.close(tenant),
            Lane::Live | Lane::Postponed => {}
        }
        has_to_wait
    }

    /// Notes that the backlog lane has met a record of the tenant that it need not deliver.
    pub(in crate::engine) fn passed_over(&mut self, origin: Origin, tenant: TenantKey) {
        let Some(account) = held(&mut self.accounts, origin) else { return };
        account.postponed.close(tenant);
        if !account.postponed.contains(tenant, origin.offset) {
            note_delivered(&mut account.last_delivered, tenant, origin.offset);
        }
    }

    /// The held-up tenants that have more than their share, if together they have more than their allowance.
    /// They have taken it before they were known to be held up.
    pub(in crate::engine) fn tenants_to_evict(&self, budget: usize) -> Vec<TenantKey> {
        let is_over = self.held_up_bytes() > budget;
        self.held_up.iter().copied().filter(|&tenant| is_over && self.moving.of(tenant) > 2 * budget / SHARE).collect()
    }

    /// Postpones the tenant's records that are wholly unsent, and returns their partitions and offsets.
    /// None of them may be in flight or have a letter.
    pub(in crate::engine) fn evict(&mut self, tenant: TenantKey) -> BTreeSet<(i32, i64)> {
        let mut evicted = BTreeSet::new();
        for (&partition, account) in &mut self.accounts {
            let offsets = account.untouched(tenant);
            let (Some(&first), Some(&last)) = (offsets.first(), offsets.last()) else { continue };
            account.postponed.insert(tenant, first..last + 1);
            // A pass under way may be beyond them.
            account.generation = account.generation.map(|generation| generation + 1);
            for owed in offsets.iter().filter_map(|offset| account.owed.remove(offset)) {
                account.moving_bytes -= owed.bytes;
                self.moving.remove(tenant, owed.bytes);
            }
            evicted.extend(offsets.into_iter().map(|offset| (partition, offset)));
        }
        evicted
    }

    /// How a record stands that the backlog lane has passed.
    pub(in crate::engine) fn standing(&self, origin: Origin, tenant: TenantKey) -> Standing {
        let Some(account) = self.accounts.get(&origin.partition) else { return Standing::Moving };
        match account.owed.get(&origin.offset) {
            _ if account.postponed.contains(tenant, origin.offset) => Standing::Waiting(OffsetSet::default()),
            None => Standing::Done,
            Some(owed) if !owed.stuck && !self.held_up.contains(&tenant) => Standing::Moving,
            Some(owed) => {
                Standing::Waiting(owed.unfinished.as_ref().map(|record| record.confirmed.clone()).unwrap_or_default())
            }
        }
    }

    /// Counts the oldest record as done, and all before it.
    pub(in crate::engine) fn write_off(&mut self, origin: Origin) {
        self.confirm(&[Parts { origin, numbers: 0..u32::MAX }]);
        let Some(Account { postponed, .. }) = held(&mut self.accounts, origin) else { return };
        for (tenant, _) in Vec::from_iter(postponed.bounds()) {
            postponed.forget_before(tenant, origin.offset + 1);
        }
    }

    /// Lets no pass read the partition any more.
    pub(in crate::engine) fn end_passes(&mut self, partition: i32) {
        self.accounts.entry(partition).and_modify(|account| account.generation = None);
    }

    /// A pass for the tenants that have room. It stays behind the backlog lane.
    pub(in crate::engine) fn start_pass(&self, budget: usize) -> Option<Pass> {
        let mut pass = Pass { tenants: BTreeSet::new(), partitions: BTreeMap::new(), is_over: false };
        for (&partition, account) in &self.accounts {
            let (Some(generation), Some(next)) = (account.generation, account.reached()) else { continue };
            // Only with half of its share free, so that a pass is worth starting.
            for (tenant, offsets) in
                account.postponed.bounds().filter(|(tenant, _)| !self.has_no_room(*tenant, budget / 2))
            {
                let end = offsets.end.min(next);
                if offsets.start < end {
                    pass.tenants.insert(tenant);
                    let (_, range) = pass.partitions.entry(partition).or_insert((generation, offsets.start..end));
                    *range = range.start.min(offsets.start)..range.end.max(end);
                }
            }
        }
        (!pass.partitions.is_empty()).then_some(pass)
    }

    /// The account, unless the pass is over, or has to be because the offsets may mean other records by now.
    fn account_in(&mut self, pass: &mut Pass, partition: i32) -> Option<&mut Account> {
        let (generation, _) = pass.partitions.get(&partition)?;
        let account = self.accounts.get_mut(&partition).filter(|account| account.generation == Some(*generation));
        pass.is_over |= account.is_none();
        account.filter(|_| !pass.is_over)
    }

    /// Whether a record that the pass has read is to be delivered now. It is then no longer postponed.
    pub(in crate::engine) fn takes_postponed(
        &mut self,
        pass: &mut Pass,
        origin: Origin,
        tenant: TenantKey,
        budget: usize,
    ) -> bool {
        let has_no_room = self.has_no_room(tenant, budget);
        let Some(account) = self.account_in(pass, origin.partition) else { return false };
        if !pass.tenants.contains(&tenant) || !account.postponed.contains(tenant, origin.offset) {
            return false;
        }
        pass.is_over = has_no_room;
        if !has_no_room {
            account.postponed.forget_before(tenant, origin.offset + 1);
        }
        !has_no_room
    }

    /// Notes that the pass has met all that the log still holds before `offset`.
    pub fn pass_reached(&mut self, pass: &mut Pass, partition: i32, offset: i64) {
        let Some(account) = self.account_in(pass, partition) else { return };
        pass.tenants.iter().for_each(|&tenant| account.postponed.forget_before(tenant, offset));
    }

    /// The postponed offsets for a commit. Where owed records are many, those of held-up tenants count among them,
    /// which takes little room.
    pub(super) fn postponed_for_commit(&self, account: &Account) -> BTreeMap<TenantKey, OffsetSet> {
        let mut postponed = account.postponed.save();
        for &tenant in self.held_up.iter().filter(|_| account.owed.len() > MOST_LISTED) {
            let offsets = account.untouched(tenant);
            let (Some(&first), Some(&last)) = (offsets.first(), offsets.last()) else { continue };
            postponed.entry(tenant).or_default().insert(first..last + 1);
        }
        postponed
    }
}
