//! Whether the group's client is where the ledger expects it to be, partition by partition. No I/O.
//!
//! Left to itself, the client would start at a commit without checking that the log is still the same, and after
//! damage it may stand still or jump anywhere. So its records count only while they follow on from the ledger's.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use foldhash::HashMap;
use spanferry_buffer::kafka::{Finding, MARKER_GAP, SETTLE_AFTER_DAMAGE, USUAL_GAPS};

/// A larger gap is inspected even in a log where gaps are usual.
const TRUSTED_GAP: i64 = 1000;
/// How long a partition that has records may bring none before it is inspected.
const QUIET: Duration = Duration::from_secs(10);
/// The same while the ledger is full at times, so that the partition may only be waiting its turn.
const QUIET_WHILE_FULL: Duration = Duration::from_secs(60);
/// The same after the client has reported damage in some partition.
const QUIET_AFTER_ERROR: Duration = Duration::from_millis(200);
/// How long it may bring none before that counts as a stall, if no inspection has found the cause.
const STALLED: Duration = Duration::from_secs(30);
/// For this long after any sign of damage, a client that goes back has been led astray, and the log is not a new one.
const AFTER_DAMAGE: Duration = Duration::from_secs(60);
/// How long a leader that serves records may leave a search by time unanswered, before reading goes on without it.
const LONGEST_VERIFICATION: Duration = Duration::from_secs(15);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Its commit is not yet known, so the ledger does not have it.
    Starting,
    /// The leader has to be asked whether a record is now older than its place allows.
    Verifying,
    /// The client has to be moved to the ledger's position.
    Seeking,
    Reading,
    /// The client has left the ledger's position, and an inspection has to say why.
    Strayed,
    /// The client has met damage, and can be moved again at this time.
    Settling(Instant),
    /// Its next record was written at this time, which the other partitions have yet to come near.
    Ahead(SystemTime),
}

impl Phase {
    pub fn has_met_damage(self) -> bool {
        matches!(self, Self::Strayed | Self::Settling(_))
    }

    pub fn needs_pause(self) -> bool {
        self.has_met_damage() || matches!(self, Self::Ahead(_))
    }
}

#[derive(Debug)]
struct Cursor {
    phase: Phase,
    /// The log's end as last measured.
    end: i64,
    /// Whether the client has reported damage, in any partition, since this one's last record.
    may_be_damaged: bool,
    /// An offset at which an inspection found nothing wrong, so that a gap there is real.
    cleared: Option<i64>,
    real_gaps: u32,
    /// If a connection has failed since the log was last verified, the log's end before that.
    end_before_failure: Option<i64>,
    /// The first and the last time that the leader left a verification unanswered.
    unanswered: Option<(Instant, Instant)>,
    /// Of the last record that counted.
    epoch: Option<i32>,
    /// The ledger's position, and since when it has been waiting there for a record.
    waiting: Option<(i64, Instant)>,
    inspected: Option<Instant>,
    /// How often the client has had to settle at this position. Each time gets longer, in case the broker is slow.
    settled: u32,
    /// Why the last inspection could not read it.
    failure: Option<String>,
}

impl Cursor {
    fn expects_gap(&self, record: Arrival, gap: i64) -> bool {
        let is_usual = self.real_gaps >= USUAL_GAPS && gap <= TRUSTED_GAP && record.offset < self.end;
        // On finding a cut, the client drops all that it had fetched ahead, even the records before the cut.
        !self.may_be_damaged && record.epoch == self.epoch && (gap <= MARKER_GAP || is_usual)
    }
}

/// Where a record says that it stands.
#[derive(Debug, Clone, Copy)]
pub struct Arrival {
    pub partition: i32,
    pub offset: i64,
    pub epoch: Option<i32>,
}

#[derive(Debug, Default)]
pub struct Cursors {
    all: HashMap<i32, Cursor>,
    last_damage: Option<Instant>,
    last_full: Option<Instant>,
}

impl Cursors {
    pub fn add(&mut self, partition: i32) {
        let cursor = Cursor {
            phase: Phase::Starting,
            end: 0,
            may_be_damaged: false,
            cleared: None,
            real_gaps: 0,
            end_before_failure: Some(0),
            unanswered: None,
            epoch: None,
            waiting: None,
            inspected: None,
            settled: 0,
            failure: None,
        };
        self.all.insert(partition, cursor);
    }

    pub fn remove(&mut self, partition: i32) {
        self.all.remove(&partition);
    }

    pub fn partitions(&self) -> Vec<i32> {
        self.all.keys().copied().collect()
    }

