use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use rdkafka::Message;
use rdkafka::consumer::{BaseConsumer, Consumer};
use spanferry_buffer::kafka::{self, Admin, Diagnostics, KafkaSettings, LogState, Scan, Topic, TopicConfig};

use super::trend::Trend;
use super::{Backlog, PartitionLag, SamplingLag, record_size};
use crate::engine::progress::{Progress, Waiting};

/// Reading a timestamp costs a fetch, so later measurements share this many among the partitions.
const PEEKS: usize = 12;
const PEEK_PATIENCE: Duration = Duration::from_secs(2);
const SETTINGS_LAST: Duration = Duration::from_secs(5);
const RECORD_SIZE_LASTS: Duration = Duration::from_secs(30);

/// Reads a group's offsets without joining it. Every call blocks for up to a few seconds.
pub struct LagProbe {
    kafka: KafkaSettings,
    client: BaseConsumer<Diagnostics>,
    topic: String,
    group: String,
    trends: BTreeMap<i32, Trend>,
    admin: Option<Admin>,
    config: TopicConfig,
    record_bytes: Option<f64>,
    settings_expire: Instant,
    record_bytes_expire: Instant,
    peeks: usize,
}

impl LagProbe {
    /// Fails only if the settings are invalid.
    pub fn new(kafka: &KafkaSettings, topic: &str, group: &str) -> Result<Self, kafka::Error> {
        // A peek needs one record, so it fetches one batch.
        let frugal =
            [("queued.min.messages", "1"), ("max.partition.fetch.bytes", "16384"), ("fetch.wait.max.ms", "10")];
        Ok(Self {
            client: kafka.observer(group, &frugal)?,
            kafka: kafka.clone(),
            topic: topic.to_owned(),
            group: group.to_owned(),
            trends: BTreeMap::new(),
            admin: None,
            config: TopicConfig::default(),
            record_bytes: None,
            settings_expire: Instant::now(),
            record_bytes_expire: Instant::now(),
            peeks: PEEKS,
        })
    }

    /// Finds every partition's age in each measurement, instead of spreading the fetches over several.
    #[must_use]
    pub fn thorough(self) -> Self {
        Self { peeks: usize::MAX, ..self }
    }

    /// The topic's partitions.
    pub fn topic(&self) -> Result<Topic, kafka::Error> {
        kafka::find_topic(&self.client, &self.topic)
    }

    /// The backlog of the given partitions. Rates and the time to drain need an earlier measurement.
    pub fn measure(&mut self, partitions: &[i32]) -> Result<Backlog, kafka::Error> {
        let (backlog, unavailable) = self.measure_available(&self.topic()?, partitions)?;
        match unavailable.first_key_value() {
            Some((partition, reason)) => Err(kafka::Error::Failed(format!("partition {partition}: {reason}"))),
            None => Ok(backlog),
        }
    }

    /// Like [`LagProbe::measure`], but leaves out the partitions whose offsets cannot be had, and says why for each.
    pub fn measure_available(
        &mut self,
        topic: &Topic,
        partitions: &[i32],
    ) -> Result<(Backlog, BTreeMap<i32, String>), kafka::Error> {
        let started = SystemTime::now();
        let (mut lags, unavailable) = self.offsets(topic, partitions)?;
        self.trends.retain(|partition, _| partitions.contains(partition) && !unavailable.contains_key(partition));
        lags.iter().for_each(|lag| self.trends.entry(lag.partition).or_default().observe(lag, started));
        self.peek(&lags)?;
        self.refresh_settings(&lags);

        let now = SystemTime::now();
        for lag in &mut lags {
            self.trends.entry(lag.partition).or_default().forecast(lag, &self.config, self.record_bytes, now);
        }
        Ok((Backlog::new(lags, self.trends.values().map(Trend::drain_rate).sum()), unavailable))
    }

    pub(super) fn is_compacted(&self) -> bool {
        self.config.compacted
    }

    /// Whether a broker has refused its credentials. Only a new probe reads them again.
    pub fn login_failed(&self) -> bool {
        self.client.context().login_failed()
    }

    /// Each partition's first offset from `ago` or later, or its end.
    pub(super) fn offsets_since(&self, partitions: &[i32], ago: Duration) -> Result<BTreeMap<i32, i64>, kafka::Error> {
        kafka::offsets_at(&self.client, &self.topic, partitions, SystemTime::now() - ago)
    }

