//! Measures a consumer's own partitions on a thread of its own, since the brokers may take seconds to answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use spanferry_buffer::kafka::{self, Topic};
use spanferry_buffer::{Stall, StallCause};
use spanferry_schema::LogThrottle;
use tokio_util::sync::CancellationToken;

use super::horizon::Horizon;
use super::{Backlog, LagProbe, PartitionLag};
use crate::{CatchUp, Settings, Status, losses};

const INTERVAL: Duration = Duration::from_secs(1);
/// A broker that has just started may not know the topic yet, but not for this long.
const DELETED_AFTER: Duration = Duration::from_secs(30);
/// The group may take a deleted topic's partitions away this long before a measurement finds it missing.
const REVOKED_BEFORE: Duration = Duration::from_secs(5);

/// A live lane starts this far back, to cover the backoff delay in which a recovery goes unnoticed.
const FRESH: Duration = Duration::from_secs(3);
/// A lane that is this far behind is no longer live.
const STALE: Duration = Duration::from_secs(8);

pub struct Sample {
    pub started: Instant,
    pub partitions: Vec<PartitionLag>,
    /// How many the topic has in all.
    pub topic_partitions: usize,
    /// For `live-first`, unless there is no backlog at all.
    pub recent: BTreeMap<i32, Recent>,
}

/// Two measurements of a partition, which cannot be of the same log.
pub struct Replaced {
    pub before: PartitionLag,
    pub now: PartitionLag,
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
    /// Traces have none.
    horizon: Option<Horizon>,
    /// Kept through samples in which a partition has no leader, since that is when it may lose its end.
    last_seen: BTreeMap<i32, PartitionLag>,
    /// When it last gave up all its partitions, and how they stood.
    given_up: Option<(Instant, BTreeMap<i32, PartitionLag>)>,
    /// When the topic went missing, and how its partitions stood. One broker's word does not prove it deleted.
    before_missing: Option<(Instant, BTreeMap<i32, PartitionLag>)>,
    /// Set when offsets have lost their meaning, with the partitions that were seen to change.
    replacement: Option<Vec<Replaced>>,
}

#[derive(Clone)]
pub struct PartitionMonitor {
    shared: Arc<(Mutex<Shared>, Condvar)>,
    status: Status,
}

impl PartitionMonitor {
    pub fn new(status: Status, drains_evenly: bool) -> Self {
        let shared = Shared { horizon: drains_evenly.then(|| Horizon::new(Instant::now())), ..Shared::default() };
        Self { shared: Arc::new((Mutex::new(shared), Condvar::new())), status }
    }

    /// Records that were written after this time are not yet to be read.
    pub fn horizon(&self) -> Option<SystemTime> {
        self.shared.0.lock().horizon.as_ref()?.limit(Instant::now())
    }

    /// Drops the figures of other partitions at once, so that their new owner alone reports them.
    pub fn set_partitions(&self, partitions: Vec<i32>) {
        let mut shared = self.shared.0.lock();
        self.status.update(|status| status.backlog.partitions.retain(|lag| partitions.contains(&lag.partition)));
        if partitions.is_empty() && !shared.last_seen.is_empty() {
            shared.given_up = Some((Instant::now(), std::mem::take(&mut shared.last_seen)));
        }
        shared.last_seen.retain(|partition, _| partitions.contains(partition));
        shared.partitions = partitions;
        self.shared.1.notify_one();
    }

    pub fn status(&self) -> &Status {
        &self.status
    }

    pub fn topic_is_there(&self) -> bool {
        self.shared.0.lock().topic_is_there
    }

    /// The newest measurement, once.
    pub fn take_sample(&self) -> Option<Sample> {
        self.shared.0.lock().sample.take()
    }

    /// Whether the topic was deleted, or a partition lost its end under the same leader, since the reader last asked.
    pub fn log_was_replaced(&self) -> bool {
        self.shared.0.lock().replacement.is_some()
    }

    pub fn take_replacement(&self) -> Option<Vec<Replaced>> {
        self.shared.0.lock().replacement.take()
    }

    pub fn run(&self, settings: &Settings, stop: &CancellationToken) {
        let mut probe = None;
        let mut group_probe = None;
        let mut warnings = LogThrottle::default();
        while !stop.is_cancelled() {
            let error = self.measure(settings, &mut probe).err().map(|error| error.to_string());
            if let Some(error) = &error
                && warnings.is_due()
            {
                tracing::warn!("waiting for Kafka: {error}");
            }
            if settings.drains_evenly() {
                self.move_horizon(settings, &mut group_probe, error.is_none());
            }
            self.status.update(|status| status.buffer_error = error);
            self.shared.1.wait_for(&mut self.shared.0.lock(), INTERVAL);
        }
    }

    /// Measures the partitions of the whole group. After a failure the probe is dropped, as the other one is.
    fn move_horizon(&self, settings: &Settings, kept: &mut Option<LagProbe>, kafka_is_up: bool) {
        let mut measure = || {
            let new = || LagProbe::new(&settings.kafka, &settings.topic, &settings.group).map(LagProbe::thorough);
            let mut probe = kept.take().map_or_else(new, Ok)?;
            let topic = probe.topic()?;
            let (backlog, _) = probe.measure_available(&topic, &topic.partitions)?;
            *kept = Some(probe).filter(|probe| !probe.login_failed());
            Ok::<_, kafka::Error>(backlog)
        };
        let measured = kafka_is_up.then(&mut measure);
        let backend_is_down = self.status.snapshot().backend.down;
        let Some(horizon) = &mut self.shared.0.lock().horizon else { return };
        match measured {
            Some(Ok(backlog)) => {
                horizon.observe(&backlog.partitions, backend_is_down, SystemTime::now(), Instant::now())
            }
            Some(Err(error)) => tracing::debug!("cannot measure the other members' partitions: {error}"),
            None => horizon.kafka_is_down(Instant::now()),
        }
    }

