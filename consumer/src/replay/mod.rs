//! Delivers a time range of the topic again, or some traces in it, outside any group.

mod search;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use rdkafka::Message;
use rdkafka::consumer::BaseConsumer;
use spanferry_buffer::kafka::{self, Diagnostics, Inspector, Scan, Watermarks};
use spanferry_schema::{Encoding, Storer, TraceId, async_trait};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use self::search::Findings;
pub use self::search::TraceSearch;
use crate::dead_letters::DeadLetter;
use crate::driver::{Driver, EngineHandle, WriteLetters};
use crate::engine::ledger::Ledger;
use crate::engine::sampling::Role;
use crate::engine::{Engine, Record, WriteFailure};
use crate::lag::WINDOW;
use crate::reader::{self, record_of};
use crate::sampling::{TailSampling, Tally};
use crate::{Settings, Status};

const TICK: Duration = Duration::from_millis(50);
const MOST_LOGGED: usize = 100;
/// Records from several gateways are not quite in order of time, so reading goes on this far past the period.
const DISORDER: Duration = Duration::from_secs(60);

type Offsets = BTreeMap<i32, i64>;

/// The records of a time range, found and ready to be sent.
pub struct Replay {
    settings: Settings,
    client: BaseConsumer<Diagnostics>,
    /// `None` for all that Kafka retains, whatever its timestamps say.
    period: Option<Range<SystemTime>>,
    ranges: BTreeMap<i32, Range<i64>>,
    may_have_expired: bool,
    /// Where each stage of reading ends. The partitions of logs and metrics must stay near each other in time.
    stages: Vec<Offsets>,
    search: Option<TraceSearch>,
    missing_traces: Mutex<Vec<TraceId>>,
}

/// How a [`Replay`] ended.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Replayed {
    /// Spans that the backend accepted.
    pub spans: u64,
    /// Records and spans that a consumer would have dead-lettered. Each is logged.
    pub undeliverable: u64,
    /// Records that retention deleted while it ran.
    pub expired: u64,
    /// Records that are damaged in Kafka. Their offsets are logged.
    pub damaged: u64,
    /// Records that a search for traces could not read in full, and whose keys name none of those traces.
    pub unreadable: u64,
    /// Whether it got to the end before it was stopped.
    pub complete: bool,
}

/// What reading the range has met.
#[derive(Default)]
struct Scanned {
    /// The offsets that brought no record, by partition.
    gaps: Vec<(i32, Range<i64>)>,
    damaged: u64,
    findings: Findings,
}

impl Replay {
    /// Finds the records that were written to Kafka within `period`. Blocks.
    pub fn plan(settings: Settings, period: Range<SystemTime>) -> Result<Self, kafka::Error> {
        Self::plan_search(settings, Some(period), None)
    }

