//! The second reading of tail sampling: a Kafka client of its own follows the verdicts, and brings the kept records.
//!
//! Each partition has a queue to itself. What is fetched ahead waits there while its partition has no verdicts, so no
//! partition holds up another, and nothing is fetched twice.

mod troubles;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rdkafka::consumer::base_consumer::PartitionQueue;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Message, TopicPartitionList};
use spanferry_buffer::StallCause;
use spanferry_buffer::kafka::{self, Diagnostics};
use spanferry_schema::LogThrottle;
use tokio_util::sync::CancellationToken;

use self::troubles::Troubles;
use super::record_of;
use crate::driver::EngineHandle;
use crate::engine::Engine;
use crate::engine::sampling::Wanted;
use crate::{Settings, Status};

/// The pauses while nothing is wanted, and while a wanted record is on its way.
const IDLE: Duration = Duration::from_millis(50);
const FETCHING: Duration = Duration::from_millis(3);
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);
/// How many records of one partition are read before the next has its turn.
const BURST: usize = 512;
/// More dropped records than this are jumped over rather than fetched.
const MOST_PASSED: i64 = 5000;
/// These bounds hold for each partition.
const SETTINGS: [(&str, &str); 3] =
    [("queued.max.messages.kbytes", "512"), ("max.partition.fetch.bytes", "131072"), ("fetch.wait.max.ms", "100")];

/// Runs until `stop`, replacing the client whenever it cannot go on.
pub fn run(settings: &Settings, mut engine: EngineHandle, status: &Status, stop: &CancellationToken) {
    let mut troubles = Troubles::default();
    let mut warnings = LogThrottle::default();
    let mut kept = None;
    let mut next_report = Instant::now();
    while !stop.is_cancelled() {
        let reader = kept.take().map_or_else(|| Reader::connect(settings), Ok);
        let pause = match reader.and_then(|mut reader| Ok((reader.step(&mut engine, &mut troubles)?, reader))) {
            Ok((pause, reader)) => {
                kept = Some(reader);
                pause
            }
            Err(error) => {
                if warnings.is_due() {
                    tracing::warn!("cannot read the records that tail sampling keeps, and will keep trying: {error}");
                }
                PAUSE_AFTER_FAILURE
            }
        };
        if next_report <= Instant::now() {
            next_report = Instant::now() + REPORT_INTERVAL;
            let tally = engine.lock().sampling_tally();
            status.set_sampling(tally, &settings.delivery.meter());
            let kafka_is_up = status.snapshot().buffer_error.is_none();
            status.set_stall(StallCause::KeptUnreadable, troubles.stall().filter(|_| kafka_is_up));
        }
        if engine.lock().is_full() {
            engine.wait_while(IDLE, Engine::is_full);
        } else {
            std::thread::sleep(pause);
        }
    }
}

/// Where the client is in one partition.
struct Cursor {
    queue: PartitionQueue<Diagnostics>,
    generation: u64,
    position: i64,
}

struct Reader<'a> {
    settings: &'a Settings,
    /// Before the client, since a queue must not outlive it.
    cursors: BTreeMap<i32, Cursor>,
    client: Arc<BaseConsumer<Diagnostics>>,
    steps: usize,
}

/// How a partition's turn has ended.
enum Turn {
    NoRoom,
    NothingWanted,
    MoreToRead,
    Waiting(Wanted),
    /// The client has jumped over the record to this offset, or has met an error.
    Missed(Wanted, Option<i64>),
}

impl<'a> Reader<'a> {
    fn connect(settings: &'a Settings) -> Result<Self, kafka::Error> {
        let config = settings.kafka.reader_config(&settings.group, &SETTINGS)?;
        let client = Arc::new(config.create_with_context(settings.kafka.diagnostics())?);
        Ok(Self { settings, cursors: BTreeMap::new(), client, steps: 0 })
    }