    /// Once a missing topic is there again, counts what its partitions held if they are new ones.
    fn check_after_missing(
        &self,
        settings: &Settings,
        probe: &mut LagProbe,
        topic: &Topic,
    ) -> Result<(), kafka::Error> {
        let Some((_, last_seen)) = self.shared.0.lock().before_missing.clone() else { return Ok(()) };
        let partitions = Vec::from_iter(topic.partitions.iter().copied().filter(|id| last_seen.contains_key(id)));
        let (backlog, unavailable) = probe.measure_available(topic, &partitions)?;
        let is_same = |last: &PartitionLag| {
            let now = backlog.partitions.iter().find(|now| now.partition == last.partition);
            now.map_or(unavailable.contains_key(&last.partition), |now| !now.replaces(last))
        };
        last_seen.values().filter(|last| !is_same(last)).for_each(|last| losses::report_replaced(settings, last));
        self.shared.0.lock().before_missing = None;
        Ok(())
    }

    /// Replaces the probe if it cannot reach or log in to a broker, since a new one reads the secrets again.
    fn measure(&self, settings: &Settings, kept: &mut Option<LagProbe>) -> Result<(), kafka::Error> {
        kept.take_if(|probe| probe.login_failed());
        let probe = kept.take().map_or_else(|| LagProbe::new(&settings.kafka, &settings.topic, &settings.group), Ok)?;
        let started = Instant::now();
        let topic = probe.topic();
        let mut partitions = {
            let mut shared = self.shared.0.lock();
            shared.topic_is_there = topic.is_ok();
            if matches!(topic, Err(kafka::Error::NoTopic(_))) && !shared.partitions.is_empty() {
                shared.replacement.get_or_insert_default();
                let last_seen = std::mem::take(&mut shared.last_seen);
                shared.before_missing.get_or_insert((started, last_seen));
            }
            if matches!(topic, Err(kafka::Error::NoTopic(_)))
                && let Some((_, last_seen)) = shared.given_up.take().filter(|(at, _)| started - *at < REVOKED_BEFORE)
            {
                shared.before_missing.get_or_insert((started, last_seen));
            }
            let is_gone = |(since, _): &mut (Instant, _)| {
                matches!(topic, Err(kafka::Error::NoTopic(_))) && since.elapsed() > DELETED_AFTER
            };
            if let Some((_, last_seen)) = shared.before_missing.take_if(is_gone) {
                last_seen.values().for_each(|last| losses::report_replaced(settings, last));
            }
            shared.partitions.clone()
        };
        let topic = topic?;
        // Kept even if a call times out, which may be while it connects to a further broker.
        let probe = kept.insert(probe);
        self.check_after_missing(settings, probe, &topic)?;
        partitions.retain(|partition| topic.partitions.contains(partition));
        let (mut backlog, unavailable) = probe.measure_available(&topic, &partitions)?;
        let stall = Stall::of_partitions(StallCause::PartitionUnavailable, &unavailable);
        self.status.set_stall(StallCause::PartitionUnavailable, stall.map(|stall| stall.detail));
        let is_compacted = probe.is_compacted();
        if !self.status.update(|status| std::mem::replace(&mut status.topic_is_compacted, is_compacted)) && is_compacted
        {
            tracing::error!(topic = settings.topic, "the topic loses spans: {}", kafka::COMPACTED);
        }
        // Without them the backlog is still read in order, and the rest of the measurement must not be lost.
        let recent = (settings.catch_up == CatchUp::LiveFirst).then(|| recent(probe, &backlog).ok());
        let recent = recent.flatten().unwrap_or_default();

        let mut shared = self.shared.0.lock();
        backlog.partitions.retain(|lag| shared.partitions.contains(&lag.partition));
        let partitions = backlog.partitions.clone();
        self.status.update(|status| status.backlog = backlog);
        for now in &partitions {
            if let Some(before) = shared.last_seen.insert(now.partition, now.clone()).filter(|last| now.replaces(last))
            {
                shared.replacement.get_or_insert_default().push(Replaced { before, now: now.clone() });
            }
        }
        shared.sample = Some(Sample { started, partitions, topic_partitions: topic.partitions.len(), recent });
        Ok(())
    }
}

fn recent(probe: &LagProbe, backlog: &Backlog) -> Result<BTreeMap<i32, Recent>, kafka::Error> {
    if backlog.records() == 0 {
        return Ok(BTreeMap::new());
    }
    // Also those with no backlog, whose new records would wait for room behind that of the others.
    let partitions = Vec::from_iter(backlog.partitions.iter().map(|lag| lag.partition));
    let stale = probe.offsets_since(&partitions, STALE)?;
    let fresh = probe.offsets_since(&partitions, FRESH)?;
    let both =
        |(partition, stale_before)| Some((partition, Recent { stale_before, fresh_from: *fresh.get(&partition)? }));
    Ok(stale.into_iter().filter_map(both).collect())
}
