//! Members that each drive an engine as the reader and the driver do, and the coordinator that keeps their commits.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use spanferry_buffer::kafka::{Commit, RecordHeaders};
use spanferry_schema::{Forwarded, StoreError, Stored};

use super::topic::{PARTITIONS, SpanNumber, Topic};
use super::{World, encoding, pieces};
use crate::DeliverySettings;
use crate::dead_letters::DeadLetter;
use crate::engine::batch::{Lane, Repeat};
use crate::engine::ledger::Pass;
use crate::engine::progress::Progress;
use crate::engine::sampling::Role;
use crate::engine::{Engine, Record, RequestId, WriteFailure};

const MEMBERS: usize = 3;
pub const POISON_AFTER: Duration = Duration::from_secs(10);
const MAX_PENDING: usize = 8 << 10;
/// More than any one record takes, with its letter.
const RECORD_BYTES: usize = 1 << 10;

struct Request {
    id: RequestId,
    /// Those for which its answer counts.
    spans: Vec<SpanNumber>,
    answer: Result<Stored, StoreError>,
    due: Instant,
}

/// A partition as its owner sees it.
#[derive(Default)]
struct Claim {
    /// The spans that were read under this claim, and of them, those that the backend said it had stored.
    read: BTreeSet<SpanNumber>,
    accepted: Vec<SpanNumber>,
    is_leaving: bool,
    /// The partition's end when it was taken.
    repeats_before: usize,
}

struct Member {
    engine: Engine,
    /// With what it has yet to read.
    pass: Option<(Pass, BTreeMap<i32, Range<i64>>)>,
    claims: BTreeMap<usize, Claim>,
    requests: Vec<Request>,
    letters: Option<Vec<DeadLetter>>,
    /// It crashes after this many more actions.
    crash_in: Option<u32>,
    is_stopping: bool,
    /// It has been expelled, and learns so at this time. Until then it goes on.
    expelled_until: Option<Instant>,
}

impl Member {
    fn new(world: &mut World) -> Self {
        let settings = DeliverySettings {
            signal: world.topic.signal,
            batch_bytes: 1 << 10,
            max_pending_bytes: MAX_PENDING,
            poison_after: POISON_AFTER,
            max_rate: (world.rng.u8(..4) == 0).then_some(200),
            tail_sampling: world.sampling_memory.map(pieces::settings),
            ..DeliverySettings::default()
        };
        let mut engine = Engine::new(&settings, world.rng.fork(), world.now);
        engine.allow_postponing(&[]);
        Self {
            engine,
            pass: None,
            claims: BTreeMap::new(),
            requests: Vec::new(),
            letters: None,
            crash_in: None,
            is_stopping: false,
            expelled_until: None,
        }
    }

    fn read(&mut self, world: &mut World) {
        match world.sampling_memory {
            Some(_) => self.read_twice(world),
            None => self.read_once(world),
        }
        self.read_postponed(world);
        self.engine.flush_due(world.now);
        self.assert_bounded(world);
    }

    /// Each reading goes a random distance, so that the first is at times far ahead of the second.
    fn read_twice(&mut self, world: &mut World) {
        let Self { engine, claims, .. } = self;
        let overflows = engine.sampling_tally().unwrap().overflows;
        for (&index, claim) in claims.iter_mut().filter(|(_, claim)| !claim.is_leaving) {
            let partition = index as i32;
            let records = &world.topic.partitions[index];
            for _ in 0..world.rng.u8(..200) {
                engine.take_rewind(partition);
                let next = engine.ledger.next_offset(partition).unwrap() as usize;
                if next == records.len() || engine.is_full() || engine.is_clogged(partition, world.now) {
                    break;
                }
                assert_eq!(engine.read(record_at(&world.topic, index, next, Lane::Backlog), world.now), []);
            }
            engine.end_seen(partition, records.len() as i64, world.now);
            for _ in 0..world.rng.u8(..30) {
                let Some(wanted) = engine.next_kept(partition, world.now) else { break };
                let offset = wanted.offset as usize;
                engine.read_kept(wanted, record_at(&world.topic, index, offset, Lane::Backlog), world.now);
                claim.read.extend(&records[offset].spans);
            }
        }
        world.overflows += engine.sampling_tally().unwrap().overflows - overflows;
    }

