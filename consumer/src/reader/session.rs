//! The poll loop of one Kafka client.

use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientConfig, Offset};
use spanferry_buffer::kafka;
use tokio_util::sync::CancellationToken;

use super::books::Books;
use super::member::{Client, Member};
use crate::Settings;

const TICK: Duration = Duration::from_millis(100);
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
/// Pausing discards what was prefetched, so a full reader first waits this long without polling.
const STALL: Duration = Duration::from_secs(1);
/// How many records are read between looks at the clock and the reports.
const BURST: usize = 256;

pub fn client_config(settings: &Settings) -> Result<ClientConfig, kafka::Error> {
    let mut defaults = vec![
        // Prefetching is bounded in bytes, whatever the number of partitions.
        ("queued.max.messages.kbytes", "8192"),
        ("queued.min.messages", "20000"),
        ("fetch.max.bytes", "1048576"),
        ("fetch.queue.backoff.ms", "5"),
        // Also caps a decompressed batch. One above it would block its partition for good.
        ("receive.message.max.bytes", "2147483647"),
    ];
    // With KIP-848 the broker decides these, and setting them is an error.
    if settings.kafka.get("group.protocol") != Some("consumer") {
        defaults.extend([
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("session.timeout.ms", "10000"),
            ("heartbeat.interval.ms", "1000"),
        ]);
    }
    let mut config = settings.kafka.client_config(&defaults)?;
    config
        .set("group.id", &settings.group)
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        .set("auto.offset.reset", "earliest")
        .set("enable.partition.eof", "true");
    Ok(config)
}

pub struct Session<'a> {
    client: &'a Client,
    member: &'a Member,
    last_tick: Instant,
    last_commit: Instant,
    last_poll: Instant,
    last_warning: Option<Instant>,
}

impl<'a> Session<'a> {
    pub fn new(client: &'a Client) -> Self {
        let now = Instant::now();
        Self { client, member: client.context(), last_tick: now, last_commit: now, last_poll: now, last_warning: None }
    }

    /// Reads until `stop`, or until the client has to be replaced.
    pub fn run(&mut self, stop: &CancellationToken) -> Result<(), kafka::Error> {
        let settings = &self.member.settings;
        self.client.subscribe(&[&settings.topic])?;
        while !stop.is_cancelled() {
            let mut books = self.member.books.lock();
            books.collect(Duration::ZERO);
            if books.packer.time_left(settings.linger).is_some_and(|left| left.is_zero()) {
                books.flush();
            }
            if self.last_tick.elapsed() >= TICK {
                self.tick(&mut books);
            }
            if self.is_full(&books) && !books.backed_up {
                self.wait_for_room(&mut books);
                continue;
            }
            let wait = books.packer.time_left(settings.linger).map_or(TICK, |left| left.min(TICK));
            drop(books);
            self.poll(wait)?;
        }
        let mut books = self.member.books.lock();
        let partitions = books.ledger.partitions();
        books.settle(&partitions, settings.shutdown_timeout / 2);
        self.member.commit(self.client, &mut books, &partitions, true);
        books.release(&partitions);
        Ok(())
    }

    fn is_full(&self, books: &Books) -> bool {
        let budget = self.member.settings.max_pending_bytes;
        books.ledger.pending_bytes(budget) >= budget
    }

    fn wait_for_room(&mut self, books: &mut Books) {
        books.flush();
        books.collect(TICK);
        if self.is_full(books) && self.last_poll.elapsed() > STALL {
            books.backed_up = true;
            self.update_pauses(books);
        }
    }

    fn poll(&mut self, wait: Duration) -> Result<(), kafka::Error> {
        // In whole milliseconds, because the client spins through a fraction of one.
        let mut wait = Duration::from_millis(wait.as_micros().div_ceil(1000) as u64);
        for _ in 0..BURST {
            match self.client.poll(std::mem::take(&mut wait)) {
                Some(Ok(record)) => {
                    let mut books = self.member.books.lock();
                    books.read(&record);
                    if self.is_full(&books) {
                        break;
                    }
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => {
                    self.member.books.lock().caught_up.insert(partition);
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
        if self.last_warning.is_none_or(|at| at.elapsed() > Duration::from_secs(30)) {
            tracing::warn!("cannot read from Kafka, and will keep trying: {cause}");
            self.last_warning = Some(Instant::now());
        }
        Ok(())
    }

    fn tick(&mut self, books: &mut Books) {
        self.last_tick = Instant::now();
        let budget = self.member.settings.max_pending_bytes;
        books.backed_up &= books.ledger.pending_bytes(budget) > budget / 2;
        self.update_pauses(books);
        if self.last_commit.elapsed() < COMMIT_INTERVAL {
            return;
        }
        self.last_commit = Instant::now();
        if let Some(sample) = self.member.watch.take_sample() {
            // Commits are not awaited. One that failed shows here, and is sent again.
            for lag in &sample {
                if books.committed.get(&lag.partition).copied() != lag.committed {
                    books.committed.remove(&lag.partition);
                }
            }
        }
        self.skip_transaction_markers(books);
        let partitions = books.ledger.partitions();
        self.member.commit(self.client, books, &partitions, false);
    }

    /// A marker takes an offset but is never handed to us, so a partition that ends in one would lag forever.
    fn skip_transaction_markers(&self, books: &mut Books) {
        let Ok(positions) = self.client.position() else { return };
        for entry in positions.elements() {
            if let (Offset::Offset(position), true) = (entry.offset(), books.caught_up.contains(&entry.partition())) {
                books.ledger.skip_to(entry.partition(), position);
            }
        }
    }

    fn update_pauses(&self, books: &mut Books) {
        let budget = self.member.settings.max_pending_bytes;
        let wants_pause = |partition: i32| books.backed_up || books.ledger.is_clogged(partition, budget);
        let changed = books.ledger.partitions().into_iter().filter(|id| wants_pause(*id) != books.paused.contains(id));
        let (pause, resume): (Vec<i32>, Vec<i32>) = changed.partition(|&id| wants_pause(id));
        self.member.set_paused(self.client, books, &pause, true);
        self.member.set_paused(self.client, books, &resume, false);
    }
}