    /// Gives each partition a turn, and returns how long to pause before the next.
    fn step(&mut self, engine: &mut EngineHandle, troubles: &mut Troubles) -> Result<Duration, kafka::Error> {
        while let Some(Err(error)) = self.client.poll(Duration::ZERO) {
            tracing::debug!("the client of the second reading reports: {error}");
        }
        let mut partitions = engine.lock().ledger.partitions();
        troubles.retain(&partitions);
        for gone in Vec::from_iter(self.cursors.keys().copied().filter(|id| !partitions.contains(id))) {
            self.close(gone)?;
        }
        let mut pause = IDLE;
        // Otherwise the first would take all the room that a slow backend frees.
        self.steps += 1;
        let first = self.steps.checked_rem(partitions.len()).unwrap_or(0);
        partitions.rotate_left(first);
        for partition in partitions {
            if troubles.is_inspecting(partition, self.settings, engine)? {
                continue;
            }
            match self.read(partition, engine)? {
                Turn::NoRoom => troubles.no_room(partition),
                Turn::NothingWanted => troubles.clear(partition),
                Turn::MoreToRead => {
                    troubles.clear(partition);
                    pause = Duration::ZERO;
                }
                Turn::Waiting(wanted) => {
                    pause = pause.min(FETCHING);
                    troubles.waiting(wanted, self.settings);
                }
                Turn::Missed(wanted, found) => {
                    self.close(partition)?;
                    troubles.missed(wanted, found, self.settings, engine);
                }
            }
        }
        if self.client.context().login_failed() {
            return Err(kafka::Error::Failed(self.client.context().explain("the login failed")));
        }
        Ok(pause)
    }

    fn read(&mut self, partition: i32, engine: &mut EngineHandle) -> Result<Turn, kafka::Error> {
        let settings = self.settings;
        let now = Instant::now();
        if engine.lock().is_full() {
            return Ok(Turn::NoRoom);
        }
        let Some(mut wanted) = engine.lock().next_kept(partition, now) else { return Ok(Turn::NothingWanted) };
        let cursor = self.cursor_for(wanted)?;
        for _ in 0..BURST {
            let record = match cursor.queue.poll(Duration::ZERO) {
                Some(Ok(record)) if record.offset() <= wanted.offset => record,
                Some(Ok(record)) => return Ok(Turn::Missed(wanted, Some(record.offset()))),
                Some(Err(error)) if kafka::may_be_damage(&error) => return Ok(Turn::Missed(wanted, None)),
                Some(Err(_)) | None => return Ok(Turn::Waiting(wanted)),
            };
            cursor.position = record.offset() + 1;
            if record.offset() < wanted.offset {
                continue;
            }
            let mut engine = engine.lock();
            engine.read_kept(wanted, record_of(&record, &settings.records), now);
            match engine.next_kept(partition, now) {
                Some(next) if cursor.leads_to(next) => wanted = next,
                Some(_) => break,
                None => return Ok(Turn::NothingWanted),
            }
        }
        Ok(Turn::MoreToRead)
    }

    fn cursor_for(&mut self, wanted: Wanted) -> Result<&mut Cursor, kafka::Error> {
        let Wanted { partition, offset, generation } = wanted;
        if self.cursors.get(&partition).is_some_and(|cursor| !cursor.leads_to(wanted)) {
            self.close(partition)?;
        }
        let topic = &self.settings.topic;
        match self.cursors.entry(partition) {
            Entry::Occupied(open) => Ok(open.into_mut()),
            Entry::Vacant(closed) => {
                // Before it is assigned, or its first records could go to the common queue.
                let queue = self.client.split_partition_queue(topic, partition);
                let queue = queue.ok_or_else(|| kafka::Error::Failed(format!("partition {partition} is unknown")))?;
                self.client.incremental_assign(&kafka::position(topic, partition, offset, None)?)?;
                Ok(closed.insert(Cursor { queue, generation, position: offset }))
            }
        }
    }

    fn close(&mut self, partition: i32) -> Result<(), kafka::Error> {
        if self.cursors.remove(&partition).is_some() {
            let mut list = TopicPartitionList::new();
            list.add_partition(&self.settings.topic, partition);
            self.client.incremental_unassign(&list)?;
        }
        Ok(())
    }
}

impl Cursor {
    fn leads_to(&self, wanted: Wanted) -> bool {
        self.generation == wanted.generation && (0..=MOST_PASSED).contains(&(wanted.offset - self.position))
    }
}