    /// Reads as far as the engine has room. At times a live lane first takes the newest record.
    fn read_once(&mut self, world: &mut World) {
        for (&partition, claim) in self.claims.iter_mut().filter(|(_, claim)| !claim.is_leaving) {
            let records = &world.topic.partitions[partition];
            let next = self.engine.ledger.next_offset(partition as i32).unwrap() as usize;
            let newest =
                records.len().checked_sub(1).filter(|_| world.rng.u8(..8) == 0 && !world.topic.signal.is_ordered());
            let live = newest.map(|offset| (offset, Lane::Live));
            for (offset, lane) in live.into_iter().chain((next..records.len()).map(|offset| (offset, Lane::Backlog))) {
                if self.engine.is_full() || self.engine.is_clogged(partition as i32, world.now) {
                    break;
                }
                let repeat = (offset < claim.repeats_before).then_some(Repeat::Possible);
                let record = Record { repeat, ..record_at(&world.topic, partition, offset, lane) };
                assert_eq!(self.engine.read(record, world.now), []);
                if lane == Lane::Backlog || offset >= next {
                    claim.read.extend(&records[offset].spans);
                }
            }
        }
    }

    /// A few records at a time, so that other things happen during a pass.
    fn read_postponed(&mut self, world: &mut World) {
        let start = || self.engine.start_pass().map(|pass| (pass.ranges(), pass)).map(|(ranges, pass)| (pass, ranges));
        let Some((mut pass, mut unread)) = self.pass.take().or_else(start) else { return };
        for (&partition, offsets) in &mut unread {
            for _ in 0..world.rng.u8(..20) {
                let Some(offset) = self.engine.has_room_for_pass().then(|| offsets.next()).flatten() else { break };
                let record = record_at(&world.topic, partition as usize, offset as usize, Lane::Postponed);
                self.engine.read_postponed(&mut pass, record, world.now);
            }
            self.engine.ledger.pass_reached(&mut pass, partition, offsets.start);
        }
        let goes_on = !pass.is_over() && unread.values().any(|offsets| !offsets.is_empty());
        self.pass = goes_on.then_some((pass, unread));
    }

    /// Bounded memory, by what the engine really holds. Stuck records and held-up tenants each have an allowance.
    fn assert_bounded(&self, world: &World) {
        let allowances = if world.topic.has_tenants { 3 } else { 2 };
        let held = self.engine.delivery.queued_bytes() + self.engine.dead_letters.queued_bytes();
        assert!(held <= allowances * (MAX_PENDING + RECORD_BYTES), "it holds {held} bytes");
    }

    fn send(&mut self, world: &mut World) {
        while let Some((id, batch)) = self.engine.next_request(world.now) {
            let spans = encoding::numbers(&batch);
            if let Some(schedule) = &world.topic.schedule {
                assert_eq!(spans.iter().find(|span| !schedule.kept.contains(span)), None, "it should be sampled out");
            }
            if self.expelled_until.is_none() {
                world.audit.check_request(&spans);
            }
            let is_one_record = batch.inputs().min() == batch.inputs().max();
            let reply = world.backend.reply(&batch, &world.audit, is_one_record, &mut world.rng);
            world.audit.answered(&batch, is_one_record, &reply);
            self.requests.push(Request { id, spans, answer: reply.answer, due: world.now + reply.latency });
        }
    }

    fn hear_answers(&mut self, world: &mut World) {
        for request in self.requests.extract_if(.., |request| request.due <= world.now) {
            if request.answer.as_ref().is_ok_and(|stored| stored.refused.is_none()) {
                for claim in self.claims.values_mut() {
                    claim.accepted.extend(request.spans.iter().filter(|span| claim.read.contains(span)));
                }
            }
            self.engine.answered(request.id, request.answer, world.now);
        }
    }

