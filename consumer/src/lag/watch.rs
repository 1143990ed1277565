//! Measures a consumer's own partitions on a thread of its own, since the brokers may take seconds to answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use spanferry_buffer::kafka;
use spanferry_schema::Every;
use tokio_util::sync::CancellationToken;

use super::{Backlog, LagProbe, PartitionLag};
use crate::{CatchUp, Settings, Status};

const INTERVAL: Duration = Duration::from_secs(1);

/// A live lane starts this far back, to cover the backoff delay in which a recovery goes unnoticed.
const FRESH: Duration = Duration::from_secs(3);
/// A lane that is this far behind is no longer live.
const STALE: Duration = Duration::from_secs(8);

pub struct Sample {
    pub started: Instant,
    pub partitions: Vec<PartitionLag>,
    /// For `live-first`, of the partitions that may be behind.
    pub recent: BTreeMap<i32, Recent>,
}

pub struct Recent {
    pub stale_before: i64,
    pub fresh_from: i64,
}

#[derive(Default)]
struct Shared {
    partitions: Vec<i32>,
    topic_is_there: bool,
    sample: Option<Sample>,
    /// Kept through samples in which a partition has no leader, since that is when it may lose its end.
    last_seen: BTreeMap<i32, PartitionLag>,
    /// Set when offsets have lost their meaning, with those to which partitions must go back.
    replacement: Option<Vec<(i32, i64)>>,
}

#[derive(Clone)]
pub struct Watch {
    shared: Arc<(Mutex<Shared>, Condvar)>,
    status: Status,
}

impl Watch {
    pub fn new(status: Status) -> Self {
        Self { shared: Arc::default(), status }
    }

    /// Drops the figures of other partitions at once, so that their new owner alone reports them.
    pub fn set_partitions(&self, partitions: Vec<i32>) {
        let mut shared = self.shared.0.lock();
        self.status.update(|status| status.backlog.partitions.retain(|lag| partitions.contains(&lag.partition)));
        shared.last_seen.retain(|partition, _| partitions.contains(partition));
        shared.partitions = partitions;
        self.shared.1.notify_one();
    }

    pub fn topic_is_there(&self) -> bool {
        self.shared.0.lock().topic_is_there
    }

    /// The newest measurement, once.
    pub fn take_sample(&self) -> Option<Sample> {
        self.shared.0.lock().sample.take()
    }

    /// Whether the topic was deleted, or a partition lost its end, since the reader last asked.
    pub fn log_was_replaced(&self) -> bool {
        self.shared.0.lock().replacement.is_some()
    }

    pub fn take_replacement(&self) -> Option<Vec<(i32, i64)>> {
        self.shared.0.lock().replacement.take()
    }

    pub fn run(&self, settings: &Settings, stop: &CancellationToken) {
        let mut probe = None;
        let mut warnings = Every::default();
        while !stop.is_cancelled() {
            let error = self.measure(settings, &mut probe).err().map(|error| error.to_string());
            if let Some(error) = &error
                && warnings.is_due()
            {
                tracing::warn!("waiting for Kafka: {error}");
            }
            self.status.update(|status| status.buffer_error = error);
            self.shared.1.wait_for(&mut self.shared.0.lock(), INTERVAL);
        }
    }

    /// Keeps the probe only if it worked: a new one reads the secrets again.
    fn measure(&self, settings: &Settings, kept: &mut Option<LagProbe>) -> Result<(), kafka::Error> {
        let mut probe =
            kept.take().map_or_else(|| LagProbe::new(&settings.kafka, &settings.topic, &settings.group), Ok)?;
        let started = Instant::now();
        let topic = probe.topic();
        let mut partitions = {
            let mut shared = self.shared.0.lock();
            shared.topic_is_there = topic.is_ok();
            if matches!(topic, Err(kafka::Error::NoTopic(_))) && !shared.partitions.is_empty() {
                shared.replacement.get_or_insert_default();
            }
            shared.partitions.clone()
        };
        let topic = topic?;
        partitions.retain(|partition| topic.partitions.contains(partition) && !topic.leaderless.contains(partition));
        let mut backlog = probe.measure(&partitions)?;
        let recent = if settings.catch_up == CatchUp::LiveFirst { recent(&probe, &backlog)? } else { BTreeMap::new() };
        *kept = Some(probe);

        let mut shared = self.shared.0.lock();
        backlog.partitions.retain(|lag| shared.partitions.contains(&lag.partition));
        let partitions = backlog.partitions.clone();
        self.status.update(|status| status.backlog = backlog);
        for now in &partitions {
            if shared.last_seen.insert(now.partition, now.clone()).is_some_and(|before| now.replaces(&before)) {
                shared.replacement.get_or_insert_default().push((now.partition, now.oldest));
            }
        }
        shared.sample = Some(Sample { started, partitions, recent });
        Ok(())
    }
}

fn recent(probe: &LagProbe, backlog: &Backlog) -> Result<BTreeMap<i32, Recent>, kafka::Error> {
    let behind = backlog.partitions.iter().filter(|lag| lag.age.is_none_or(|age| age > STALE));
    let behind: Vec<i32> = behind.map(|lag| lag.partition).collect();
    if behind.is_empty() {
        return Ok(BTreeMap::new());
    }
    let (stale, fresh) = (probe.offsets_since(&behind, STALE)?, probe.offsets_since(&behind, FRESH)?);
    let both =
        |(partition, stale_before)| Some((partition, Recent { stale_before, fresh_from: *fresh.get(&partition)? }));
    Ok(stale.into_iter().filter_map(both).collect())
}