    pub fn phase(&self, partition: i32) -> Option<Phase> {
        self.all.get(&partition).map(|cursor| cursor.phase)
    }

    pub fn in_phase(&self, phase: Phase) -> Vec<i32> {
        self.all.iter().filter(|(_, cursor)| cursor.phase == phase).map(|(&partition, _)| partition).collect()
    }

    /// The partitions whose client is to be moved now.
    pub fn to_seek(&self, now: Instant) -> Vec<i32> {
        let is_due = |phase| matches!(phase, Phase::Settling(until) if until <= now) || phase == Phase::Seeking;
        self.all.iter().filter(|(_, cursor)| is_due(cursor.phase)).map(|(&partition, _)| partition).collect()
    }

    pub fn set_phase(&mut self, partition: i32, phase: Phase) {
        self.all.entry(partition).and_modify(|cursor| cursor.phase = phase);
    }

    /// Has the partitions read again whose next record is no longer beyond the horizon, and returns the others.
    pub fn release_ahead(&mut self, horizon: Option<SystemTime>) -> Vec<i32> {
        let is_released =
            |phase| matches!(phase, Phase::Ahead(written) if horizon.is_none_or(|limit| written <= limit));
        self.all
            .values_mut()
            .filter(|cursor| is_released(cursor.phase))
            .for_each(|cursor| cursor.phase = Phase::Seeking);
        self.all
            .iter()
            .filter(|(_, cursor)| matches!(cursor.phase, Phase::Ahead(_)))
            .map(|(&partition, _)| partition)
            .collect()
    }

    pub fn set_end(&mut self, partition: i32, end: i64) {
        self.all.entry(partition).and_modify(|cursor| cursor.end = end);
    }

    /// The client's errors name no partition.
    pub fn damage_reported(&mut self, now: Instant) {
        self.last_damage = Some(now);
        self.all.values_mut().for_each(|cursor| cursor.may_be_damaged = true);
    }

    /// The client does not say which partitions the broker had.
    pub fn connection_failed(&mut self) {
        self.all.values_mut().for_each(|cursor| _ = cursor.end_before_failure.get_or_insert(cursor.end));
    }

    pub fn may_have_restarted(&self, partition: i32) -> bool {
        self.all.get(&partition).is_some_and(|cursor| cursor.end_before_failure.is_some())
    }

    /// Has a log verified that reached to `end` and has shrunk since.
    pub fn has_shrunk(&mut self, partition: i32, end: i64) {
        let Some(cursor) = self.all.get_mut(&partition) else { return };
        cursor.phase = Phase::Verifying;
        cursor.end_before_failure = Some(end);
    }

    /// Returns how far the log was seen to reach before it came into doubt.
    pub fn verified(&mut self, partition: i32) -> i64 {
        let Some(cursor) = self.all.get_mut(&partition) else { return 0 };
        cursor.unanswered = None;
        cursor.end_before_failure.take().unwrap_or(0)
    }

    /// Returns whether that has gone on for too long. A pause between attempts means that no records came either.
    pub fn verification_failed(&mut self, partition: i32, now: Instant) -> bool {
        let Some(cursor) = self.all.get_mut(&partition) else { return false };
        let run = cursor.unanswered.filter(|(_, last)| now < *last + LONGEST_VERIFICATION);
        let first = run.map_or(now, |(first, _)| first);
        cursor.unanswered = Some((first, now));
        now >= first + LONGEST_VERIFICATION
    }

    /// Has the client start again after a cut that it knows nothing of, and that may have left it out of range.
    pub fn settle(&mut self, partition: i32, now: Instant) {
        self.last_damage = Some(now);
        self.set_phase(partition, Phase::Settling(now + SETTLE_AFTER_DAMAGE));
    }

    pub fn last_full(&self) -> Option<Instant> {
        self.last_full
    }

    pub fn ledger_was_full(&mut self, now: Instant) {
        self.last_full = Some(now);
    }

    /// The log's end as last measured.
    pub fn end(&self, partition: i32) -> i64 {
        self.all.get(&partition).map_or(0, |cursor| cursor.end)
    }

