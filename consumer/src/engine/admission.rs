//! Enters a record in the ledger, and puts its spans into a batch or its bytes into a dead letter.

use std::ops::Range;
use std::time::Instant;

use spanferry_schema::{ForwardError, Forwarded};

use super::batch::{Lane, Origin, Parts, Repeat, TrackedBatch};
use super::batcher::{Batcher, Contents};
use super::progress::Unfinished;
use super::tenant::TenantKey;
use super::{Engine, Record};
use crate::dead_letters::DeadLetter;

impl Engine {
    pub(super) fn admit(
        &mut self,
        mut record: Record<'_>,
        origin: Origin,
        forwarded: Result<Forwarded, ForwardError>,
        tenant: TenantKey,
        now: Instant,
    ) -> Vec<Range<i64>> {
        let inherited = self.ledger.take_inherited(origin);
        record.repeat = self
            .recent
            .as_mut()
            .and_then(|recent| recent.insert(&record, tenant).then_some(Repeat::Certain).or(record.repeat));
        let kept = self.sampler.as_ref().and_then(|sampler| sampler.kept_part(&record));
        let part = kept.as_ref().map(|kept| record.with_value(kept.batch.otlp()));
        let to_send = part.as_ref().unwrap_or(&record);
        // An unfinished record gets a batch to itself, from which its confirmed spans can be taken out.
        let (mut contents, alone) = match forwarded {
            Ok(forwarded) if inherited.is_some() => Batcher::alone(self.signal, origin, to_send, &forwarded, now),
            Ok(forwarded) => (self.add_to_batch(to_send, origin, forwarded, now), None),
            Err(error) => (Contents::unreadable(error), None),
        };
        contents.refused = contents.refused.or(kept.and_then(|kept| kept.refused));
        let lane = record.lane;
        let spans = contents.spans as u32;
        let letter = contents.refused.map(|refusal| DeadLetter::of_record(self.signal, record, origin, refusal));
        let parts = spans + u32::from(letter.is_some());
        let bytes = letter.as_ref().map_or(0, DeadLetter::size).max(contents.bytes);
        let gaps = self.ledger.read(origin, lane, tenant, parts, bytes);
        self.newly_stuck |= self.ledger.is_clogged(origin.partition, self.max_pending_bytes);

        let inherited = inherited.filter(|inherited| inherited.fits(parts)).unwrap_or_default();
        if let Some(letter) = letter.filter(|_| !inherited.confirmed.contains(spans.into())) {
            self.dead_letters.push(letter, vec![Parts::one(origin, spans)], now);
            self.work_added += 1;
        }
        for Range { start, end } in inherited.confirmed.iter() {
            self.ledger.confirm(&[Parts { origin, numbers: start as u32..end as u32 }]);
        }
        match alone {
            Some(tracked) if self.signal.is_ordered() => self.resume_in_order(&tracked, &inherited, now),
            Some(tracked) => self.resume(&tracked, &inherited, now),
            None => {}
        }
        gaps
    }

    /// Queues what an earlier owner has left of a record.
    fn resume(&mut self, record: &TrackedBatch, inherited: &Unfinished, now: Instant) {
        let mut is_ordinary = vec![false; record.batch.len()];
        for (index, number) in record.span_numbers().enumerate() {
            match inherited.failing.get(&number) {
                _ if inherited.confirmed.contains(number.into()) => {}
                Some(&suspicion) => {
                    let suspect = record.filter(|other| other == index).first_alone();
                    self.note_suspect(&suspect);
                    self.delivery.push_suspect(suspect, suspicion, now);
                }
                None => is_ordinary[index] = true,
            }
        }
        if is_ordinary.contains(&true) {
            self.delivery.push(record.filter(|index| is_ordinary[index]), now);
        }
        self.work_added += 1;
    }

    /// The same for metrics, whose records stay whole and behind those that were read before.
    fn resume_in_order(&mut self, record: &TrackedBatch, inherited: &Unfinished, now: Instant) {
        self.flush(now);
        let rest = record.filter(|index| !inherited.confirmed.contains(index as i64));
        match inherited.failing.values().next() {
            _ if rest.batch.is_empty() => {}
            Some(&suspicion) => {
                // Later records may have passed it, so being out of order does not show that it was delivered.
                let suspect = TrackedBatch { repeats: Default::default(), ..rest };
                self.note_suspect(&suspect);
                self.delivery.push_suspect(suspect, suspicion, now);
            }
            None => self.delivery.push(rest, now),
        }
        self.work_added += 1;
    }

    pub(super) fn note_suspect(&mut self, suspect: &TrackedBatch) {
        suspect.parts().iter().for_each(|part| self.ledger.note_suspect(part, suspect.batch.otlp().len()));
        self.newly_stuck = true;
    }

    fn add_to_batch(&mut self, record: &Record<'_>, origin: Origin, forwarded: Forwarded, now: Instant) -> Contents {
        let lane = if record.is_fresh { Lane::Live } else { Lane::Backlog };
        let batcher = self.batchers.entry((lane, forwarded.clone())).or_insert_with(|| Batcher::new(self.signal));
        if batcher.bytes() + record.value.len() > self.delivery.batch_bytes(&forwarded, now)
            && let Some(tracked) = batcher.finish(lane, &forwarded)
        {
            self.delivery.push(tracked, now);
            self.work_added += 1;
        }
        batcher.push(origin, record, now)
    }
}
