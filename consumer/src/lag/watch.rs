//! Measures a consumer's own partitions on a thread of its own, since the brokers may take seconds to answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use spanferry_buffer::kafka;
use tokio_util::sync::CancellationToken;

use super::{LagProbe, PartitionLag};
use crate::{Settings, Status};

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Shared {
    partitions: Vec<i32>,
    topic_is_there: bool,
    sample: Option<Vec<PartitionLag>>,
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
    pub fn take_sample(&self) -> Option<Vec<PartitionLag>> {
        self.shared.0.lock().sample.take()
    }

    pub fn run(&self, settings: &Settings, stop: &CancellationToken) {
        let mut probe = None;
        let mut last_warning: Option<Instant> = None;
        while !stop.is_cancelled() {
            let error = self.measure(settings, &mut probe).err().map(|error| error.to_string());
            if let Some(error) = &error
                && last_warning.is_none_or(|at| at.elapsed() > Duration::from_secs(30))
            {
                tracing::warn!("waiting for Kafka: {error}");
                last_warning = Some(Instant::now());
            }
            self.status.update(|status| status.kafka_error = error);
            self.shared.1.wait_for(&mut self.shared.0.lock(), INTERVAL);
        }
    }

    /// Keeps the probe only if it worked: a new one reads the secrets again.
    fn measure(&self, settings: &Settings, kept: &mut Option<LagProbe>) -> Result<(), kafka::Error> {
        let probe = kept.take().map_or_else(|| LagProbe::new(&settings.kafka, &settings.topic, &settings.group), Ok)?;
        let topic = probe.topic();
        self.shared.0.lock().topic_is_there = topic.is_ok();
        let leaderless = topic?.leaderless;
        let mut partitions = self.shared.0.lock().partitions.clone();
        partitions.retain(|partition| !leaderless.contains(partition));
        let mut sample = probe.measure(&partitions)?;
        *kept = Some(probe);

        let mut shared = self.shared.0.lock();
        sample.retain(|lag| shared.partitions.contains(&lag.partition));
        self.status.update(|status| status.partitions.clone_from(&sample));
        shared.sample = Some(sample);
        Ok(())
    }
}
