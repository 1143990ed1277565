//! Where each partition is read from: at its assignment, and after its log has lost its end.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Timestamp};
use spanferry_buffer::kafka::{self, Commit, LogState, Loss, Topic};

use super::MOST_REPEATS;
use super::cursors::{Arrival, Phase};
use super::member::Client;
use super::state::ReaderState;
use crate::engine::batch::Lane;
use crate::engine::epochs::Newest;
use crate::engine::progress::Progress;
use crate::lag::PartitionLag;
use crate::{CatchUp, Settings, losses};

/// The reader waits for these answers, so it cannot be patient. What does not come in time is asked for again.
const PATIENCE: Duration = Duration::from_secs(3);

/// Enters the partitions that are starting in the ledger, if their commits can be fetched.
pub fn start(client: &Client, state: &mut ReaderState) -> Result<(), kafka::Error> {
    let settings = &client.context().settings;
    let name = &settings.topic;
    let partitions = state.cursors.in_phase(Phase::Starting);
    if partitions.is_empty() {
        return Ok(());
    }
    let commits = kafka::commits_within(client, name, &partitions, PATIENCE)?;
    let topic = kafka::look_up_topic(client.client(), name, PATIENCE).ok();
    let logs = topic.as_ref().map(|topic| kafka::log_states(client, name, topic, &partitions, PATIENCE));
    let logs = logs.unwrap_or_default();
    topic.iter().for_each(|topic| state.engine.lock().set_topic_partitions(topic.partitions.len()));
    let answered = commits.iter().filter(|(partition, _)| logs.get(partition).is_some_and(Result::is_ok));
    let newest = answered.filter_map(|(&id, commit)| Some((id, Progress::from_commit(commit).epochs.newest?)));
    let refills = topic.map(|topic| find_refills(client, &topic, &newest.collect())).unwrap_or_default();
    for partition in partitions {
        let commit = commits.get(&partition);
        let log = logs.get(&partition).and_then(|log| log.as_ref().ok());
        let refill = refills.get(&partition);
        let (start, saved) = starting_point(settings, partition, commit, log, refill.and_then(Search::refill));
        if refill.is_some() || saved.epochs.newest.is_none() {
            state.cursors.verified(partition);
        }
        let first = start.unwrap_or(0);
        let end = log.map_or(i64::MAX, |log| log.marks.high).min(first.saturating_add(MOST_REPEATS));
        state.repeats_before.insert(partition, end);
        state.engine.lock().assign(partition, start, saved);
        state.committed.extend(commit.map(|commit| (partition, commit.clone())));
        state.cursors.set_end(partition, log.map_or(0, |log| log.marks.high));
        if settings.catch_up == CatchUp::LiveFirst {
            state.fresh_from.extend(log.map(|log| (partition, log.marks.high)));
        }
        state.cursors.set_phase(partition, Phase::Seeking);
    }
    Ok(())
}

/// What a search by time says of a log.
#[derive(Debug, PartialEq)]
pub enum Search {
    Unchanged,
    /// From this offset on, it is not the log that was read.
    Refilled(i64),
    /// Its leader cannot search it.
    Impossible,
}

impl Search {
    pub fn refill(&self) -> Option<i64> {
        if let Self::Refilled(offset) = self { Some(*offset) } else { None }
    }
}

/// Leaves out the partitions whose leader does not answer.
fn find_refills(client: &Client, topic: &Topic, newest: &BTreeMap<i32, Newest>) -> BTreeMap<i32, Search> {
    let times = newest.iter().map(|(&partition, newest)| (partition, newest.after_restart())).collect();
    let firsts = kafka::offsets_at_each(client, &client.context().settings.topic, topic, &times, PATIENCE);
    let search = |partition, first| match first {
        Some(first) if newest.get(&partition).is_some_and(|newest| first < newest.end) => Search::Refilled(first),
        Some(_) => Search::Unchanged,
        None => Search::Impossible,
    };
    firsts.into_iter().map(|(partition, first)| (partition, search(partition, first))).collect()
}

