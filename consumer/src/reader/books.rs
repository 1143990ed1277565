//! The reader's state, which the poll loop and the rebalance callback both work on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rdkafka::Message;
use spanferry_buffer::kafka::Commit;
use tokio::sync::mpsc::UnboundedSender;

use super::expiry::Gaps;
use super::ledger::Ledger;
use super::packer::Packer;
use crate::dead_letters::{DeadLetter, Mail};
use crate::delivery::Advice;
use crate::parcel::{Lane, Report, Source, Work};

/// While the backend is busy, a small parcel would only wait in its queue, and then take a whole request.
const LINGER_WHILE_BUSY: Duration = Duration::from_secs(2);

pub struct Books {
    pub ledger: Ledger,
    /// By lane.
    packers: [Packer; 2],
    pub gaps: Gaps,
    pub paused: BTreeSet<i32>,
    /// Partitions whose every fetched record has been read.
    pub caught_up: BTreeSet<i32>,
    /// What was last sent to the group's coordinator.
    pub committed: BTreeMap<i32, Commit>,
    /// For `live-first`, where the new records of partitions that are behind begin.
    pub fresh_from: BTreeMap<i32, i64>,
    /// Whether the backend is so far behind that every partition is paused.
    pub backed_up: bool,
    work: UnboundedSender<Work>,
    mail: UnboundedSender<Mail>,
    reports: mpsc::Receiver<Report>,
    advice: Arc<Advice>,
}

impl Books {
    pub fn new(
        work: UnboundedSender<Work>,
        mail: UnboundedSender<Mail>,
        reports: mpsc::Receiver<Report>,
        advice: Arc<Advice>,
    ) -> Self {
        Self {
            ledger: Ledger::default(),
            packers: Default::default(),
            gaps: Gaps::default(),
            mail,
            paused: BTreeSet::new(),
            caught_up: BTreeSet::new(),
            committed: BTreeMap::new(),
            fresh_from: BTreeMap::new(),
            backed_up: false,
            work,
            reports,
            advice,
        }
    }

    pub fn read(&mut self, record: &impl Message, lane: Lane) {
        let Some(source) = self.ledger.source(record.partition(), record.offset()) else { return };
        let is_fresh = || self.fresh_from.get(&source.partition).is_some_and(|&fresh| source.offset >= fresh);
        let (parts, bytes) = match (self.ledger.is_new(source, lane), lane) {
            // A backlog that fits in memory opens no live lane, yet new spans must still overtake it.
            (true, Lane::Backlog) if is_fresh() => self.pack(record, source, Lane::Live),
            (true, _) => self.pack(record, source, lane),
            (false, Lane::Backlog) => (0, 0),
            (false, Lane::Live) => return,
        };
        for gap in self.ledger.read(source, lane, parts, bytes) {
            self.gaps.note(source.partition, gap);
        }
        if lane == Lane::Backlog {
            self.caught_up.remove(&source.partition);
        }
    }

    /// Sends the record's contents on their way, and returns how many parts they are and how many bytes.
    fn pack(&mut self, record: &impl Message, source: Source, lane: Lane) -> (usize, usize) {
        let value_bytes = record.payload().map_or(0, <[u8]>::len);
        if self.packers[lane as usize].bytes() + value_bytes > self.advice.batch_bytes.load(Ordering::Relaxed) {
            self.flush_lane(lane);
        }
        let contents = self.packers[lane as usize].push(source, record);
        let Some(refusal) = contents.refused else { return (contents.spans, value_bytes) };
        let letter = DeadLetter::of_record(record, source, refusal);
        let bytes = letter.size();
        let _ = self.mail.send(Mail::Letter(Box::new(letter), vec![source]));
        (contents.spans + 1, bytes)
    }

    fn flush_lane(&mut self, lane: Lane) {
        if let Some(parcel) = self.packers[lane as usize].finish(lane) {
            let _ = self.work.send(Work::Deliver(parcel));
        }
    }

    /// Hands the open parcels to delivery.
    pub fn flush(&mut self) {
        self.flush_lane(Lane::Live);
        self.flush_lane(Lane::Backlog);
    }

    /// Hands over the parcels that have lingered long enough, and says how long the others may still wait.
    pub fn flush_due(&mut self, linger: Duration) -> Option<Duration> {
        let time_left = |lane: Lane| {
            let is_busy = self.advice.busy[lane as usize].load(Ordering::Relaxed);
            let left =
                self.packers[lane as usize].time_left(if is_busy { linger.max(LINGER_WHILE_BUSY) } else { linger })?;
            if left.is_zero() {
                self.flush_lane(lane);
            }
            Some(left.min(linger))
        };
        [Lane::Live, Lane::Backlog].into_iter().filter_map(time_left).min()
    }

    pub fn backend_is_down(&self) -> bool {
        self.advice.backend_down.load(Ordering::Relaxed)
    }

    /// Books the reports that have come, waiting up to `patience` for the first.
    pub fn collect(&mut self, patience: Duration) {
        let first = self.reports.recv_timeout(patience).ok();
        for report in first.into_iter().chain(self.reports.try_iter()) {
            match report {
                Report::Confirmed(sources) => self.ledger.confirm(&sources),
                Report::Stuck(sources) => self.ledger.mark_stuck(&sources),
            }
        }
    }

    /// Waits for the partitions' spans in flight, so that their next owner need not send them again.
    pub fn settle(&mut self, partitions: &[i32], patience: Duration) {
        let started = Instant::now();
        self.flush();
        self.collect(Duration::ZERO);
        while partitions.iter().any(|&partition| self.ledger.is_moving(partition))
            && started.elapsed() < patience
            && !self.backend_is_down()
        {
            self.collect(Duration::from_millis(20));
        }
    }

    /// Forgets the partitions, and has delivery drop their spans.
    pub fn release(&mut self, partitions: &[i32]) {
        self.flush();
        let leases = partitions.iter().filter_map(|&partition| self.ledger.revoke(partition)).collect();
        let _ = self.work.send(Work::Abandon(leases));
        for partition in partitions {
            self.paused.remove(partition);
            self.caught_up.remove(partition);
            self.committed.remove(partition);
        }
    }
}
