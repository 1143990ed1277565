//! Which records are still owed, and so how far each partition may be committed. No I/O.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;

use crate::parcel::{Lease, Source};

/// What a record costs beyond its value, so that a flood of tiny ones is bounded too.
const RECORD_OVERHEAD: usize = 128;
/// One giant stuck record clogs its own partition, and must not use up the allowance of all.
const MOST_PER_STUCK_RECORD: usize = 16 << 20;

#[derive(Debug)]
struct Owed {
    /// Spans and dead letters that are not yet confirmed.
    parts: usize,
    bytes: usize,
    stuck: bool,
}

#[derive(Debug)]
struct Account {
    lease: Lease,
    /// The offset after everything read so far, or the starting offset. Unknown if the brokers did not say.
    next: Option<i64>,
    owed: BTreeMap<i64, Owed>,
    moving_bytes: usize,
    stuck_bytes: usize,
}

#[derive(Debug, Default)]
pub struct Ledger {
    accounts: HashMap<i32, Account>,
    last_lease: Lease,
    moving_bytes: usize,
    stuck_bytes: usize,
}

impl Ledger {
    pub fn assign(&mut self, partition: i32, start: Option<i64>) {
        self.revoke(partition);
        self.last_lease += 1;
        let account =
            Account { lease: self.last_lease, next: start, owed: BTreeMap::new(), moving_bytes: 0, stuck_bytes: 0 };
        self.accounts.insert(partition, account);
    }

    /// Forgets the partition, and returns the lease that ends.
    pub fn revoke(&mut self, partition: i32) -> Option<Lease> {
        let account = self.accounts.remove(&partition)?;
        self.moving_bytes -= account.moving_bytes;
        self.stuck_bytes -= account.stuck_bytes;
        Some(account.lease)
    }

    pub fn partitions(&self) -> Vec<i32> {
        let mut partitions: Vec<i32> = self.accounts.keys().copied().collect();
        partitions.sort_unstable();
        partitions
    }

    pub fn source(&self, partition: i32, offset: i64) -> Option<Source> {
        self.accounts.get(&partition).map(|account| Source { lease: account.lease, partition, offset })
    }

    /// Notes a record that was read, and returns the offsets that were missing before it.
    pub fn read(&mut self, source: Source, parts: usize, value_bytes: usize) -> Option<Range<i64>> {
        let account = self.accounts.get_mut(&source.partition)?;
        if parts > 0 {
            let owed = account.owed.entry(source.offset).or_insert(Owed { parts: 0, bytes: 0, stuck: false });
            let bytes = if owed.parts == 0 { value_bytes + RECORD_OVERHEAD } else { 0 };
            owed.parts += parts;
            owed.bytes += bytes;
            account.moving_bytes += bytes;
            self.moving_bytes += bytes;
        }
        let expected = account.next.replace(source.offset + 1)?;
        (expected < source.offset).then_some(expected..source.offset)
    }

    /// Moves past offsets that hold no record to read, and returns them.
    pub fn skip_to(&mut self, partition: i32, offset: i64) -> Option<Range<i64>> {
        let next = self.accounts.get_mut(&partition)?.next.as_mut().filter(|next| **next < offset)?;
        Some(std::mem::replace(next, offset)..offset)
    }

    /// Confirms one part per element. A source from an earlier lease changes nothing.
    pub fn confirm(&mut self, sources: &[Source]) {
        for run in sources.chunk_by(|a, b| a == b) {
            let Some(account) = held(&mut self.accounts, run[0]) else { continue };
            let Some(owed) = account.owed.get_mut(&run[0].offset) else { continue };
            owed.parts = owed.parts.saturating_sub(run.len());
            if owed.parts == 0 {
                let (own, total) = match owed.stuck {
                    true => (&mut account.stuck_bytes, &mut self.stuck_bytes),
                    false => (&mut account.moving_bytes, &mut self.moving_bytes),
                };
                *own -= owed.bytes;
                *total -= owed.bytes;
                account.owed.remove(&run[0].offset);
            }
        }
    }

    /// Charges the records to their own partitions, so that they do not use up the room of the others.
    pub fn mark_stuck(&mut self, sources: &[Source]) {
        for &source in sources {
            let Some(account) = held(&mut self.accounts, source) else { continue };
            let Some(owed) = account.owed.get_mut(&source.offset).filter(|owed| !owed.stuck) else { continue };
            owed.stuck = true;
            account.moving_bytes -= owed.bytes;
            self.moving_bytes -= owed.bytes;
            owed.bytes = owed.bytes.min(MOST_PER_STUCK_RECORD);
            account.stuck_bytes += owed.bytes;
            self.stuck_bytes += owed.bytes;
        }
    }

