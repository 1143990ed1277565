//! The entries that the drain has in memory at one time, and how each of their spans is settled.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use spanferry_buffer::disk::{self, DiskStorer, Position};
use spanferry_buffer::kafka::{self, ClosedPartitions, Connection, TopicWriter, Urgency};
use spanferry_schema::{Batch, Encoding, Key};

use super::{Activity, IDLE};
use crate::write::{Unwritten, split, value_room, write};

/// How much is on its way to Kafka at once.
pub const ROUND_BYTES: usize = 4 << 20;
const LEAST_BURST_BYTES: usize = 32 << 10;
/// How many entries of metrics are looked through for those that can go together.
const LOOK_AHEAD: usize = 256;
/// How often a span must be refused alone, with a control record accepted each time, to be set aside.
const REFUSALS_TO_SET_ASIDE: u32 = 3;

/// A batch, with the position behind its entry.
type Piece = (Batch, Position);

pub struct Round<'a> {
    disk: &'a DiskStorer,
    encoding: Encoding,
    unsent: VecDeque<Piece>,
    /// Traces whose partitions are closed, and spans that the disk would not set aside.
    waiting: Vec<Piece>,
    /// Why it would not.
    pub failure: Option<disk::Error>,
    oldest: SystemTime,
    pub end: Position,
}

impl<'a> Round<'a> {
    /// The unreleased entries from `from` on, or `None` at the end of the spool.
    pub fn read(disk: &'a DiskStorer, encoding: Encoding, from: Position) -> Result<Option<Self>, disk::Error> {
        let mut round = Self {
            disk,
            encoding,
            unsent: VecDeque::new(),
            waiting: Vec::new(),
            failure: None,
            oldest: SystemTime::now(),
            end: from,
        };
        let mut bytes = 0;
        while bytes < ROUND_BYTES
            && let Some((entry, behind)) = disk.read(round.end)?
        {
            round.end = behind;
            if let Some(entry) = entry {
                bytes += entry.batch.otlp().len();
                round.oldest = round.oldest.min(entry.written);
                round.unsent.push_back((entry.batch, behind));
            }
        }
        Ok((round.end != from).then_some(round))
    }

    /// The partitions of its traces, if all of those are closed.
    pub fn awaited_partitions(&self, closed: &ClosedPartitions) -> Option<BTreeSet<i32>> {
        let keys = self.unsent.iter().flat_map(|(batch, _)| batch.keys(self.encoding));
        let partitions = keys.map(|key| Some(closed.of_key(&key?)?.0));
        // Without any trace, it is damage that can be released at once.
        partitions.collect::<Option<BTreeSet<i32>>>().filter(|partitions| !partitions.is_empty())
    }

    /// Returns once each span is in Kafka, is set aside, or has to wait.
    pub async fn send(&mut self, writer: &TopicWriter, burst_bytes: &mut usize, activity: &Mutex<Activity>) {
        while !self.unsent.is_empty() {
            let Ok(connection) = writer.connection(Duration::from_secs(60)).await else { continue };
            let Some(burst) = self.next_burst(&connection, *burst_bytes) else {
                *activity.lock() = Activity::Waiting;
                tokio::time::sleep(IDLE).await;
                continue;
            };
            *activity.lock() = if burst.is_empty() { Activity::Sorting } else { Activity::Sending };
            let outcomes = join_all(burst.iter().map(|(batch, _)| write(&connection, batch, self.encoding))).await;
            let mut is_too_slow = false;
            for (outcome, (_, behind)) in outcomes.into_iter().zip(burst) {
                match outcome {
                    Ok(()) => {}
                    Err(Unwritten { batch, error: kafka::Error::Refused(_) }) if self.is_open(&connection, &batch) => {
                        self.isolate(&connection, batch, behind).await;
                    }
                    Err(Unwritten { batch, error }) => {
                        is_too_slow |= !matches!(error, kafka::Error::Refused(_));
                        self.send_again((batch, behind));
                    }
                }
            }
            // On a slow link, a burst's last records time out however often it is sent.
            let adjusted = if is_too_slow { *burst_bytes / 2 } else { *burst_bytes / 4 * 5 };
            *burst_bytes = adjusted.clamp(LEAST_BURST_BYTES, ROUND_BYTES);
        }
    }

    /// Puts back what has to wait, and only then gives up the entries. After an error, it can be sent again.
    pub fn release(&mut self) -> Result<(), disk::Error> {
        self.unsent = std::mem::take(&mut self.waiting).into();
        if !self.unsent.is_empty() {
            self.disk.put_back(&Vec::from_iter(self.unsent.iter().map(|(batch, _)| batch.clone())), self.oldest)?;
            self.unsent.clear();
        }
        self.disk.log().release(self.end)
    }

    /// What to write together now, or `None` if the next metrics are for a closed partition.
    fn next_burst(&mut self, connection: &Connection, bytes: usize) -> Option<Vec<Piece>> {
        if !self.is_ordered() {
            let closed = self.hold_back(connection);
            self.waiting.extend(closed);
            return Some(self.take_burst(bytes));
        }
        let later = self.take_later();
        let closed = self.hold_back(connection);
        let burst = self.take_burst(bytes);
        let must_wait = burst.is_empty() && !closed.is_empty();
        let left = std::mem::replace(&mut self.unsent, later);
        left.into_iter().chain(closed).rev().for_each(|piece| self.unsent.push_front(piece));
        (!must_wait).then_some(burst)
    }

