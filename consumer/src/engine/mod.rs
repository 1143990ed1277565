//! All of the consumer's decisions about records that were read. It does no I/O and reads no clock.
//!
//! A source hands records to the [`Engine`], and asks it for commits. The driver asks it for requests and dead letters,
//! and brings back the answers. Inside, a record goes through tail sampling, if there is any, to the ledger, and
//! through a batcher to delivery or the dead-letter queue. Its outcome goes back to the ledger, which alone makes commits.

mod admission;
pub mod batch;
mod batcher;
mod commit_brake;
mod dead_letters;
mod delivery;
pub mod epochs;
pub mod ledger;
pub mod offset_set;
mod outcomes;
pub mod progress;
mod repeats;
pub mod sampling;
#[cfg(test)]
mod simulation;
pub mod tenant;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use spanferry_buffer::kafka::{Commit, RecordHeaders};
use spanferry_schema::{Batch, Encoding, ForwardError, Forwarded, Signal, StoreError};

use self::batch::{Lane, Lease, Repeat, TrackedBatch};
use self::batcher::Batcher;
use self::commit_brake::CommitBrake;
use self::dead_letters::DeadLetterQueue;
pub use self::dead_letters::WriteFailure;
use self::delivery::Delivery;
pub use self::delivery::RequestId;
use self::ledger::{Ledger, Pass, Standing};
pub use self::outcomes::Accepted;
use self::progress::Progress;
use self::repeats::RecentRecords;
use self::sampling::{Role, Sampler};
use crate::DeliverySettings;

/// While the backend is busy, a small batch would only wait in its queue, and then take a whole request.
/// This is by lane.
const LINGER_WHILE_BUSY: [Duration; 2] = [Duration::from_secs(2), Duration::from_millis(500)];

/// A record of a topic, or an entry of a disk log.
pub struct Record<'a> {
    pub partition: i32,
    pub offset: i64,
    pub key: Option<&'a [u8]>,
    pub value: &'a [u8],
    pub headers: RecordHeaders,
    /// Without one, it is detected.
    pub encoding: Option<Encoding>,
    pub written: Option<SystemTime>,
    /// Which client read it.
    pub lane: Lane,
    /// Whether it goes before the backlog.
    pub is_fresh: bool,
    pub repeat: Option<Repeat>,
    pub role: Role,
}

impl Record<'_> {
    /// The same record with other items, as OTLP protobuf.
    pub fn with_value<'a>(&'a self, request: &'a [u8]) -> Record<'a> {
        Record { value: request, encoding: Some(Encoding::OtlpProto), headers: self.headers.clone(), ..*self }
    }

    fn forwarded(&self) -> Result<Forwarded, ForwardError> {
        if self.headers.is_empty() { Ok(Forwarded::default()) } else { Forwarded::from_record(&self.headers) }
    }
}

pub struct Engine {
    signal: Signal,
    /// Sources read positions from it, and tell it what they learn of the log.
    pub ledger: Ledger,
    sampler: Option<Sampler>,
    /// So that no batch mixes tenants. A tenant's goes once it is empty.
    batchers: BTreeMap<(Lane, Forwarded), Batcher>,
    delivery: Delivery,
    dead_letters: DeadLetterQueue,
    brake: CommitBrake,
    /// Only where order matters.
    recent: Option<RecentRecords>,
    max_pending_bytes: usize,
    linger: Duration,
    /// Whether the source can go back for records that were postponed.
    may_postpone: bool,
    newly_stuck: bool,
    work_added: u64,
    spans_accepted: u64,
}

/// For sources.
impl Engine {
    pub fn new(settings: &DeliverySettings, rng: fastrand::Rng, now: Instant) -> Self {
        Self {
            signal: settings.signal,
            ledger: Ledger::default(),
            sampler: settings.sampling().map(Sampler::new),
            batchers: BTreeMap::new(),
            delivery: Delivery::new(settings.clone(), rng, now),
            dead_letters: DeadLetterQueue::default(),
            brake: CommitBrake::default(),
            recent: settings.signal.is_ordered().then(RecentRecords::default),
            max_pending_bytes: settings.max_pending_bytes,
            linger: settings.linger,
            may_postpone: false,
            newly_stuck: false,
            work_added: 0,
            spans_accepted: 0,
        }
    }

    /// Takes a partition at its commit, if that is known, with what the commit's metadata says.
    pub fn assign(&mut self, partition: i32, start: Option<i64>, saved: Progress) {
        let waiting = saved.waiting.clone();
        self.ledger.assign(partition, start, saved);
        self.start_window(partition, waiting);
    }

