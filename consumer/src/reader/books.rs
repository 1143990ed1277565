//! The reader's state, which the poll loop and the rebalance callback both work on.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::message::BorrowedMessage;
use tokio::sync::mpsc::UnboundedSender;

use super::expiry::Gaps;
use super::ledger::Ledger;
use super::packer::Packer;
use crate::dead_letters::{DeadLetter, Mail};
use crate::delivery::Advice;
use crate::parcel::{Report, Work};

pub struct Books {
    pub ledger: Ledger,
    pub packer: Packer,
    pub gaps: Gaps,
    pub paused: BTreeSet<i32>,
    /// Partitions whose every fetched record has been read.
    pub caught_up: BTreeSet<i32>,
    /// The offsets last sent to the group's coordinator.
    pub committed: BTreeMap<i32, i64>,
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
            packer: Packer::default(),
            gaps: Gaps::default(),
            mail,
            paused: BTreeSet::new(),
            caught_up: BTreeSet::new(),
            committed: BTreeMap::new(),
            backed_up: false,
            work,
            reports,
            advice,
        }
    }

    pub fn read(&mut self, record: &BorrowedMessage<'_>) {
        let Some(source) = self.ledger.source(record.partition(), record.offset()) else { return };
        let value = record.payload().unwrap_or_default();
        let batch_bytes = self.advice.batch_bytes.load(Ordering::Relaxed);
        if self.packer.bytes() + value.len() > batch_bytes {
            self.flush();
        }
        let contents = self.packer.push(source, value);
        let parts = contents.spans + usize::from(contents.refused.is_some());
        let letter = contents.refused.map(|refusal| DeadLetter::of_record(record, source, refusal));
        let held_bytes = letter.as_ref().map_or(value.len(), DeadLetter::size);
        if let Some(gap) = self.ledger.read(source, parts, held_bytes) {
            self.gaps.note(source.partition, gap);
        }
        self.caught_up.remove(&source.partition);
        if let Some(letter) = letter {
            let _ = self.mail.send(Mail::Letter(Box::new(letter), vec![source]));
        }
    }

    /// Hands the open parcel to delivery.
    pub fn flush(&mut self) {
        if let Some(parcel) = self.packer.finish() {
            let _ = self.work.send(Work::Deliver(parcel));
        }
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
            && !self.advice.backend_down.load(Ordering::Relaxed)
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