    fn is_ordered(&self) -> bool {
        self.disk.signal().is_ordered()
    }

    /// Takes out the metrics that have a key of an earlier piece, which may yet fail.
    fn take_later(&mut self) -> VecDeque<Piece> {
        let mut seen = HashSet::new();
        let has_only_new_keys = |(batch, _): &Piece| {
            let mut keys: Vec<Option<Key>> = batch.keys(self.encoding).collect();
            keys.dedup();
            let are_new = keys.iter().all(|key| !seen.contains(key));
            seen.extend(keys);
            are_new
        };
        let looked_at = self.unsent.len().min(LOOK_AHEAD);
        let (first, later): (VecDeque<_>, VecDeque<_>) = self.unsent.drain(..looked_at).partition(has_only_new_keys);
        later.into_iter().rev().for_each(|piece| self.unsent.push_front(piece));
        std::mem::replace(&mut self.unsent, first)
    }

    fn send_again(&mut self, piece: Piece) {
        if self.is_ordered() { self.unsent.push_front(piece) } else { self.unsent.push_back(piece) }
    }

    /// Takes out what the topic cannot take at all, and returns what it cannot take now.
    fn hold_back(&mut self, connection: &Connection) -> Vec<Piece> {
        let mut held = Vec::new();
        let closed = connection.closed_partitions(Urgency::Patient);
        for (batch, behind) in std::mem::take(&mut self.unsent) {
            let fitting = self.without_oversized(&batch, behind, value_room(&batch, connection.max_record_bytes()));
            let (open, waiting) = split(fitting, self.encoding, &closed);
            self.unsent.extend(open.map(|open| (open, behind)));
            held.extend(waiting.map(|waiting| (waiting.batch, behind)));
        }
        held
    }

    /// These were acknowledged while the topic's limit was unknown or higher, so they are kept as an OTLP request.
    fn without_oversized(&mut self, batch: &Batch, behind: Position, limit: usize) -> Batch {
        let (fitted, oversized) = self.encoding.fit(batch, limit);
        if let Some((refusal, oversized)) = fitted.refused.zip(oversized) {
            let kept = self.disk.set_aside_oversized(behind, &oversized, limit);
            self.note_set_aside(kept, (oversized, behind), &refusal.reason);
        }
        fitted.batch
    }

    fn note_set_aside(&mut self, kept: Result<PathBuf, disk::Error>, piece: Piece, reason: &str) {
        match kept {
            Ok(kept_in) => {
                let forwarded = Vec::from_iter(piece.0.forwarded().iter());
                let spans = piece.0.len();
                tracing::error!(
                    spans,
                    ?kept_in,
                    ?forwarded,
                    "set aside spooled {} that Kafka cannot take: {reason}",
                    piece.0.signal().items()
                );
            }
            Err(error) => {
                self.failure = Some(error);
                self.waiting.push(piece);
            }
        }
    }

    /// The leading batches, cut to about `bytes`.
    fn take_burst(&mut self, bytes: usize) -> Vec<Piece> {
        let mut burst = Vec::new();
        let mut taken = 0;
        let mut has_halved = false;
        while taken < bytes
            && let Some((batch, behind)) = self.unsent.pop_front()
        {
            if batch.otlp().len() > bytes && batch.len() > 1 {
                batch.halves().into_iter().rev().for_each(|half| self.unsent.push_front((half, behind)));
                has_halved = true;
            } else {
                taken += batch.otlp().len();
                burst.push((batch, behind));
                // The other half may have the same keys.
                if has_halved && self.is_ordered() {
                    break;
                }
            }
        }
        burst
    }

    fn is_open(&self, connection: &Connection, batch: &Batch) -> bool {
        split(batch.clone(), self.encoding, &connection.closed_partitions(Urgency::Patient)).1.is_none()
    }

    /// Writes a refused batch in ever smaller pieces, one at a time, since Kafka refuses all that travels together.
    /// A span is set aside only if Kafka keeps refusing it alone while its partition takes a control record.
    async fn isolate(&mut self, connection: &Connection, batch: Batch, behind: Position) {
        let mut pieces = vec![batch];
        let mut refusals = 0;
        while let Some(piece) = pieces.pop() {
            let was_alone = piece.len() == 1;
            let Err(Unwritten { batch, error }) = write(connection, &piece, self.encoding).await else {
                refusals = 0;
                continue;
            };
            let Some(key) = batch.keys(self.encoding).next() else { continue };
            let is_refusal = matches!(error, kafka::Error::Refused(_));
            if !is_refusal || connection.write_control(key.as_deref().unwrap_or(b"control")).await.is_err() {
                pieces.into_iter().chain([batch]).for_each(|piece| self.send_again((piece, behind)));
                tokio::time::sleep(IDLE).await;
                return;
            }
            refusals = if was_alone { refusals + 1 } else { 0 };
            if batch.len() > 1 {
                pieces.extend(batch.halves().into_iter().rev());
            } else if refusals < REFUSALS_TO_SET_ASIDE {
                tokio::time::sleep(IDLE).await;
                pieces.push(batch);
            } else {
                refusals = 0;
                let kept = self.disk.set_aside_refused(behind, &batch, &error.to_string());
                let reason = format!("{}: {error}", batch.describe(0).unwrap_or_default());
                self.note_set_aside(kept, (batch, behind), &reason);
            }
        }
    }
}
