//! Moves the spool's entries to Kafka, oldest first.
//!
//! The spool is released only from its front. So that the traces of a closed partition hold up nothing behind them,
//! they are put back at its end. That is done only when something behind them can go; until then they stay in place.
//! Metrics always stay in place, since they would otherwise fall behind later ones.

mod round;

use std::collections::BTreeSet;
use std::time::Duration;

use parking_lot::Mutex;
use spanferry_buffer::disk::{self, DiskStorer, Position};
use spanferry_buffer::kafka::{ClosedPartitions, TopicWriter, Urgency};
use spanferry_schema::{Encoding, LogThrottle};

use self::round::{ROUND_BYTES, Round};

const IDLE: Duration = Duration::from_millis(100);

/// What the drain is doing.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Activity {
    /// Sending, or ready to.
    #[default]
    Sending,
    /// Moving or looking through traces whose partitions are closed.
    Sorting,
    /// All that the spool holds is for closed partitions.
    Waiting,
    /// The disk fails.
    Stuck(String),
}

pub struct Drain<'a> {
    disk: &'a DiskStorer,
    writer: &'a TopicWriter,
    encoding: Encoding,
    activity: &'a Mutex<Activity>,
    burst_bytes: usize,
    /// A round that the disk did not let go of. It is kept so that what it has sent is not sent again.
    unreleased: Option<Round<'a>>,
    released: Position,
    /// Up to here, the spool holds only traces of the partitions in `awaited`.
    scanned: Position,
    awaited: BTreeSet<i32>,
    /// There are traces before this that can go.
    sendable_before: Position,
}

impl<'a> Drain<'a> {
    pub fn new(
        disk: &'a DiskStorer,
        writer: &'a TopicWriter,
        encoding: Encoding,
        activity: &'a Mutex<Activity>,
    ) -> Self {
        Self {
            disk,
            writer,
            encoding,
            activity,
            burst_bytes: ROUND_BYTES,
            unreleased: None,
            released: Position::default(),
            scanned: Position::default(),
            awaited: BTreeSet::new(),
            sendable_before: Position::default(),
        }
    }

    pub async fn run(mut self) {
        let mut warnings = LogThrottle::default();
        loop {
            match self.step().await {
                Ok(true) => tokio::task::yield_now().await,
                Ok(false) => tokio::time::sleep(IDLE).await,
                Err(error) => {
                    if warnings.is_due() {
                        tracing::error!("cannot drain the spool, and will try again: {error}");
                    }
                    *self.activity.lock() = Activity::Stuck(error.to_string());
                    tokio::time::sleep(Duration::from_secs(5)).await;
                }
            }
        }
    }

    /// Whether there was anything to do.
    async fn step(&mut self) -> Result<bool, disk::Error> {
        if self.released >= self.scanned {
            self.awaited.clear();
        }
        let connection = self.writer.current();
        let closed = connection.map(|connection| connection.closed_partitions(Urgency::Patient)).unwrap_or_default();
        let has_reopened = self.awaited.iter().any(|&partition| !closed.contains(partition));
        let needs_no_sorting = closed.is_empty() || self.disk.signal().is_ordered();
        if needs_no_sorting || has_reopened || self.unreleased.is_some() || self.released < self.sendable_before {
            self.send_round().await
        } else {
            self.scan(&closed)
        }
    }

    /// Entries are released only once each of their spans is in Kafka, set aside or put back.
    async fn send_round(&mut self) -> Result<bool, disk::Error> {
        let read = || Round::read(self.disk, self.encoding, Position::default());
        let Some(mut round) = self.unreleased.take().map_or_else(read, |round| Ok(Some(round)))? else {
            *self.activity.lock() = Activity::Sending;
            return Ok(false);
        };
        round.send(self.writer, &mut self.burst_bytes, self.activity).await;
        if let Err(error) = round.release() {
            self.unreleased = Some(round);
            return Err(error);
        }
        self.released = round.end;
        if self.disk.log().pending_bytes() == 0 {
            tracing::info!("the spool is drained");
        }
        round.failure.map_or(Ok(true), Err)
    }

    /// Looks further into the spool for traces that can go.
    fn scan(&mut self, closed: &ClosedPartitions) -> Result<bool, disk::Error> {
        let Some(round) = Round::read(self.disk, self.encoding, self.scanned)? else {
            *self.activity.lock() = Activity::Waiting;
            return Ok(false);
        };
        *self.activity.lock() = Activity::Sorting;
        match round.awaited_partitions(closed) {
            Some(partitions) => {
                self.awaited.extend(partitions);
                self.scanned = round.end;
            }
            None => self.sendable_before = round.end,
        }
        Ok(true)
    }
}