    /// The oldest offset that is not confirmed.
    pub fn commit_point(&self, partition: i32) -> Option<i64> {
        let account = self.accounts.get(&partition)?;
        account.owed.keys().next().copied().into_iter().chain(account.next).min()
    }

    /// Whether the partition has records on their way that may be confirmed any moment.
    pub fn is_moving(&self, partition: i32) -> bool {
        self.accounts.get(&partition).is_some_and(|account| account.moving_bytes > 0)
    }

    /// The bytes that count against `budget`. Stuck records have an allowance of the same size to themselves.
    pub fn pending_bytes(&self, budget: usize) -> usize {
        self.moving_bytes + self.stuck_bytes.saturating_sub(budget)
    }

    /// Whether the partition has used up its share of the allowance for stuck records.
    pub fn is_clogged(&self, partition: i32, budget: usize) -> bool {
        self.accounts.get(&partition).is_some_and(|account| account.stuck_bytes > budget / 2 / self.accounts.len())
    }
}

fn held(accounts: &mut HashMap<i32, Account>, source: Source) -> Option<&mut Account> {
    accounts.get_mut(&source.partition).filter(|account| account.lease == source.lease)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[derive(Debug, Clone)]
    enum Step {
        Read {
            gap: i64,
            parts: usize,
        },
        Confirm(Index),
        Stick(Index),
        /// The partition leaves and comes back at its commit point, while answers are still on their way.
        Reassign,
    }

    fn step() -> impl Strategy<Value = Step> {
        prop_oneof![
            4 => (0..3i64, 0..4usize).prop_map(|(gap, parts)| Step::Read { gap, parts }),
            6 => any::<Index>().prop_map(Step::Confirm),
            1 => any::<Index>().prop_map(Step::Stick),
            1 => Just(Step::Reassign),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..Default::default() })]

        /// The model is a plain list of the parts that were handed out and not yet answered.
        #[test]
        fn the_commit_is_the_oldest_unconfirmed_record(steps in prop::collection::vec((0..3usize, step()), 0..200)) {
            let mut ledger = Ledger::default();
            (0..3).for_each(|partition| ledger.assign(partition, Some(0)));
            let mut unanswered: Vec<(Source, bool)> = Vec::new();
            let (mut next, mut committed) = ([0; 3], [0; 3]);
            for (index, step) in steps {
                let partition = index as i32;
                match step {
                    Step::Read { gap, parts } => {
                        let source = ledger.source(partition, next[index] + gap).unwrap();
                        prop_assert_eq!(ledger.read(source, parts, 100), (gap > 0).then_some(next[index]..source.offset));
                        next[index] = source.offset + 1;
                        unanswered.extend(std::iter::repeat_n((source, true), parts));
                    }
                    Step::Confirm(_) | Step::Stick(_) if unanswered.is_empty() => {}
                    Step::Confirm(which) => ledger.confirm(&[unanswered.remove(which.index(unanswered.len())).0]),
                    Step::Stick(which) => ledger.mark_stuck(&[which.get(&unanswered).0]),
                    Step::Reassign => {
                        next[index] = committed[index];
                        ledger.assign(partition, Some(next[index]));
                        unanswered.iter_mut().for_each(|(source, current)| *current &= source.partition != partition);
                    }
                }
                for index in 0..3 {
                    let owed = unanswered.iter().filter(|(source, current)| *current && source.partition == index as i32);
                    let oldest = owed.map(|(source, _)| source.offset).min().unwrap_or(next[index]);
                    prop_assert_eq!(ledger.commit_point(index as i32), Some(oldest));
                    prop_assert!(oldest >= committed[index]);
                    committed[index] = oldest;
                }
            }
            ledger.confirm(&unanswered.iter().map(|(source, _)| *source).collect::<Vec<_>>());
            prop_assert_eq!(ledger.pending_bytes(0), 0);
        }
    }

    #[test]
    fn a_stuck_partition_leaves_the_others_their_room() {
        let mut ledger = Ledger::default();
        (0..2).for_each(|partition| ledger.assign(partition, Some(0)));
        let source = ledger.source(0, 0).unwrap();
        ledger.read(source, 1, 9000);
        assert!(ledger.pending_bytes(10_000) > 9000);
        ledger.mark_stuck(&[source]);
        assert_eq!(ledger.pending_bytes(10_000), 0);
        assert!(ledger.is_clogged(0, 10_000) && !ledger.is_clogged(1, 10_000));
    }
}