/// Asks about the partitions that are being verified, and returns the answers.
pub fn verify(client: &Client, state: &mut ReaderState) -> BTreeMap<i32, Search> {
    let settings = &client.context().settings;
    let partitions = state.cursors.in_phase(Phase::Verifying);
    if partitions.is_empty() {
        return BTreeMap::new();
    }
    let newest = partitions.iter().filter_map(|&id| Some((id, state.engine.lock().ledger.newest(id)?))).collect();
    let topic = kafka::look_up_topic(client.client(), &settings.topic, PATIENCE);
    let searches = topic.map(|topic| find_refills(client, &topic, &newest)).unwrap_or_default();
    for partition in partitions {
        state.cursors.set_phase(partition, Phase::Seeking);
        let search = searches.get(&partition);
        // It is asked again when its next record comes.
        if search.is_none() && !state.cursors.verification_failed(partition, Instant::now()) {
            continue;
        }
        let end = state.cursors.verified(partition).max(newest.get(&partition).map_or(0, |newest| newest.end));
        match search {
            Some(Search::Unchanged) => {}
            Some(Search::Refilled(offset)) => note_cut(settings, state, partition, *offset..end),
            Some(Search::Impossible) | None => {
                tracing::warn!(partition, "the leader does not search its log by time, so only epochs can show a cut");
            }
        }
    }
    searches
}

/// Notes a cut that no epoch shows, unless it is known. Offsets that were seen beyond `lost` may be of the new log.
pub fn note_cut(settings: &Settings, state: &mut ReaderState, partition: i32, lost: Range<i64>) {
    if let Some(seen) = state.engine.lock().ledger.check_log(partition, |epochs| epochs.cut_seen(lost.start)) {
        losses::report(settings, Loss::Cut, partition, lost.start..lost.end.min(seen.end));
        state.cursors.settle(partition, Instant::now());
    }
}

/// Whether the record has to wait until its log is verified, which is then arranged.
pub fn awaits_verification(state: &mut ReaderState, record: &BorrowedMessage<'_>) -> bool {
    let partition = record.partition();
    let Some(newest) =
        state.cursors.may_have_restarted(partition).then(|| state.engine.lock().ledger.newest(partition)).flatten()
    else {
        return false;
    };
    let mut goes_back = || state.next_offset(partition).is_some_and(|next| record.offset() < next);
    let is_doubtful = appended(record).is_some_and(|millis| millis >= newest.after_restart()) || goes_back();
    if is_doubtful && state.cursors.phase(partition) == Some(Phase::Reading) {
        state.cursors.set_phase(partition, Phase::Verifying);
    }
    is_doubtful
}

fn appended(record: &BorrowedMessage<'_>) -> Option<i64> {
    if let Timestamp::LogAppendTime(millis) = record.timestamp() { Some(millis) } else { None }
}

/// Where to start, and what is known beyond that. Reports what has been lost since the commit.
fn starting_point(
    settings: &Settings,
    partition: i32,
    commit: Option<&Commit>,
    log: Option<&LogState>,
    refill: Option<i64>,
) -> (Option<i64>, Progress) {
    let mut saved = commit.map(Progress::from_commit).unwrap_or_default();
    let mut start = commit.map(|commit| commit.offset);
    if let Some(cut) = refill.and_then(|offset| saved.epochs.cut_seen(offset)) {
        start = start.map(|start| start.min(cut.start));
        saved.forget_from(cut.start);
        losses::report(settings, Loss::Cut, partition, cut);
    }
    // A partition without a leader starts at its commit, and its losses show once it is read.
    let Some(&LogState { marks, leader_epoch, .. }) = log else { return (start, saved) };
    if let Some(leader_epoch) = leader_epoch {
        saved.forget_after(leader_epoch);
        let mut epochs = saved.epochs.clone();
        match epochs.end_seen(marks.high, leader_epoch) {
            // This client's end lies before any open transaction, so the lag thread has to judge such a cut.
            Some(_) if start <= Some(marks.high) => {}
            Some(cut) => {
                saved.epochs = epochs;
                start = Some(cut.start);
                losses::report(settings, Loss::Cut, partition, cut);
            }
            None => saved.epochs = epochs,
        }
    }
    // Without an epoch to ask about, the logs may have diverged anywhere.
    if let Some(beyond) = start.filter(|&start| start > marks.high) {
        losses::report(settings, Loss::Cut, partition, marks.high..beyond);
        start = None;
        saved = Progress {
            epochs: leader_epoch.map(|epoch| (epoch, marks.high)).into_iter().collect(),
            ..Progress::default()
        };
    }
    let start = start.unwrap_or(marks.low);
    saved.forget_from(marks.high);
    for expired in saved.done.missing(start..marks.low) {
        losses::report(settings, Loss::Expired, partition, expired);
    }
    (Some(start.max(marks.low)), saved)
}