    /// A write takes a step, so that other things can happen meanwhile.
    fn write_letters(&mut self, world: &mut World) {
        match self.letters.take() {
            None => {}
            Some(_) if world.letters_refused => {
                let failure = if world.rng.bool() { WriteFailure::Closed } else { WriteFailure::Refused };
                self.engine.letters_written(Err(failure("scripted".into())));
            }
            Some(letters) => {
                letters.iter().for_each(|letter| world.audit.letter_written(letter, &world.topic));
                self.engine.letters_written(Ok(()));
            }
        }
        self.letters = self.engine.next_letters();
    }

    fn start_leaving(&mut self, partition: usize, world: &World) {
        self.claims.get_mut(&partition).unwrap().is_leaving = true;
        self.engine.stop_sending(&[partition as i32], world.now);
    }

    fn revoke(&mut self, partition: usize, world: &World) {
        self.engine.revoke(&[partition as i32], world.now);
        let claim = self.claims.remove(&partition).unwrap();
        // A late answer counts for nothing, even if the partition comes back.
        for request in &mut self.requests {
            request.spans.retain(|span| !claim.read.contains(span));
        }
    }
}

fn invalid_header() -> RecordHeaders {
    vec![("tenant".into(), Some(b"\n".into())), (Forwarded::LIST_HEADER.into(), Some(b"tenant".into()))]
}

fn record_at(topic: &Topic, partition: usize, offset: usize, lane: Lane) -> Record<'_> {
    let written = &topic.partitions[partition][offset];
    Record {
        partition: partition as i32,
        offset: offset as i64,
        key: None,
        value: &written.value,
        headers: if written.has_invalid_header { invalid_header() } else { written.tenant.to_record() },
        encoding: None,
        written: Some(SystemTime::UNIX_EPOCH + Duration::from_millis(written.millis)),
        lane,
        is_fresh: lane == Lane::Live,
        repeat: None,
        role: Role::Judged,
    }
}

pub struct Group {
    members: Vec<Member>,
    owners: [Option<usize>; PARTITIONS],
    commits: [Commit; PARTITIONS],
}

impl Group {
    pub fn new(world: &mut World) -> Self {
        Self {
            members: (0..MEMBERS).map(|_| Member::new(world)).collect(),
            owners: [None; PARTITIONS],
            commits: std::array::from_fn(|_| Commit { offset: 0, metadata: String::new() }),
        }
    }

    pub fn has_committed(&self, ends: &[i64; PARTITIONS]) -> bool {
        self.commits.iter().zip(ends).all(|(commit, end)| commit.offset >= *end)
    }

    /// For finding out why it stands still.
    pub fn describe(&self, world: &World) -> String {
        let commits = self.commits.iter().map(|commit| format!("{commit:?}\n"));
        let member = |member: &Member| {
            let Member { engine, claims, .. } = member;
            let backend = engine.backend_status(world.now);
            format!("{:?} have {} bytes pending: {backend:?}\n", claims.keys(), engine.pending_bytes())
        };
        commits.chain(self.members.iter().map(member)).collect()
    }

    pub fn step(&mut self, world: &mut World) {
        self.assign(world);
        for index in 0..MEMBERS {
            for action in 0..5 {
                let member = &mut self.members[index];
                member.crash_in = member.crash_in.map(|left| left.saturating_sub(1));
                match action {
                    _ if member.crash_in == Some(0) => self.replace(index, world),
                    0 => member.read(world),
                    1 => member.send(world),
                    2 => member.hear_answers(world),
                    3 => member.write_letters(world),
                    _ => self.commit_and_leave(index, world),
                }
            }
        }
    }

    fn assign(&mut self, world: &mut World) {
        for partition in 0..PARTITIONS {
            let index = world.rng.usize(..MEMBERS);
            let member = &self.members[index];
            if self.owners[partition].is_none() && !member.is_stopping && member.expelled_until.is_none() {
                self.give(partition, index, world);
            }
        }
    }

    fn give(&mut self, partition: usize, index: usize, world: &World) {
        let commit = &self.commits[partition];
        let member = &mut self.members[index];
        member.engine.assign(partition as i32, Some(commit.offset), Progress::from_commit(commit));
        member
            .claims
            .insert(partition, Claim { repeats_before: world.topic.partitions[partition].len(), ..Claim::default() });
        self.owners[partition] = Some(index);
    }

