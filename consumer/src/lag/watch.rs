//! Measures a consumer's own partitions on a thread of its own, since the brokers may take seconds to answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use spanferry_buffer::kafka;
use spanferry_schema::Every;
use tokio_util::sync::CancellationToken;

use super::{LagProbe, PartitionLag};
use crate::{Settings, Status};

const INTERVAL: Duration = Duration::from_secs(1);

pub struct Sample {
    pub started: Instant,
    pub partitions: Vec<PartitionLag>,
}

#[derive(Default)]
struct Shared {
    partitions: Vec<i32>,
    topic_is_there: bool,
    sample: Option<Sample>,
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
        self.status.update(|status| status.partitions.retain(|lag| partitions.contains(&lag.partition)));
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
            self.status.update(|status| status.kafka_error = error);
            self.shared.1.wait_for(&mut self.shared.0.lock(), INTERVAL);
        }
    }

    /// Keeps the probe only if it worked: a new one reads the secrets again.
    fn measure(&self, settings: &Settings, kept: &mut Option<LagProbe>) -> Result<(), kafka::Error> {
        let probe = kept.take().map_or_else(|| LagProbe::new(&settings.kafka, &settings.topic, &settings.group), Ok)?;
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
        let mut partitions = probe.measure(&partitions)?;
        *kept = Some(probe);

        let mut shared = self.shared.0.lock();
        partitions.retain(|lag| shared.partitions.contains(&lag.partition));
        let before = self.status.update(|status| std::mem::replace(&mut status.partitions, partitions.clone()));
        for now in partitions.iter().filter(|now| before.iter().any(|before| now.replaces(before))) {
            shared.replacement.get_or_insert_default().push((now.partition, now.oldest));
        }
        shared.sample = Some(Sample { started, partitions });
        Ok(())
    }
}