/// Moves the client to the ledger's positions, where that is due. Only a seek makes it check the leader epoch.
pub fn seek(client: &Client, state: &mut ReaderState) {
    let topic = &client.context().settings.topic;
    for partition in state.cursors.to_seek(Instant::now()) {
        let offset = state.next_offset(partition).unwrap_or(0);
        let position = kafka::position(topic, partition, offset, state.engine.lock().ledger.position_epoch(partition));
        // It fails until the client has begun to fetch the partition, which takes a moment after the assignment.
        let moved = position.ok().and_then(|position| client.seek_partitions(position, PATIENCE).ok());
        if moved.is_some_and(|moved| moved.elements().iter().all(|entry| entry.error().is_ok())) {
            state.cursors.set_phase(partition, Phase::Reading);
            state.caught_up.remove(&partition);
        }
    }
}

/// Hands over a record of the group's client, unless that client has left the ledger's position.
pub fn read_backlog(settings: &Settings, state: &mut ReaderState, record: &BorrowedMessage<'_>, now: Instant) {
    let partition = record.partition();
    if awaits_verification(state, record) {
        return;
    }
    let ahead = state.horizon.and_then(|horizon| kafka::written(record).filter(|&written| written > horizon));
    if let Some(written) = ahead.filter(|_| state.cursors.phase(partition) == Some(Phase::Reading)) {
        return state.cursors.set_phase(partition, Phase::Ahead(written));
    }
    let expected = state.next_offset(partition);
    let goes_back = expected.is_some_and(|expected| record.offset() < expected);
    // A cut takes the ledger back to this record, which then follows on.
    let was_cut =
        goes_back && state.cursors.phase(partition) == Some(Phase::Reading) && check_record(settings, state, record);
    let arrival = Arrival { partition, offset: record.offset(), epoch: kafka::leader_epoch(record) };
    if !state.cursors.admit(arrival, expected.filter(|_| !was_cut), || now) {
        return;
    }
    if goes_back && !was_cut {
        state.engine.lock().ledger.forget_log(partition);
    }
    check_record(settings, state, record);
    state.read(record, Lane::Backlog, &settings.records, now);
}

/// Whether the record shows that its log was cut, which is then reported.
pub fn check_record(settings: &Settings, state: &mut ReaderState, record: &BorrowedMessage<'_>) -> bool {
    let partition = record.partition();
    let Some(epoch) = kafka::leader_epoch(record) else { return false };
    let cut = state.engine.lock().ledger.check_log(partition, |epochs| {
        let cut = epochs.record_seen(record.offset(), epoch);
        match record.timestamp() {
            Timestamp::LogAppendTime(millis) => epochs.time_seen(record.offset(), millis),
            other => epochs.writers_time_seen(record.offset(), other.to_millis().unwrap_or(0)),
        }
        cut
    });
    cut.map(|cut| losses::report(settings, Loss::Cut, partition, cut)).is_some()
}

/// The same for a measurement of the log's end.
pub fn check_end(settings: &Settings, state: &mut ReaderState, lag: &PartitionLag) -> bool {
    let partition = lag.partition;
    state.cursors.set_end(partition, lag.end);
    if state.engine.lock().ledger.start_if_unknown(partition, lag.oldest) {
        state.cursors.set_phase(partition, Phase::Seeking);
    }
    let Some(epoch) = lag.leader_epoch else { return false };
    let had_epoch = state.engine.lock().ledger.position_epoch(partition).is_some();
    let cut = state.engine.lock().ledger.check_log(partition, |epochs| epochs.end_seen(lag.end, epoch));
    // A client that was given no epoch would not notice a later cut.
    if cut.is_some() || (!had_epoch && state.engine.lock().ledger.position_epoch(partition).is_some()) {
        state.cursors.set_phase(partition, Phase::Seeking);
    }
    cut.map(|cut| losses::report(settings, Loss::Cut, partition, cut)).is_some()
}