    fn offsets(
        &self,
        topic: &Topic,
        partitions: &[i32],
    ) -> Result<(Vec<PartitionLag>, BTreeMap<i32, String>), kafka::Error> {
        let patience = self.client.context().patience();
        // In this order, so that no commit lies beyond its end.
        let commits = kafka::commits_within(&self.client, &self.topic, partitions, patience)?;
        let logs = kafka::log_states(&self.client, &self.topic, topic, partitions, patience);
        let lag = |partition: i32, LogState { marks, leader_epoch, .. }: LogState| {
            let commit = commits.get(&partition);
            let committed = commit.map(|commit| commit.offset);
            let progress = commit.map(Progress::from_commit).unwrap_or_default();
            let done = progress.surely_done();
            let sampling = progress.waiting.zip(committed).map(|(Waiting { wait, undecided, .. }, committed)| {
                let head = done.skip(committed).min(marks.high).max(committed);
                let undecided = undecided.end.min(marks.high).saturating_sub(undecided.start.max(head)).max(0);
                SamplingLag { wait, delivered: head - committed, undecided }
            });
            let lag = PartitionLag {
                partition,
                oldest: marks.low,
                committed,
                end: marks.high,
                leader_epoch,
                sampling,
                ..Default::default()
            };
            let delivered_ahead = done.within(lag.head()..lag.end).map(|range| range.end - range.start).sum();
            PartitionLag { delivered_ahead, ..lag }
        };
        let mut lags = Vec::new();
        let mut unavailable = BTreeMap::new();
        for (partition, log) in logs {
            match log {
                Ok(log) => lags.push(lag(partition, log)),
                Err(reason) => _ = unavailable.insert(partition, reason),
            }
        }
        Ok((lags, unavailable))
    }

    /// Reads the timestamps that have waited longest. One that cannot be read stays unknown.
    fn peek(&mut self, lags: &[PartitionLag]) -> Result<(), kafka::Error> {
        let now = SystemTime::now();
        let mut wanted: Vec<_> =
            lags.iter().filter_map(|lag| Some((self.trends.get(&lag.partition)?.wants_peek(lag, now)?, lag))).collect();
        wanted.sort_by_key(|(last, _)| *last);
        let mut ranges: BTreeMap<_, _> =
            wanted.iter().take(self.peeks).map(|(_, lag)| (lag.partition, lag.head()..lag.end)).collect();
        if ranges.is_empty() {
            return Ok(());
        }
        let mut scan = Scan::new(&self.client, &self.topic, ranges.clone())?.patience(PEEK_PATIENCE);
        while let Some(record) = scan.next() {
            let Ok(record) = record else { return Ok(()) };
            scan.finish(record.partition());
            if let (Some(range), Some(trend)) =
                (ranges.remove(&record.partition()), self.trends.get_mut(&record.partition()))
            {
                trend.peeked(range.start, kafka::written(&record).unwrap_or(now), now);
            }
        }
        Ok(())
    }

    fn refresh_settings(&mut self, lags: &[PartitionLag]) {
        let Some(fullest) = lags.iter().max_by_key(|lag| lag.end - lag.oldest) else { return };
        if self.settings_expire <= Instant::now() {
            self.settings_expire = Instant::now() + SETTINGS_LAST;
            let admin = self.admin.take().map_or_else(|| Admin::new(&self.kafka, self.client.context().patience()), Ok);
            // After a failure the client is dropped, so that the next one reads the secrets again.
            if let Ok(admin) = admin
                && let Ok(config) = admin.describe(&self.topic)
            {
                self.config = config;
                self.admin = Some(admin);
            }
        }
        let needs_size = self.config.retention_bytes.is_some() && fullest.oldest < fullest.end;
        if needs_size && (self.record_bytes.is_none() || self.record_bytes_expire <= Instant::now()) {
            self.record_bytes_expire = Instant::now() + RECORD_SIZE_LASTS;
            let measured = record_size::measure(
                &self.kafka,
                &self.topic,
                &self.group,
                fullest.partition,
                fullest.oldest..fullest.end,
            );
            self.record_bytes = measured.ok().flatten().or(self.record_bytes);
        }
    }
}
