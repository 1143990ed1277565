//! The poll loop of one Kafka client.

use std::collections::BTreeMap;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant, SystemTime};

use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientConfig, Offset};
use spanferry_buffer::kafka::{self, Commit, Loss};
use spanferry_buffer::{Stall, StallCause};
use spanferry_schema::LogThrottle;
use tokio_util::sync::CancellationToken;

use super::cursors::Phase;
use super::inspections::Inspections;
use super::live::LiveLanes;
use super::member::{Client, Member};
use super::positions::{self, Search};
use super::state::ReaderState;
use crate::engine::Engine;
use crate::lag::{Recent, Replaced, Sample};
use crate::{Settings, losses};

const TICK: Duration = Duration::from_millis(100);
/// Two clients share the thread while a live lane is open, so neither may keep it for long.
const LIVE_TICK: Duration = Duration::from_millis(10);
/// A crash repeats what was confirmed since the last commit, which is thus less than a second's worth.
const COMMIT_INTERVAL: Duration = Duration::from_millis(500);
/// A backlog drains so fast that it is committed at every tick by which this many more spans are delivered.
const SPANS_PER_COMMIT: u64 = 200;
/// Pausing discards what was prefetched, so a full reader first waits this long without polling.
const STALL: Duration = Duration::from_secs(1);
/// Live lanes stay open this long after the ledger was last full, since it soon will be again.
const BLOCKED_FOR: Duration = Duration::from_secs(5);
/// How many records are read between looks at the clock.
const BURST: usize = 256;

pub fn client_config(settings: &Settings) -> Result<ClientConfig, kafka::Error> {
    // With KIP-848 the broker decides these, and setting them is an error.
    let classic = [
        ("partition.assignment.strategy", "cooperative-sticky"),
        ("session.timeout.ms", "10000"),
        ("heartbeat.interval.ms", "1000"),
    ];
    let is_classic = settings.kafka.get("group.protocol").is_none_or(|protocol| protocol != "consumer");
    settings.kafka.reader_config(&settings.group, if is_classic { &classic } else { &[] })
}

pub struct Session<'a> {
    client: &'a Client,
    member: &'a Member,
    last_tick: Instant,
    last_commit: Instant,
    /// The engine's count of accepted spans at the last commit.
    committed_spans: u64,
    /// Hears of each commit, even one that had nothing new to say.
    commits: Sender<()>,
    last_poll: Instant,
    warnings: LogThrottle,
    notes: LogThrottle,
    live: LiveLanes,
    inspections: Inspections,
    /// Whether the ledger was full at some time since the last tick.
    was_full: bool,
    /// From the last sample. Always empty in ordered mode.
    recent: BTreeMap<i32, Recent>,
}

impl<'a> Session<'a> {
    pub fn new(client: &'a Client, commits: Sender<()>) -> Self {
        let now = Instant::now();
        Self {
            client,
            member: client.context(),
            last_tick: now,
            last_commit: now,
            committed_spans: 0,
            commits,
            last_poll: now,
            warnings: LogThrottle::default(),
            notes: LogThrottle::default(),
            live: LiveLanes::default(),
            inspections: Inspections::default(),
            was_full: false,
            recent: BTreeMap::new(),
        }
    }

    /// Reads until `stop`, or until the client has to be replaced.
    pub fn run(&mut self, stop: &CancellationToken) -> Result<(), kafka::Error> {
        let settings = &self.member.settings;
        self.client.subscribe(&[&settings.topic])?;
        while !stop.is_cancelled() {
            let mut state = self.member.state.lock();
            if self.last_tick.elapsed() >= TICK {
                self.tick(&mut state)?;
            }
            // Before the next poll, or a clogged partition would take the room that its stuck records just freed.
            if state.engine.lock().take_newly_stuck() {
                self.update_pauses(&mut state);
            }
            // Live lanes may overdraw the budget, which the backlog keeps full.
            let wait = match self.live.read(settings, &mut state, BURST, settings.delivery.max_pending_bytes / 2 * 3) {
                BURST => Duration::ZERO,
                _ if self.live.are_open() => LIVE_TICK,
                _ => TICK,
            };
            let wait = state.engine.lock().flush_due(Instant::now()).map_or(wait, |left| left.min(wait));
            let is_full = state.engine.lock().is_full();
            self.was_full |= is_full;
            if is_full && !state.backed_up {
                self.wait_for_room(&mut state, wait);
                continue;
            }
            drop(state);
            self.poll(wait)?;
        }
        let mut state = self.member.state.lock();
        let partitions = state.partitions();
        state.engine.finish(&partitions, settings.delivery.shutdown_timeout);
        self.member.commit_last(self.client, &mut state, &partitions);
        Ok(())
    }

