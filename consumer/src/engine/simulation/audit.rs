//! What has really become of each span, and the rules that must hold of it.

use std::collections::{BTreeMap, BTreeSet};

use spanferry_buffer::kafka::Commit;
use spanferry_schema::{Batch, StoreError};

use super::backend::Reply;
use super::encoding;
use super::series::Series;
use super::topic::{self, PARTITIONS, SpanNumber, Topic, Written};
use crate::dead_letters::{DeadLetter, Kind};
use crate::engine::progress::Progress;
use crate::engine::tenant;

/// The number of such refusals after which later records may pass a record.
const REFUSED_FOR_GOOD: u32 = 20;

#[derive(Debug, Default, PartialEq)]
pub struct Audit {
    stored: BTreeSet<SpanNumber>,
    pub series: Series,
    /// How often the backend has refused a data point for good, alone in its record or by a partial success.
    refusals: BTreeMap<SpanNumber, u32>,
    dead_spans: BTreeSet<SpanNumber>,
    dead_records: BTreeSet<(usize, i64)>,
    /// Spans whose acceptance a member had heard of when it made a commit that Kafka took.
    never_again: BTreeSet<SpanNumber>,
    /// Up to where each partition's commits have been checked.
    checked: [i64; PARTITIONS],
}

impl Audit {
    pub fn is_dead_letter(&self, span: SpanNumber) -> bool {
        self.dead_spans.contains(&span)
    }

    pub fn answered(&mut self, batch: &Batch, is_one_record: bool, reply: &Reply) {
        self.stored.extend(&reply.stored);
        if !batch.signal().is_ordered() {
            return;
        }
        self.series.store(batch, reply.stored.len());
        let weight = match &reply.answer {
            Ok(_) => REFUSED_FOR_GOOD,
            Err(StoreError::Rejected(reason)) if is_one_record && reason == "400" => 1,
            Err(_) => 0,
        };
        for &point in &encoding::numbers(batch)[reply.stored.len()..] {
            *self.refusals.entry(point).or_default() += weight;
        }
    }

    /// Only such a data point may fall out of order.
    fn was_refused_for_good(&self, point: SpanNumber) -> bool {
        self.refusals.get(&point) >= Some(&REFUSED_FOR_GOOD)
    }

    pub fn knows_trace(&self, trace: u64) -> bool {
        self.stored.range(topic::spans_of(trace)).next().is_some()
    }

    /// Bounded duplicates: a span is sent again only if it was in flight, or was confirmed since the last commit.
    pub fn check_request(&self, spans: &[SpanNumber]) {
        let repeated = spans.iter().find(|span| self.never_again.contains(span));
        assert_eq!(repeated, None, "a span was repeated although it was delivered before a commit");
    }

    pub fn must_not_repeat(&mut self, spans: impl IntoIterator<Item = SpanNumber>) {
        self.never_again.extend(spans);
    }

    /// No good span is condemned, and no record of metrics that has only good points.
    pub fn letter_written(&mut self, letter: &DeadLetter, topic: &Topic) {
        let partition = letter.partition as usize;
        if matches!(letter.kind, Kind::Undecodable | Kind::Invalid) {
            assert_eq!(letter.value, topic.partitions[partition][letter.offset as usize].value);
            self.dead_records.insert((partition, letter.offset));
            return;
        }
        let spans = encoding::numbers(&letter.batch().unwrap());
        if matches!(letter.kind, Kind::OutOfOrder | Kind::Repeat) {
            let is_excused = |point: &SpanNumber| self.stored.contains(point) || self.was_refused_for_good(*point);
            assert!(spans.iter().all(is_excused), "a record was overtaken: {letter:?}");
            return self.dead_spans.extend(spans);
        }
        let good_spans = spans.iter().filter(|&&span| topic::is_good(span)).count();
        let is_guilty = if topic.signal.is_ordered() { good_spans < spans.len() } else { good_spans == 0 };
        assert!(letter.kind == Kind::Partial || is_guilty, "a good span was condemned: {letter:?}");
        self.dead_spans.extend(spans);
    }

    pub fn span_is_safe(&self, span: SpanNumber) -> bool {
        self.stored.contains(&span) || self.dead_spans.contains(&span)
    }

    fn record_is_safe(&self, partition: usize, offset: i64, record: &Written) -> bool {
        let has_its_letter = !record.is_flawed || self.dead_records.contains(&(partition, offset));
        has_its_letter && record.spans.iter().all(|&span| self.span_is_safe(span))
    }

    /// Neither a commit nor its metadata covers anything that has no outcome.
    pub fn check_commit(&mut self, partition: usize, commit: &Commit, topic: &Topic) {
        let records = &topic.partitions[partition];
        let progress = Progress::from_commit(commit);
        for offset in (self.checked[partition]..commit.offset).chain(progress.done.iter().flatten()) {
            let record = &records[offset as usize];
            let postponed = progress.postponed.get(&tenant::key(&record.tenant)).filter(|_| offset >= commit.offset);
            let is_safe = postponed.is_some_and(|offsets| offsets.contains(offset))
                || self.record_is_safe(partition, offset, record);
            assert!(is_safe, "{commit:?} covers the unconfirmed record {partition}:{offset}");
        }
        self.checked[partition] = self.checked[partition].max(commit.offset);
        for (&offset, unfinished) in &progress.unfinished {
            for number in unfinished.confirmed.iter().flatten() {
                let is_safe = match records[offset as usize].spans.get(number as usize) {
                    Some(&span) => self.span_is_safe(span),
                    None => self.dead_records.contains(&(partition, offset)),
                };
                assert!(is_safe, "{commit:?} covers the unconfirmed part {number} of {partition}:{offset}");
            }
        }
    }

    pub fn assert_nothing_lost(&self, topic: &Topic, ends: &[i64; PARTITIONS]) {
        for (partition, records) in topic.partitions.iter().enumerate() {
            for (offset, record) in (0..ends[partition]).zip(records) {
                assert!(self.record_is_safe(partition, offset, record), "{partition}:{offset} was lost");
            }
        }
    }
}