    /// Whether the group's client's record counts. `expected` is the ledger's position.
    /// The time is asked for only if the record does not follow on.
    pub fn admit(&mut self, record: Arrival, expected: Option<i64>, now: impl Fn() -> Instant) -> bool {
        let Arrival { partition, offset, epoch } = record;
        let expected = expected.unwrap_or(offset);
        let Some(cursor) = self.all.get_mut(&partition).filter(|cursor| cursor.phase == Phase::Reading) else {
            return false;
        };
        let has_strayed = match offset.cmp(&expected) {
            Ordering::Equal => false,
            Ordering::Less => self.last_damage.is_some_and(|at| now() < at + AFTER_DAMAGE),
            Ordering::Greater => cursor.cleared != Some(expected) && !cursor.expects_gap(record, offset - expected),
        };
        if has_strayed {
            cursor.phase = Phase::Strayed;
            // Going back alone is no sign of damage, or a log that was replaced would never be read.
            if offset > expected {
                self.last_damage = Some(now());
            }
        } else {
            cursor.may_be_damaged = false;
            cursor.epoch = epoch;
        }
        !has_strayed
    }

    /// Notes the ledger's position, or `None` if the partition is paused for the backend's sake.
    pub fn watch(&mut self, partition: i32, position: Option<i64>, now: Instant) {
        let Some(cursor) = self.all.get_mut(&partition) else { return };
        let position = position.filter(|&position| position < cursor.end);
        if position != cursor.waiting.map(|(waiting_at, _)| waiting_at) {
            cursor.waiting = position.map(|position| (position, now));
            cursor.inspected = None;
            cursor.settled = 0;
            cursor.failure = None;
        }
    }

    /// The partitions that need an inspection, the most urgent first.
    pub fn to_inspect(&self, now: Instant) -> Vec<i32> {
        let is_due = |cursor: &Cursor| {
            let since = cursor.inspected.or(cursor.waiting.map(|(_, since)| since));
            let quiet = match cursor.failure {
                None if cursor.may_be_damaged => QUIET_AFTER_ERROR,
                None if self.last_full >= since => QUIET_WHILE_FULL,
                _ => QUIET,
            };
            match cursor.phase {
                Phase::Strayed => true,
                Phase::Reading => cursor.waiting.is_some() && since.is_some_and(|since| now >= since + quiet),
                Phase::Starting | Phase::Verifying | Phase::Seeking | Phase::Settling(_) | Phase::Ahead(_) => false,
            }
        };
        let mut due = Vec::from_iter(self.all.iter().filter(|(_, cursor)| is_due(cursor)));
        due.sort_by_key(|(_, cursor)| (cursor.phase != Phase::Strayed, cursor.inspected));
        due.into_iter().map(|(&partition, _)| partition).collect()
    }

    /// Notes that an inspection at `offset` has ended, and has the client start again from the ledger's position.
    pub fn inspected(&mut self, partition: i32, offset: i64, finding: &Finding, now: Instant) {
        let Some(cursor) = self.all.get_mut(&partition) else { return };
        let gap_is_real = cursor.phase == Phase::Strayed && *finding == Finding::Sound;
        cursor.cleared = gap_is_real.then_some(offset);
        cursor.real_gaps = cursor.real_gaps.saturating_add(gap_is_real.into());
        // A client that is merely slow to bring a large batch must not be made to start it again.
        if cursor.phase == Phase::Strayed || cursor.may_be_damaged || matches!(finding, Finding::Damaged { .. }) {
            cursor.phase = Phase::Settling(now + SETTLE_AFTER_DAMAGE * (1 << cursor.settled.min(3)));
            cursor.settled = cursor.settled.saturating_add(1);
        }
        cursor.may_be_damaged = false;
        cursor.inspected = Some(now);
        cursor.failure = if let Finding::Unreadable(cause) = finding { Some(cause.clone()) } else { None };
    }