    fn commit_and_leave(&mut self, index: usize, world: &mut World) {
        let is_due = world.rng.u8(..10) == 0;
        for partition in Vec::from_iter(self.members[index].claims.keys().copied()) {
            let member = &self.members[index];
            let has_left = member.claims[&partition].is_leaving && !member.engine.awaits_answers(&[partition as i32]);
            let is_lost = member.expelled_until.is_some_and(|until| until <= world.now);
            if has_left {
                // So a graceful handover repeats nothing that the backend accepts.
                let read = &member.claims[&partition].read;
                let mut sent = member.requests.iter().flat_map(|request| &request.spans);
                let in_flight = sent.find(|span| read.contains(span));
                assert_eq!(in_flight, None, "a partition was handed over with a span in flight");
            }
            if is_due || has_left {
                self.commit(index, partition, world);
            }
            if has_left || is_lost {
                self.members[index].revoke(partition, world);
                self.owners[partition].take_if(|owner| *owner == index);
            }
        }
        let member = &mut self.members[index];
        if is_due && !world.commits_refused {
            member.engine.commit_arrived(world.now);
        }
        if member.claims.is_empty() {
            member.expelled_until = None;
            if member.is_stopping {
                self.replace(index, world);
            }
        }
    }

    fn commit(&mut self, index: usize, partition: usize, world: &mut World) {
        let member = &mut self.members[index];
        let (_, commit) = member.engine.commits(&[partition as i32], world.now).remove(0);
        world.audit.check_commit(partition, &commit, &world.topic);
        if world.commits_refused || self.owners[partition] != Some(index) {
            return;
        }
        assert!(commit.offset >= self.commits[partition].offset, "the commit went back to {commit:?}");
        world.audit.must_not_repeat(member.claims.get_mut(&partition).unwrap().accepted.drain(..));
        self.commits[partition] = commit;
    }

    fn replace(&mut self, index: usize, world: &mut World) {
        self.members[index] = Member::new(world);
        self.free_partitions_of(index);
    }

    fn free_partitions_of(&mut self, index: usize) {
        self.owners.iter_mut().for_each(|owner| _ = owner.take_if(|owner| *owner == index));
    }

    fn stop(&mut self, index: usize, world: &World) {
        let member = &mut self.members[index];
        member.is_stopping = true;
        Vec::from_iter(member.claims.keys().copied()).into_iter().for_each(|id| member.start_leaving(id, world));
    }

    pub fn crash_soon(&mut self, world: &mut World) {
        self.members[world.rng.usize(..MEMBERS)].crash_in = Some(world.rng.u32(1..20));
    }

    pub fn restart_gracefully(&mut self, world: &mut World) {
        self.stop(world.rng.usize(..MEMBERS), world);
    }

    pub fn restart_all(&mut self, world: &mut World) {
        (0..MEMBERS).for_each(|index| self.stop(index, world));
    }

    pub fn move_partition(&mut self, world: &mut World) {
        let partition = world.rng.usize(..PARTITIONS);
        if let Some(index) = self.owners[partition] {
            self.members[index].start_leaving(partition, world);
        }
    }

    /// As when a handover times out and the partition comes straight back, with the old answers still to come.
    pub fn reassign_in_a_hurry(&mut self, world: &mut World) {
        let partition = world.rng.usize(..PARTITIONS);
        let Some(index) = self.owners[partition].filter(|&index| !self.members[index].is_stopping) else { return };
        self.commit(index, partition, world);
        self.members[index].revoke(partition, world);
        self.give(partition, index, world);
    }

    /// Its partitions get new owners at once, while it goes on for a time.
    pub fn expel_member(&mut self, world: &mut World) {
        let index = world.rng.usize(..MEMBERS);
        self.members[index].expelled_until = Some(world.now + Duration::from_millis(world.rng.u64(..1000)));
        self.free_partitions_of(index);
    }
}
