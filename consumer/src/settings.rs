use std::time::Duration;

use spanferry_buffer::kafka::KafkaSettings;
use spanferry_buffer::{Backoff, Meter};
use spanferry_schema::{Encoding, Signal};

use crate::sampling::TailSampling;

/// What a [`Consumer`](crate::Consumer) reads, and how it delivers it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// The cluster.
    pub kafka: KafkaSettings,
    /// The topic to drain.
    pub topic: String,
    /// The consumer group. Its members share the topic's partitions.
    pub group: String,
    /// How requests are made and retried.
    pub delivery: DeliverySettings,
    /// What goes first when there is a backlog. It does not apply to metrics.
    pub catch_up: CatchUp,
    /// How records are read.
    pub records: RecordSettings,
}

impl Settings {
    /// Settings with the defaults.
    pub fn new(kafka: KafkaSettings, topic: impl Into<String>, group: impl Into<String>) -> Self {
        Self {
            kafka,
            topic: topic.into(),
            group: group.into(),
            delivery: DeliverySettings::default(),
            catch_up: CatchUp::Ordered,
            records: RecordSettings::default(),
        }
    }
}

impl Settings {
    /// Whether partitions have to stay near each other in time. Loki, too, refuses what is an hour behind its stream.
    pub(crate) fn drains_evenly(&self) -> bool {
        self.delivery.signal != Signal::Traces && self.catch_up == CatchUp::Ordered
    }
}

/// How records are read.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct RecordSettings {
    /// Their encoding, or `None` to detect that of each.
    pub encoding: Option<Encoding>,
    /// Headers to forward to the backend besides those that a record lists, for records from other programs.
    pub forward_headers: Vec<String>,
}

/// What goes first when there is a backlog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum CatchUp {
    /// The oldest spans.
    Ordered,
    /// New spans. The backlog gets the capacity that they leave.
    LiveFirst,
}

/// How requests to the backend are made and retried.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DeliverySettings {
    /// What the records hold, traces by default. Metrics are delivered in order, one request at a time for each tenant.
    pub signal: Signal,
    /// The size to which records are merged. It shrinks when the backend finds a request too large.
    pub batch_bytes: usize,
    /// The most requests in flight. Fewer are used while the backend's latency rises.
    pub concurrency: usize,
    /// The most spans per second.
    pub max_rate: Option<u32>,
    /// The delays between probes during an outage.
    pub backoff: Backoff,
    /// How long a span alone may draw retryable answers, while others pass, before it is dead-lettered.
    pub poison_after: Duration,
    /// Reading stops while this many bytes of records await the backend.
    pub max_pending_bytes: usize,
    /// How long a request may wait to fill up.
    pub linger: Duration,
    /// How long stopping may take. What is unconfirmed by then is read again by the partition's next owner.
    pub shutdown_timeout: Duration,
    /// Which traces are delivered, if not all. It does not apply to logs and metrics.
    pub tail_sampling: Option<TailSampling>,
    /// Added to its metrics, to tell several consumers in one process apart.
    pub metric_labels: Vec<(&'static str, String)>,
}

impl Default for DeliverySettings {
    fn default() -> Self {
        Self {
            signal: Signal::Traces,
            batch_bytes: 1 << 20,
            concurrency: 8,
            max_rate: None,
            max_pending_bytes: 24 << 20,
            linger: Duration::from_millis(25),
            shutdown_timeout: Duration::from_secs(10),
            tail_sampling: None,
            metric_labels: Vec::new(),
            backoff: Backoff::default(),
            poison_after: Duration::from_secs(300),
        }
    }
}

impl DeliverySettings {
    pub(crate) fn sampling(&self) -> Option<&TailSampling> {
        self.tail_sampling.as_ref().filter(|_| self.signal == Signal::Traces)
    }

    pub(crate) fn meter(&self) -> Meter {
        Meter::new(self.signal, &self.metric_labels)
    }
}