    /// The partitions that have records and bring none, with the reason as far as it is known.
    pub fn stalled(&self, now: Instant) -> BTreeMap<i32, String> {
        let reason = |cursor: &Cursor| {
            let (offset, since) = cursor.waiting?;
            let since = self.last_full.map_or(since, |full| full.max(since));
            let unexplained = || format!("no record comes at offset {offset}; is a writer's transaction left open?");
            cursor.failure.clone().or_else(|| (now >= since + STALLED).then(unexplained))
        };
        self.all.iter().filter_map(|(&partition, cursor)| Some((partition, reason(cursor)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn reading(end: i64) -> Cursors {
        let mut cursors = Cursors::default();
        cursors.add(0);
        cursors.set_phase(0, Phase::Reading);
        cursors.set_end(0, end);
        cursors
    }

    fn admit(cursors: &mut Cursors, offset: i64, epoch: i32, expected: i64) -> bool {
        cursors.admit(Arrival { partition: 0, offset, epoch: Some(epoch) }, Some(expected), Instant::now)
    }

    /// Has an inspection find nothing wrong, and moves the client once it has settled.
    fn clear(cursors: &mut Cursors, offset: i64) {
        let now = Instant::now();
        cursors.inspected(0, offset, &Finding::Sound, now);
        assert!(cursors.to_seek(now).is_empty());
        cursors.set_phase(0, Phase::Reading);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(14), failure_persistence: None, ..Default::default() })]

        #[test]
        fn after_damage_nothing_but_the_next_record_counts_until_an_inspection(first in 5..15i64, later in 5..15i64) {
            let mut cursors = reading(100);
            prop_assert!(admit(&mut cursors, 9, 0, 9));
            cursors.damage_reported(Instant::now());
            prop_assert_eq!(admit(&mut cursors, first, 0, 10), first == 10);
            prop_assert_eq!(cursors.to_inspect(Instant::now()).is_empty(), first == 10);
            prop_assert!(first == 10 || !admit(&mut cursors, later, 0, 10));
        }
    }

    #[test]
    fn gaps_count_only_once_cleared_until_they_are_usual_and_never_beyond_the_log() {
        let mut cursors = reading(100);
        assert!(admit(&mut cursors, 0, 0, 0) && admit(&mut cursors, 2, 0, 1));
        for expected in [10, 20, 30] {
            assert!(!admit(&mut cursors, expected + 5, 0, expected));
            clear(&mut cursors, expected);
            assert!(admit(&mut cursors, expected + 5, 0, expected));
        }
        assert!(admit(&mut cursors, 45, 0, 40) && !admit(&mut cursors, 150, 0, 46));
    }

    #[test]
    fn a_gap_before_a_new_leaders_record_is_read_again_even_after_a_routine_inspection() {
        let mut cursors = reading(100);
        assert!(admit(&mut cursors, 49, 0, 49));
        clear(&mut cursors, 50);
        assert!(!admit(&mut cursors, 51, 2, 50));
    }

    #[test]
    fn going_back_to_the_oldest_record_counts_only_long_after_any_damage() {
        let start = Instant::now();
        for (since_damage, is_admitted) in [(AFTER_DAMAGE / 2, false), (AFTER_DAMAGE, true)] {
            let mut cursors = reading(100);
            cursors.damage_reported(start);
            assert!(admit(&mut cursors, 50, 0, 50));
            let oldest = Arrival { partition: 0, offset: 0, epoch: Some(0) };
            assert_eq!(cursors.admit(oldest, Some(51), || start + since_damage), is_admitted);
        }
    }

    #[test]
    fn a_partition_is_inspected_in_the_end_even_if_the_others_keep_the_ledger_full() {
        let mut cursors = reading(100);
        let start = Instant::now();
        cursors.watch(0, Some(50), start);
        for (waited, is_due) in [(QUIET, false), (QUIET_WHILE_FULL, true)] {
            cursors.ledger_was_full(start + waited);
            assert_eq!(cursors.to_inspect(start + waited) == [0], is_due);
            assert!(cursors.stalled(start + waited).is_empty());
        }
    }

    #[test]
    fn a_partition_that_brings_nothing_is_inspected_and_then_shown() {
        let mut cursors = reading(100);
        let start = Instant::now();
        cursors.watch(0, Some(50), start);
        assert!(cursors.to_inspect(start + QUIET / 2).is_empty());
        assert_eq!(cursors.to_inspect(start + QUIET), [0]);
        cursors.inspected(0, 50, &Finding::Sound, start + QUIET);
        assert!(cursors.stalled(start + QUIET).is_empty() && cursors.stalled(start + STALLED).contains_key(&0));
        for position in [Some(100), None] {
            cursors.watch(0, position, start);
            assert!(cursors.stalled(start + STALLED).is_empty() && cursors.to_inspect(start + STALLED).is_empty());
        }
    }

    #[test]
    fn a_verification_that_never_gets_an_answer_is_given_up_but_not_for_an_outage() {
        let start = Instant::now();
        let mut cursors = Cursors::default();
        cursors.add(0);
        let is_over = [0, 60, 70, 75].map(|second| cursors.verification_failed(0, start + Duration::from_secs(second)));
        assert_eq!(is_over, [false, false, false, true]);
    }

    #[test]
    fn a_cut_is_counted_up_to_the_end_that_was_seen_before_the_connection_failed() {
        let mut cursors = Cursors::default();
        cursors.add(0);
        cursors.verified(0);
        for end in [10_000, 70] {
            cursors.set_end(0, end);
            cursors.connection_failed();
        }
        assert_eq!(cursors.verified(0), 10_000);
    }
}