    /// Like [`Replay::plan`], but with a search, it delivers only the spans or log records of those traces,
    /// whatever tail sampling says of them. Without a period, it reads all that Kafka retains.
    pub fn plan_search(
        mut settings: Settings,
        period: Option<Range<SystemTime>>,
        search: Option<TraceSearch>,
    ) -> Result<Self, kafka::Error> {
        settings.delivery.tail_sampling.take_if(|_| search.is_some());
        // A scan cannot go back for traces that found no room.
        settings.delivery.tail_sampling.iter_mut().for_each(|sampling| sampling.memory_bytes = usize::MAX);
        let config = settings.kafka.reader_config(&settings.group, &[("fetch.wait.max.ms", "50")])?;
        let client = config.create_with_context(settings.kafka.diagnostics())?;
        let topic = &settings.topic;
        let mut partitions = kafka::find_topic(&client, topic)?.partitions;
        if let Some(search) = &search {
            partitions = search.partitions(settings.delivery.signal, partitions);
        }
        let watermarks = kafka::watermarks(&client, topic, &partitions)?;
        // A broker cannot search a damaged batch by time. Reading more costs only time, since each record's is checked.
        let at = |time, otherwise: fn(&Watermarks) -> i64| {
            let alone = |(&partition, marks)| {
                let found = kafka::offsets_at(&client, topic, &[partition], time).ok();
                (partition, found.and_then(|found| found.get(&partition).copied()).unwrap_or(otherwise(marks)))
            };
            kafka::offsets_at(&client, topic, &partitions, time)
                .unwrap_or_else(|_| watermarks.iter().map(alone).collect())
        };
        let bound = |time: Option<SystemTime>, mark: fn(&Watermarks) -> i64| match time {
            Some(time) => at(time, mark),
            None => watermarks.iter().map(|(&partition, marks)| (partition, mark(marks))).collect(),
        };
        let read = period.as_ref().map(|period| with_context(period, settings.delivery.sampling()));
        let starts = bound(read.as_ref().map(|read| read.start), |marks| marks.low);
        let ends = bound(read.as_ref().map(|read| read.end), |marks| marks.high);
        let may_have_expired =
            watermarks.iter().any(|(partition, marks)| marks.low > 0 && starts.get(partition) == Some(&marks.low));
        let stages = match read.filter(|_| settings.drains_evenly() && partitions.len() > 1) {
            Some(read) => stages(read, &starts, &ends, &|time| at(time, |marks| marks.high)),
            None => vec![ends.clone()],
        };
        let ranges = starts
            .into_iter()
            .filter_map(|(partition, start)| Some((partition, start..*ends.get(&partition)?)))
            .collect();
        Ok(Self {
            settings,
            client,
            period,
            ranges,
            may_have_expired,
            stages,
            search,
            missing_traces: Mutex::default(),
        })
    }

    /// The partitions that it reads.
    pub fn partitions(&self) -> Vec<i32> {
        self.ranges.keys().copied().collect()
    }

    /// The traces of the search of which the last [run](Replay::run) found nothing.
    pub fn missing_traces(&self) -> Vec<TraceId> {
        self.missing_traces.lock().clone()
    }

    /// How many offsets the range covers.
    pub fn records(&self) -> u64 {
        self.ranges.values().map(|range| (range.end - range.start).max(0) as u64).sum()
    }

    /// Whether the period starts before the oldest record that retention has left.
    pub fn may_have_expired(&self) -> bool {
        self.may_have_expired
    }

    /// Delivers with a consumer's retries and limits, telling `progress` how many records are done.
    /// Blocks, so call it outside `runtime`'s workers.
    pub fn run(
        &self,
        backend: Arc<dyn Storer>,
        runtime: &Handle,
        stop: &CancellationToken,
        mut progress: impl FnMut(u64),
    ) -> Result<Replayed, kafka::Error> {
        let signal = self.settings.delivery.signal;
        if !backend.takes(signal) {
            return Err(kafka::Error::Settings(format!("the backend does not take {signal}")));
        }
        let status = Status::default();
        let undeliverable = Arc::new(AtomicU64::new(0));
        let (driver, mut engine) = Driver::new(&self.settings.delivery, status.clone());
        runtime.spawn(driver.run(backend, LetterLog(Arc::clone(&undeliverable))));
        self.assign(&mut engine);
        let second_reading = CancellationToken::new().drop_guard();
        if self.settings.delivery.sampling().is_some() {
            self.start_second_reading(engine.share(), second_reading.token().clone())?;
        }
        let mut wait_while = |engine: &mut EngineHandle, is_busy: &dyn Fn(&Engine) -> bool| {
            while is_busy(&engine.lock()) && !stop.is_cancelled() {
                engine.lock().flush(Instant::now());
                engine.wait_while(TICK, is_busy);
                progress(self.done(engine));
            }
            progress(self.done(engine));
        };
        let scanned = self.scan(&mut engine, stop, |engine| wait_while(engine, &Engine::is_full))?;
        let Scanned { gaps, damaged, findings } = scanned;
        engine.lock().end_waits();
        let is_behind = |ledger: &Ledger, partition| ledger.second_reading(partition) < ledger.next_offset(partition);
        wait_while(&mut engine, &|engine| self.ranges.keys().any(|&partition| is_behind(&engine.ledger, partition)));
        // No more spans will come that a suspect could be compared with.
        let has_given_up = |engine: &Engine| {
            let refused = log_refused(engine);
            undeliverable.fetch_add(refused, Ordering::Relaxed);
            refused > 0
        };
        engine.lock().flush(Instant::now());
        let is_owed = |engine: &Engine| engine.ledger.pending_bytes(0) > 0;
        while is_owed(&engine.lock()) && !stop.is_cancelled() && !has_given_up(&engine.lock()) {
            wait_while(&mut engine, &|engine| is_owed(engine) && engine.refused_rest().is_none());
        }
        let spans = status.snapshot().spans_delivered;
        if let Some(search) = &self.search {
            *self.missing_traces.lock() = search.missing(&findings);
        }
        let watermarks = kafka::watermarks(&self.client, &self.settings.topic, &self.partitions())?;
        let expired = |(partition, gap): (i32, Range<i64>)| {
            Some((gap.end.min(watermarks.get(&partition)?.low) - gap.start).max(0) as u64)
        };
        let given_up = engine.lock().sampling_tally().map_or(0, |tally| tally.records_given_up);
        Ok(Replayed {
            spans,
            expired: gaps.into_iter().filter_map(expired).sum::<u64>() + given_up,
            damaged,
            undeliverable: undeliverable.load(Ordering::Relaxed) + findings.undeliverable,
            unreadable: findings.unreadable,
            complete: !stop.is_cancelled(),
        })
    }