    /// Takes the source's next record, and returns the offsets missing before it.
    pub fn read(&mut self, record: Record<'_>, now: Instant) -> Vec<Range<i64>> {
        if self.sampler.is_some() { self.read_first(&record, now) } else { self.read_to_deliver(record, now) }
    }

    /// Sends the record on its way, unless it was delivered or read before.
    fn read_to_deliver(&mut self, record: Record<'_>, now: Instant) -> Vec<Range<i64>> {
        let Some(origin) = self.ledger.origin(record.partition, record.offset) else { return Vec::new() };
        let forwarded = record.forwarded();
        let tenant = tenant::key_of_record(&forwarded);
        let is_new = self.ledger.is_new(origin, record.lane);
        let budget = self.max_pending_bytes;
        let is_postponed = is_new && self.ledger.postpones(origin, record.lane, tenant, record.is_fresh, budget);
        if is_new && !is_postponed {
            return self.admit(record, origin, forwarded, tenant, now);
        }
        if record.lane != Lane::Backlog {
            return Vec::new();
        }
        if !is_new {
            self.ledger.passed_over(origin, tenant);
        }
        self.ledger.read(origin, record.lane, tenant::UNNAMED, 0, 0)
    }

    /// Has records postponed while their tenant is held up. `forward_headers` is the setting that helps to decide that
    /// tenant. The source must then go back for them, with [`Engine::start_pass`].
    pub fn allow_postponing(&mut self, forward_headers: &[String]) {
        self.may_postpone = true;
        self.ledger.tenant_settings = tenant::hash(forward_headers.iter().map(String::as_str));
    }

    /// Which offsets to read again now, if any.
    pub fn start_pass(&self) -> Option<Pass> {
        self.has_room_for_pass().then(|| self.ledger.start_pass(self.max_pending_bytes))?
    }

    /// A pass takes only a part of the budget, so that the other tenants' new records go first.
    pub fn has_room_for_pass(&self) -> bool {
        self.pending_bytes() <= self.max_pending_bytes / 3
    }

    /// Sends a record that the pass has read on its way, if it was postponed.
    pub fn read_postponed(&mut self, pass: &mut Pass, record: Record<'_>, now: Instant) {
        let Some(origin) = self.ledger.origin(record.partition, record.offset) else { return pass.end() };
        let forwarded = record.forwarded();
        let tenant = tenant::key_of_record(&forwarded);
        let is_dropped = self.sampler.as_ref().is_some_and(|it| it.has_dropped(record.partition, record.offset));
        if self.ledger.takes_postponed(pass, origin, tenant, self.max_pending_bytes) && !is_dropped {
            self.admit(Record { lane: Lane::Postponed, is_fresh: false, ..record }, origin, forwarded, tenant, now);
        }
    }

    pub fn standing(&self, partition: i32, offset: i64, tenant: &Forwarded) -> Standing {
        let origin = self.ledger.origin(partition, offset);
        origin.map_or(Standing::Moving, |origin| self.ledger.standing(origin, tenant::key(tenant)))
    }

    /// What is to be delivered of a record that was read, if tail sampling has made that less or other than it holds.
    pub fn sampled_part(&self, record: &Record<'_>) -> Option<Batch> {
        let sampler = self.sampler.as_ref()?;
        if sampler.has_dropped(record.partition, record.offset) {
            return Some(Batch::empty(self.signal));
        }
        sampler.kept_part(record).map(|kept| kept.batch)
    }

    /// Forgets the oldest undelivered record, whose source has written what is left of it again further on.
    pub fn record_moved(&mut self, partition: i32, offset: i64, now: Instant) {
        let Some(origin) = self.ledger.origin(partition, offset) else { return };
        self.flush(now);
        self.delivery.drop_records(&|other| other == origin);
        self.ledger.write_off(origin);
    }

    /// Queues the batches that have waited long enough for more records, and says when to call this again.
    pub fn flush_due(&mut self, now: Instant) -> Option<Duration> {
        let least = self.linger;
        let linger =
            |delivery: &Delivery, tenant: &Forwarded, lane: Lane| match delivery.is_busy_with(tenant, lane, now) {
                true => least.max(LINGER_WHILE_BUSY[lane as usize]),
                false => least,
            };
        self.flush_after(linger, now).map(|left| left.min(least))
    }

