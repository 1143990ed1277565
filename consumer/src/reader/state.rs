//! The Kafka reader's state, which the poll loop and the rebalance callback both work on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use rdkafka::{Message, Timestamp};
use spanferry_buffer::kafka::{self, Commit};
use spanferry_schema::Forwarded;

use super::cursors::{Cursors, Phase};
use crate::RecordSettings;
use crate::driver::EngineHandle;
use crate::engine::Record;
use crate::engine::batch::{Lane, Repeat};
use crate::engine::sampling::Role;
use crate::losses::Gaps;

/// A writer's time that is further ahead than this is not believed. It would end every wait, and then stop the time.
const MOST_AHEAD: Duration = Duration::from_secs(10);

pub struct ReaderState {
    pub engine: EngineHandle,
    pub gaps: Gaps,
    pub cursors: Cursors,
    pub paused: BTreeSet<i32>,
    /// Partitions whose every fetched record has been read.
    pub caught_up: BTreeSet<i32>,
    /// What was last sent to the group's coordinator.
    pub committed: BTreeMap<i32, Commit>,
    /// For `live-first`, where each partition's new records begin.
    pub fresh_from: BTreeMap<i32, i64>,
    /// Where the records end that each partition's earlier owner may have delivered.
    pub repeats_before: BTreeMap<i32, i64>,
    /// For logs and metrics, the time of writing beyond which nothing is read yet.
    pub horizon: Option<SystemTime>,
    /// Whether the backend is so far behind that every partition is paused.
    pub backed_up: bool,
    is_sampling: bool,
}

impl ReaderState {
    pub fn new(engine: EngineHandle, is_sampling: bool) -> Self {
        Self {
            engine,
            gaps: Gaps::default(),
            cursors: Cursors::default(),
            paused: BTreeSet::new(),
            caught_up: BTreeSet::new(),
            committed: BTreeMap::new(),
            fresh_from: BTreeMap::new(),
            repeats_before: BTreeMap::new(),
            horizon: None,
            backed_up: false,
            is_sampling,
        }
    }

    pub fn read(&mut self, message: &impl Message, lane: Lane, settings: &RecordSettings, now: Instant) {
        let partition = message.partition();
        // A backlog that fits in memory opens no live lane, yet new spans must still overtake it.
        let is_fresh =
            lane == Lane::Live || self.fresh_from.get(&partition).is_some_and(|&fresh| message.offset() >= fresh);
        let repeat =
            self.repeats_before.get(&partition).filter(|&&end| message.offset() < end).map(|_| Repeat::Possible);
        let mut record = Record { lane, is_fresh, repeat, ..record_of(message, settings) };
        if self.is_sampling && matches!(message.timestamp(), Timestamp::CreateTime(_)) {
            record.written.take_if(|written| *written > SystemTime::now() + MOST_AHEAD);
        }
        let gaps = self.engine.lock().read(record, now);
        self.follow_rewind(partition);
        for gap in gaps {
            self.gaps.note(partition, gap);
        }
        if lane == Lane::Backlog {
            self.caught_up.remove(&partition);
        }
    }

    /// Has the client moved back, if tail sampling needs to read some of the partition again.
    pub fn follow_rewind(&mut self, partition: i32) {
        let has_gone_back = self.is_sampling && self.engine.lock().take_rewind(partition);
        // In any other phase, it is moved to the ledger's position anyway before its records count.
        if has_gone_back && self.cursors.phase(partition) == Some(Phase::Reading) {
            self.cursors.set_phase(partition, Phase::Seeking);
        }
    }

    /// The partitions that the ledger has.
    pub fn partitions(&mut self) -> Vec<i32> {
        self.engine.lock().ledger.partitions()
    }

    /// Where the group's client has to read next.
    pub fn next_offset(&mut self, partition: i32) -> Option<i64> {
        self.engine.lock().ledger.next_offset(partition)
    }

    /// Forgets the partitions and their spans.
    pub fn release(&mut self, partitions: &[i32]) {
        self.engine.lock().revoke(partitions, Instant::now());
        for partition in partitions {
            self.cursors.remove(*partition);
            self.paused.remove(partition);
            self.caught_up.remove(partition);
            self.committed.remove(partition);
            self.fresh_from.remove(partition);
            self.repeats_before.remove(partition);
        }
    }
}

/// A Kafka record as the engine takes it, for the backlog.
pub fn record_of<'a>(message: &'a impl Message, settings: &RecordSettings) -> Record<'a> {
    let mut headers = kafka::read_headers(message);
    // Listed as if the record's writer had done it, so that a dead letter keeps them too.
    for name in &settings.forward_headers {
        if headers.iter().any(|(other, _)| other.eq_ignore_ascii_case(name)) {
            headers.push((Forwarded::LIST_HEADER.into(), Some(name.as_bytes().into())));
        }
    }
    Record {
        partition: message.partition(),
        offset: message.offset(),
        key: message.key(),
        value: message.payload().unwrap_or_default(),
        headers,
        encoding: settings.encoding,
        written: kafka::written(message),
        lane: Lane::Backlog,
        is_fresh: false,
        repeat: None,
        role: Role::Judged,
    }
}