    /// Says what the settings' tail sampling would keep, and delivers nothing. Blocks.
    pub fn dry_run(&self, stop: &CancellationToken, mut progress: impl FnMut(u64)) -> Result<Tally, kafka::Error> {
        let (_, mut engine) = Driver::new(&self.settings.delivery, Status::default());
        if engine.lock().sampling_tally().is_none() {
            return Err(kafka::Error::Settings("a dry run needs tail sampling, a time range and traces".into()));
        }
        self.assign(&mut engine);
        self.scan(&mut engine, stop, |engine| {
            self.ranges.keys().for_each(|&partition| engine.lock().discard_kept(partition));
            progress(self.done(engine));
        })?;
        engine.lock().end_waits();
        let tally = engine.lock().sampling_tally();
        Ok(tally.unwrap_or_default())
    }

    fn assign(&self, engine: &mut EngineHandle) {
        engine.lock().set_topic_partitions(self.ranges.len());
        for (&partition, range) in &self.ranges {
            engine.lock().assign(partition, Some(range.start), Default::default());
        }
    }

    fn start_second_reading(&self, engine: EngineHandle, stop: CancellationToken) -> Result<(), kafka::Error> {
        let settings = self.settings.clone();
        // Nothing else here would log an outage of Kafka, so that counts as a stall too.
        let status = Status::default();
        status.update(|status| status.buffer_error = None);
        let read = move || reader::kept::run(&settings, engine, &status, &stop);
        let thread = std::thread::Builder::new().name("kafka-kept".into()).spawn(read);
        thread.map(drop).map_err(|error| kafka::Error::Failed(format!("cannot start a thread: {error}")))
    }

    /// Hands the records to the engine. `make_room` is called whenever that is full, and now and then.
    fn scan(
        &self,
        engine: &mut EngineHandle,
        stop: &CancellationToken,
        mut make_room: impl FnMut(&mut EngineHandle),
    ) -> Result<Scanned, kafka::Error> {
        let Settings { kafka, topic, group, .. } = &self.settings;
        let inspector = Inspector::new(kafka, topic, group)?;
        let mut scanned = Scanned::default();
        let mut unread = self.ranges.clone();
        let mut starts = Offsets::from_iter(self.ranges.iter().map(|(&partition, range)| (partition, range.start)));
        for ends in self.stages.iter().take_while(|_| !stop.is_cancelled()) {
            let advance = |(&partition, start): (&i32, &mut i64)| {
                let end = (*ends.get(&partition)?).min(self.ranges.get(&partition)?.end).max(*start);
                Some((partition, std::mem::replace(start, end)..end))
            };
            let mut scan =
                Scan::new(&self.client, topic, starts.iter_mut().filter_map(advance))?.skipping_damage(&inspector);
            for (count, record) in scan.by_ref().enumerate() {
                let record = record?;
                if let Some(unread) = unread.get_mut(&record.partition()) {
                    let gap = std::mem::replace(&mut unread.start, record.offset() + 1)..record.offset();
                    scanned.gaps.extend((!gap.is_empty()).then_some((record.partition(), gap)));
                }
                self.pass_on(record_of(&record, &self.settings.records), engine, &mut scanned.findings);
                if count.is_multiple_of(1000) || engine.lock().is_full() {
                    engine.lock().settle_window(record.partition());
                    make_room(engine);
                }
                if stop.is_cancelled() {
                    break;
                }
            }
            scanned.damaged += scan.damaged();
        }
        scanned.gaps.extend(unread);
        Ok(scanned)
    }