    fn wait_for_room(&mut self, state: &mut ReaderState, wait: Duration) {
        state.engine.wait_while(wait, Engine::is_full);
        if state.engine.lock().is_full() && self.last_poll.elapsed() > STALL {
            state.backed_up = true;
            self.update_pauses(state);
        }
    }

    fn poll(&mut self, wait: Duration) -> Result<(), kafka::Error> {
        // In whole milliseconds, because the client spins through a fraction of one.
        let mut wait = Duration::from_millis(wait.as_micros().div_ceil(1000) as u64);
        let mut first_arrival = None;
        for _ in 0..BURST {
            match self.client.poll(std::mem::take(&mut wait)) {
                Some(Ok(record)) => {
                    let now = *first_arrival.get_or_insert_with(Instant::now);
                    let mut state = self.member.state.lock();
                    positions::read_backlog(&self.member.settings, &mut state, &record, now);
                    let engine = state.engine.lock();
                    if engine.is_full() || engine.has_newly_stuck() {
                        break;
                    }
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    let mut state = self.member.state.lock();
                    if state.cursors.phase(partition) == Some(Phase::Reading) {
                        state.caught_up.insert(partition);
                    }
                }
                Some(Err(error)) => self.on_error(&error)?,
                None => break,
            }
        }
        self.last_poll = Instant::now();
        Ok(())
    }

    fn on_error(&mut self, error: &KafkaError) -> Result<(), kafka::Error> {
        let cause = self.member.diagnostics.explain(error);
        if kafka::may_be_damage(error) {
            self.member.state.lock().cursors.damage_reported(Instant::now());
        }
        let needs_new_client = matches!(
            error.rdkafka_error_code(),
            Some(
                Code::Fatal
                    | Code::Authentication
                    | Code::SSL
                    | Code::TopicAuthorizationFailed
                    | Code::GroupAuthorizationFailed
                    | Code::UnknownTopicOrPartition
            )
        );
        if needs_new_client || matches!(error, KafkaError::MessageConsumptionFatal(_)) {
            return Err(kafka::Error::Failed(cause));
        }
        if self.warnings.is_due() {
            tracing::warn!("cannot read from Kafka, and will keep trying: {cause}");
        }
        Ok(())
    }

    fn tick(&mut self, state: &mut ReaderState) -> Result<(), kafka::Error> {
        self.last_tick = Instant::now();
        if let Some(replaced) = self.member.monitor.take_replacement() {
            self.on_replacement(state, &replaced)?;
        }
        let budget = self.member.settings.delivery.max_pending_bytes;
        state.backed_up &= state.engine.lock().pending_bytes() > budget / 2;
        if let Some(sample) = self.member.monitor.take_sample() {
            for lag in &sample.partitions {
                if positions::check_end(&self.member.settings, state, lag) {
                    self.live.close();
                }
            }
            reconcile(&self.member.settings, state, &sample);
            let mut engine = state.engine.lock();
            engine.set_topic_partitions(sample.topic_partitions);
            sample.partitions.iter().for_each(|lag| engine.end_seen(lag.partition, lag.end, sample.started));
            drop(engine);
            self.recent = sample.recent;
            state.fresh_from.extend(self.recent.iter().map(|(&partition, recent)| (partition, recent.fresh_from)));
        }
        self.watch_cursors(state);
        self.inspections.advance(&self.member.settings, state);
        if positions::verify(self.client, state).values().any(|search| search.refill().is_some()) {
            self.live.close();
        }
        state.horizon = self.member.monitor.horizon();
        let ahead = state.cursors.release_ahead(state.horizon);
        if !ahead.is_empty() && state.horizon > Some(SystemTime::UNIX_EPOCH) && self.notes.is_due() {
            tracing::info!(partitions = ?ahead, "these partitions wait for one that is further behind; see `spanferry lag`");
        }
        state.partitions().into_iter().for_each(|partition| state.follow_rewind(partition));
        positions::seek(self.client, state);
        self.update_pauses(state);
        let is_blocked = state.backed_up || state.cursors.last_full().is_some_and(|at| at.elapsed() < BLOCKED_FOR);
        self.live.steer(&self.member.settings, state, &self.recent, is_blocked)?;
        let is_due = self.last_commit.elapsed() >= COMMIT_INTERVAL;
        if is_due {
            self.last_commit = Instant::now();
            if let Err(error) = positions::start(self.client, state)
                && self.warnings.is_due()
            {
                tracing::warn!("cannot fetch the group's commits, and will keep trying: {error}");
            }
            self.publish_stalls(state);
            self.skip_transaction_markers(state);
        }
        let accepted = state.engine.lock().spans_accepted();
        if is_due || accepted >= self.committed_spans + SPANS_PER_COMMIT {
            self.committed_spans = accepted;
            let partitions = state.partitions();
            self.member.commit(self.client, state, &partitions, false);
        }
        if is_due {
            let _ = self.commits.send(());
        }
        Ok(())
    }

