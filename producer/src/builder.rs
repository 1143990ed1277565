use std::path::PathBuf;
use std::time::Duration;

use spanferry_buffer::disk;
use spanferry_buffer::kafka::{self, KafkaSettings, TopicSpec, WriterSettings};
use spanferry_schema::{Encoding, Signal};

use crate::KafkaStorer;

/// How a key picks its partition.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Partitioner {
    /// As the OpenTelemetry Collector and Jaeger do.
    #[default]
    Fnv1a,
    /// As Kafka's Java client does.
    Murmur2,
}

/// Why a [`KafkaStorer`] could not start. Kafka being down is no reason.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The settings are invalid.
    #[error(transparent)]
    Kafka(#[from] kafka::Error),
    /// The spool's folder cannot be used.
    #[error("cannot open the spool: {0}")]
    Spool(disk::Error),
    /// Records cannot be written in this encoding.
    #[error("{0} can only be read; choose another encoding")]
    Encoding(Encoding),
    /// The encoding cannot hold the signal.
    #[error("{0} holds only traces; choose otlp_proto or otlp_json")]
    OnlyTraces(Encoding),
    /// The system refused a thread or memory.
    #[error("cannot start the spool: {0}")]
    System(#[from] std::io::Error),
}

/// Configures a [`KafkaStorer`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Builder {
    pub(crate) writer: WriterSettings,
    has_topic: bool,
    pub(crate) partitioner: Partitioner,
    pub(crate) encoding: Encoding,
    pub(crate) max_pending_bytes: usize,
    pub(crate) spool: Option<(PathBuf, u64)>,
}

impl Builder {
    pub(crate) fn new(kafka: KafkaSettings) -> Self {
        let writer = WriterSettings::new(kafka, TopicSpec::new(Signal::Traces.default_topic()));
        Self {
            writer,
            has_topic: false,
            partitioner: Partitioner::default(),
            encoding: Encoding::default(),
            max_pending_bytes: 256 << 20,
            spool: None,
        }
    }

    /// What it takes, traces by default. Each signal needs a storer, a topic and a spool folder of its own.
    pub fn signal(mut self, signal: Signal) -> Self {
        self.writer.signal = signal;
        if !self.has_topic {
            self.writer.topic.name = signal.default_topic().into();
        }
        self
    }

    /// The topic, and how to create it. By default it is `otlp_spans`, `otlp_logs` or `otlp_metrics`.
    pub fn topic(mut self, topic: TopicSpec) -> Self {
        self.writer.topic = topic;
        self.has_topic = true;
        self
    }

    /// How a trace ID picks its partition.
    pub fn partitioner(mut self, partitioner: Partitioner) -> Self {
        self.partitioner = partitioner;
        self
    }

    /// The records' encoding. Any but the default, OTLP protobuf, is slower and keeps less of a span.
    pub fn encoding(mut self, encoding: Encoding) -> Self {
        self.encoding = encoding;
        self
    }

    /// How long Kafka may take to confirm a record, 4 seconds by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.writer.timeout = timeout;
        self
    }

    /// How many bytes of batches may be unconfirmed before further ones are refused, 256 MiB by default.
    pub fn max_pending_bytes(mut self, bytes: usize) -> Self {
        self.max_pending_bytes = bytes;
        self
    }

    /// Keeps up to `max_bytes` in `folder` while Kafka cannot be written to, instead of answering "unavailable".
    /// The folder is locked to this storer, and what it holds goes to this storer's topic.
    pub fn spool(mut self, folder: impl Into<PathBuf>, max_bytes: u64) -> Self {
        self.spool = Some((folder.into(), max_bytes));
        self
    }

    /// Returns at once and connects in the background.
    pub fn start(mut self) -> Result<KafkaStorer, StartError> {
        if !self.encoding.is_written() {
            return Err(StartError::Encoding(self.encoding));
        }
        if !self.encoding.carries(self.writer.signal) {
            return Err(StartError::OnlyTraces(self.encoding));
        }
        let partitioner = match self.partitioner {
            Partitioner::Fnv1a => "fnv1a_random",
            Partitioner::Murmur2 => "murmur2_random",
        };
        self.writer.defaults = vec![("partitioner", partitioner), ("compression.type", "lz4"), ("linger.ms", "5")];
        KafkaStorer::start(self)
    }
}