    /// Gives the engine as much of the record as was asked for.
    fn pass_on(&self, record: Record<'_>, engine: &mut EngineHandle, findings: &mut Findings) {
        if self.period.as_ref().is_none_or(|period| record.written.is_some_and(|written| period.contains(&written))) {
            let Some(search) = &self.search else {
                engine.lock().read(record, Instant::now());
                return;
            };
            if let Some(batch) = search.select(self.settings.delivery.signal, &record, findings) {
                let part = Record { value: batch.otlp(), encoding: Some(Encoding::OtlpProto), ..record };
                engine.lock().read(part, Instant::now());
                return;
            }
        } else if self.settings.delivery.sampling().is_some() {
            engine.lock().read(Record { role: Role::Context, ..record }, Instant::now());
            return;
        }
        engine.lock().ledger.skip_to(record.partition, record.offset + 1);
    }

    fn done(&self, engine: &mut EngineHandle) -> u64 {
        let engine = engine.lock();
        let done = |(&partition, range): (&i32, &Range<i64>)| {
            Some((engine.ledger.first_undelivered(partition)? - range.start).max(0) as u64)
        };
        self.ranges.iter().filter_map(done).sum()
    }
}

/// The time to read. Tail sampling needs the whole of the traces that cross an end of the period.
fn with_context(period: &Range<SystemTime>, sampling: Option<&TailSampling>) -> Range<SystemTime> {
    let wait = sampling.map_or(Duration::ZERO, |sampling| sampling.policies.wait());
    let late = sampling.map_or(Duration::ZERO, |sampling| sampling.late);
    let start = period.start.checked_sub(wait.saturating_add(late)).unwrap_or(SystemTime::UNIX_EPOCH);
    let end = period.end.checked_add(wait.saturating_add(DISORDER)).unwrap_or(period.end);
    start.max(SystemTime::UNIX_EPOCH)..end
}

/// Halves the period until no part with records is longer than the window, and returns where the parts end.
fn stages(
    period: Range<SystemTime>,
    starts: &Offsets,
    ends: &Offsets,
    at: &dyn Fn(SystemTime) -> Offsets,
) -> Vec<Offsets> {
    let length = period.end.duration_since(period.start).unwrap_or_default();
    if starts == ends {
        return Vec::new();
    }
    if length <= WINDOW {
        return vec![ends.clone()];
    }
    let middle = period.start + length / 2;
    let offsets = at(middle);
    [stages(period.start..middle, starts, &offsets, at), stages(middle..period.end, &offsets, ends, at)].concat()
}

/// Names the first of the spans that the backend keeps refusing, and returns how many there are.
fn log_refused(engine: &Engine) -> u64 {
    let mut count = 0;
    for (tracked, error) in engine.refused_rest().unwrap_or_default() {
        for index in (0..tracked.batch.len()).take(MOST_LOGGED.saturating_sub(count)) {
            tracing::warn!("not delivered: {}: {error}", tracked.batch.describe(index).unwrap_or_default());
        }
        count += tracked.batch.len();
    }
    count as u64
}

/// No dead letters are written: the records are still in the topic, and the group has its own.
struct LetterLog(Arc<AtomicU64>);

#[async_trait]
impl WriteLetters for LetterLog {
    async fn write(&mut self, letters: Vec<DeadLetter>) -> Result<(), WriteFailure> {
        for DeadLetter { kind, partition, offset, reason, .. } in letters {
            tracing::warn!(partition, offset, kind = kind.name(), "not delivered: {reason}");
            self.0.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }
}