    fn watch_cursors(&mut self, state: &mut ReaderState) {
        let now = Instant::now();
        if std::mem::take(&mut self.was_full) {
            state.cursors.ledger_was_full(now);
        }
        for partition in state.partitions() {
            let met_damage = state.cursors.phase(partition).is_some_and(Phase::has_met_damage);
            let position = state.next_offset(partition).filter(|_| met_damage || !state.paused.contains(&partition));
            state.cursors.watch(partition, position, now);
        }
    }

    fn publish_stalls(&self, state: &ReaderState) {
        let status = self.member.monitor.status();
        let unreadable = Stall::of_partitions(StallCause::PartitionUnreadable, &state.cursors.stalled(Instant::now()));
        status.set_stall(StallCause::PartitionUnreadable, unreadable.map(|stall| stall.detail));
        status.set_stall(StallCause::CommitsRefused, self.member.commit_failures.lock().stall().map(String::from));
    }

    /// A log that has only shrunk can be searched by time for where it was cut. No entry means a missing topic.
    fn on_replacement(&mut self, state: &mut ReaderState, replaced: &[Replaced]) -> Result<(), kafka::Error> {
        let settings = &self.member.settings;
        for Replaced { before, now } in replaced.iter().filter(|log| log.now.committed.is_some()) {
            if state.engine.lock().ledger.newest(now.partition).is_some() {
                state.cursors.has_shrunk(now.partition, before.end);
            }
        }
        let searches = positions::verify(self.client, state);
        let was_searched =
            |log: &Replaced| searches.get(&log.now.partition).is_some_and(|search| *search != Search::Impossible);
        if replaced.is_empty() || !replaced.iter().all(was_searched) {
            replaced.iter().for_each(|log| losses::report_replaced(settings, &log.before));
            return self.start_over(replaced);
        }
        // The search finds only a cut among the records that were read.
        for Replaced { before, now } in replaced {
            positions::note_cut(settings, state, now.partition, now.end..before.end);
        }
        self.live.close();
        Ok(())
    }

    /// The offsets now mean other records, so reading on, or leaving our commits in place, would skip some.
    fn start_over(&self, replaced: &[Replaced]) -> Result<(), kafka::Error> {
        let rewind =
            |Replaced { now, .. }: &Replaced| (now.partition, Commit { offset: now.oldest, metadata: String::new() });
        let commits = replaced.iter().map(rewind);
        let list = kafka::commit_list(&self.member.settings.topic, commits);
        if list.count() > 0 {
            self.client.commit(&list, CommitMode::Async)?;
        }
        Err(kafka::Error::Failed("the topic was deleted or replaced, so it is read from its oldest record".into()))
    }

    /// A marker takes an offset but is never handed to us, so a partition that ends in one would lag forever.
    fn skip_transaction_markers(&self, state: &mut ReaderState) {
        let Ok(positions) = self.client.position() else { return };
        for entry in positions.elements() {
            let partition = entry.partition();
            let is_at_end =
                state.caught_up.contains(&partition) && state.cursors.phase(partition) == Some(Phase::Reading);
            if let (Offset::Offset(position), true) = (entry.offset(), is_at_end) {
                state.engine.lock().ledger.skip_to(partition, position);
            }
        }
    }

    fn update_pauses(&self, state: &mut ReaderState) {
        let mut pause = Vec::new();
        let mut resume = Vec::new();
        for partition in state.partitions() {
            let has_to_wait = state.cursors.phase(partition).is_some_and(Phase::needs_pause);
            let wants_pause =
                state.backed_up || has_to_wait || state.engine.lock().is_clogged(partition, Instant::now());
            match (state.paused.contains(&partition), wants_pause) {
                (false, true) => pause.push(partition),
                (true, false) => resume.push(partition),
                _ => {}
            }
        }
        self.member.set_paused(self.client, state, &pause, true);
        self.member.set_paused(self.client, state, &resume, false);
    }
}

/// Compares the state with what the brokers say.
fn reconcile(settings: &Settings, state: &mut ReaderState, sample: &Sample) {
    let owned = state.partitions();
    state.gaps.resolve(settings, sample, &owned);
    for lag in &sample.partitions {
        let partition = lag.partition;
        // Commits are not awaited. One that failed shows here, and is sent again.
        if state.committed.get(&partition).map(|commit| commit.offset) != lag.committed {
            state.committed.remove(&partition);
        }
        // Otherwise the client may still hold records that the broker has since deleted.
        let nothing_prefetched = state.paused.contains(&partition) || state.caught_up.contains(&partition);
        if nothing_prefetched {
            let expired = state.engine.lock().ledger.skip_to(partition, lag.oldest);
            expired.into_iter().for_each(|offsets| losses::report(settings, Loss::Expired, partition, offsets));
        }
    }
}