    /// Queues all open batches.
    pub fn flush(&mut self, now: Instant) {
        self.flush_after(|_, _, _| Duration::ZERO, now);
    }

    fn flush_after(
        &mut self,
        linger: impl Fn(&Delivery, &Forwarded, Lane) -> Duration,
        now: Instant,
    ) -> Option<Duration> {
        let mut soonest = None;
        self.batchers.retain(|(lane, forwarded), batcher| {
            let left = batcher.time_left(linger(&self.delivery, forwarded, *lane), now);
            soonest = soonest.into_iter().chain(left).min();
            if left == Some(Duration::ZERO)
                && let Some(tracked) = batcher.finish(*lane, forwarded)
            {
                self.delivery.push(tracked, now);
                self.work_added += 1;
            }
            forwarded.is_empty() || left > Some(Duration::ZERO)
        });
        soonest
    }

    /// The bytes that count against `--max-pending`.
    pub fn pending_bytes(&self) -> usize {
        self.ledger.pending_bytes(self.max_pending_bytes)
    }

    /// Whether reading has to stop.
    pub fn is_full(&self) -> bool {
        self.pending_bytes() >= self.max_pending_bytes
    }

    /// Whether the source has to stop reading this partition.
    pub fn is_clogged(&self, partition: i32, now: Instant) -> bool {
        match &self.sampler {
            Some(sampler) => sampler.is_far_ahead(partition),
            None => self.has_too_much_stuck(partition, now),
        }
    }

    /// A record at a time is let through for the suspects to be compared with, or they would never get their verdict.
    fn has_too_much_stuck(&self, partition: i32, now: Instant) -> bool {
        let needs_record = || self.batchers.values().all(Batcher::is_empty) && self.delivery.needs_new_data(now);
        self.ledger.is_clogged(partition, self.max_pending_bytes) && !needs_record()
    }

    /// For a source that has ended: the spans that are left, if the backend keeps refusing them all, and its answer.
    pub fn refused_rest(&self) -> Option<Vec<(&TrackedBatch, &StoreError)>> {
        self.delivery.refused_rest()
    }

    /// Whether a partition may have become clogged since the last [`Engine::take_newly_stuck`].
    pub fn has_newly_stuck(&self) -> bool {
        self.newly_stuck
    }

    pub fn take_newly_stuck(&mut self) -> bool {
        std::mem::take(&mut self.newly_stuck)
    }

    /// What may be committed for these partitions.
    pub fn commits(&mut self, partitions: &[i32], now: Instant) -> Vec<(i32, Commit)> {
        self.note_suspects(now);
        partitions.iter().for_each(|&partition| self.settle_window(partition));
        self.ledger.tidy();
        partitions.iter().filter_map(|&partition| Some((partition, self.ledger.commit(partition)?))).collect()
    }

    pub fn spans_accepted(&self) -> u64 {
        self.spans_accepted
    }

    /// Notes that a commit has reached Kafka. Requests wait if no more do.
    pub fn commit_arrived(&mut self, now: Instant) {
        self.brake.commit_arrived(now);
        self.work_added += 1;
    }

    fn note_suspects(&mut self, now: Instant) {
        for (suspect, suspicion) in self.delivery.suspects(now) {
            suspect.parts().iter().for_each(|part| self.ledger.note_failing(part, suspicion));
        }
    }

    /// Sends no more of the partitions' spans. Answers to what is in flight still count, until they are revoked.
    pub fn stop_sending(&mut self, partitions: &[i32], now: Instant) {
        self.flush(now);
        self.note_suspects(now);
        partitions.iter().for_each(|&partition| self.ledger.end_passes(partition));
        self.delivery.abandon(&self.ledger.leases(partitions));
    }

    /// Whether their next owner would repeat something that is on its way.
    pub fn awaits_answers(&self, partitions: &[i32]) -> bool {
        let leases = self.ledger.leases(partitions);
        self.delivery.has_in_flight(&leases) || self.dead_letters.is_writing_for(&leases)
    }

    /// Forgets the partitions and their spans. Their next owner goes on from the last commit.
    pub fn revoke(&mut self, partitions: &[i32], now: Instant) {
        self.flush(now);
        let leases: Vec<Lease> = partitions.iter().filter_map(|&partition| self.ledger.revoke(partition)).collect();
        if let Some(sampler) = &mut self.sampler {
            partitions.iter().for_each(|&partition| sampler.remove(partition));
        }
        self.delivery.abandon(&leases);
        self.dead_letters.abandon(&leases);
        self.work_added += 1;
    }
}
