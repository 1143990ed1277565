//! One producer client, and writes that are confirmed as a whole.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::client::Client;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, PurgeConfig};

use super::partitioner::{self, Hash};
use super::partitions::{ClosedPartitions, Partitions, Urgency};
use super::reports::{Receipt, Remedy, Reports, Unconfirmed};
use super::{Adjustments, WriterSettings};
use crate::kafka::topic::until_connected;
use crate::kafka::{Error, TopicConfig};

/// librdkafka's upper bound for `message.max.bytes`.
const CLIENT_MAX_BYTES: usize = 1_000_000_000;
const BATCH_BYTES: usize = 1_000_000;
const QUEUE_BYTES: usize = 32 << 20;
/// Room for a batch's header and a record's framing and key.
const FRAMING_BYTES: usize = 256;

/// A producer that is idempotent and waits for all in-sync replicas.
pub struct Connection {
    producer: BaseProducer<Reports>,
    max_record_bytes: usize,
    hash: Option<Hash>,
    pub(super) config: Mutex<TopicConfig>,
}

impl Connection {
    /// Creates a client that knows no broker, so that librdkafka checks the settings against each other.
    pub(super) fn check(settings: &WriterSettings) -> Result<(), Error> {
        let mut config = producer_config(settings, BATCH_BYTES)?;
        config.remove("bootstrap.servers").create_with_context::<_, BaseProducer<Reports>>(Reports::default())?;
        Ok(())
    }

    pub(super) fn open(
        settings: &WriterSettings,
        topic_config: TopicConfig,
        adjustments: &Adjustments,
        partitions: Arc<Mutex<Partitions>>,
    ) -> Result<Self, Error> {
        let topic_limit = adjustments.limit().clamp(1024, CLIENT_MAX_BYTES);
        let mut config = producer_config(settings, topic_limit)?;
        config.set("compression.type", adjustments.codec());
        let reports = Reports {
            diagnostics: settings.kafka.diagnostics(),
            topic: settings.topic.name.clone(),
            signal: settings.signal,
            timeout: settings.timeout,
            remedies: adjustments.remedies(),
            partitions,
            ..Reports::default()
        };
        let connection = Self {
            producer: config.create_with_context(reports)?,
            max_record_bytes: payload_room(topic_limit),
            hash: partitioner::by_name(config.get("partitioner").unwrap_or("consistent_random")),
            config: Mutex::new(topic_config),
        };
        // Spares the first write the wait for metadata.
        let metadata = |wait| connection.client().fetch_metadata(Some(&settings.topic.name), wait);
        until_connected(&connection.reports().diagnostics, || connection.serve_events(), metadata)?;
        Ok(connection)
    }

    pub(super) fn client(&self) -> &Client<Reports> {
        self.producer.client()
    }

    pub(super) fn reports(&self) -> &Reports {
        self.producer.context()
    }

    /// Only for the time before [`Connection::serve`].
    pub(super) fn serve_events(&self) {
        self.producer.poll(Duration::from_millis(2));
    }

    /// The largest value that is sure to fit the topic, however badly it compresses.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// The topic's settings as last read.
    pub fn topic_config(&self) -> TopicConfig {
        self.config.lock().clone()
    }

    /// The partitions to keep records from just now. [`Write::send`] itself holds nothing back.
    pub fn closed_partitions(&self, urgency: Urgency) -> ClosedPartitions {
        self.reports().partitions.lock().closed(self.hash, urgency, Instant::now())
    }

    /// Starts a set of records that are confirmed together.
    pub fn write(&self) -> Write<'_> {
        self.start_write(false)
    }

    fn start_write(&self, is_control: bool) -> Write<'_> {
        let receipt = Receipt { pending: AtomicUsize::new(1), is_control, ..Receipt::default() };
        Write { connection: self, receipt: Arc::new(receipt), sent: AtomicUsize::new(0) }
    }

    /// Finds out whether the key's partition takes records at all, by writing an empty one, which consumers skip.
    /// If it does not, the partition is closed for a while.
    pub async fn write_control(&self, key: &[u8]) -> Result<(), Error> {
        // Long enough to be compressed, in case it is the codec that Kafka refuses.
        let padding = Header { key: "spanferry.control", value: Some(&[b'0'; 512]) };
        let write = self.start_write(true);
        write.send(Some(key), Some(&[]), Some(OwnedHeaders::new().insert(padding))).await;
        write.confirm().await.map_err(|unconfirmed| unconfirmed.error)
    }

    /// Whether a whole write has been confirmed on it.
    pub fn is_proven(&self) -> bool {
        self.reports().proven.load(Ordering::Relaxed)
    }

    /// Retires the connection, so that a new one is made.
    pub(super) fn fail(&self, error: Error) {
        let _ = self.reports().failure.set(error);
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.reports().failure.get().cloned()
    }

    pub(super) fn remedy(&self) -> Option<Remedy> {
        self.reports().remedy.get().copied()
    }

    /// Serves delivery reports until the connection fails or is no longer wanted, and until no write waits on it.
    pub(super) fn serve(&self, unwanted: impl Fn() -> bool) -> Option<Error> {
        while self.failure().is_none() && !unwanted() {
            self.producer.poll(Duration::from_millis(250));
            self.reports().note_progress();
            if let Some((_, cause)) = self.client().fatal_error() {
                self.fail(Error::Failed(cause));
            }
        }
        let failure = self.failure();
        self.fail(Error::Failed("the writer was closed".into()));
        loop {
            self.producer.purge(PurgeConfig::default().queue().inflight());
            self.producer.poll(Duration::from_millis(20));
            if self.reports().sending.load(Ordering::SeqCst) == 0 && self.producer.in_flight_count() == 0 {
                return failure;
            }
        }
    }
}

/// Compression can grow random bytes a little.
fn payload_room(topic_limit: usize) -> usize {
    topic_limit - topic_limit / 200 - FRAMING_BYTES
}

fn producer_config(settings: &WriterSettings, topic_limit: usize) -> Result<rdkafka::ClientConfig, Error> {
    let client_limit = if settings.try_oversized { CLIENT_MAX_BYTES } else { topic_limit };
    let queue_kilobytes = (QUEUE_BYTES.max(client_limit) / 1024 + 1).to_string();
    let mut config = settings.kafka.client_config(
        &[&[("queue.buffering.max.kbytes", queue_kilobytes.as_str())], &settings.defaults[..]].concat(),
    )?;
    let batch_bytes = config.get("batch.size").and_then(|bytes| bytes.parse().ok()).unwrap_or(BATCH_BYTES);
    config
        .set("acks", "all")
        .set("enable.idempotence", "true")
        .set("message.timeout.ms", settings.timeout.as_millis().max(1).to_string())
        .set("message.max.bytes", client_limit.to_string())
        .set("batch.size", batch_bytes.min(payload_room(topic_limit)).to_string());
    Ok(config)
}

/// Records that share one acknowledgement.
pub struct Write<'a> {
    connection: &'a Connection,
    receipt: Arc<Receipt>,
    sent: AtomicUsize,
}

impl Write<'_> {
    /// Queues a record, waiting while the client's queue is full. [`Write::confirm`] reports how it went.
    pub async fn send(&self, key: Option<&[u8]>, value: Option<&[u8]>, headers: Option<OwnedHeaders>) {
        let reports = self.connection.reports();
        let index = self.sent.fetch_add(1, Ordering::Relaxed);
        self.receipt.pending.fetch_add(1, Ordering::Relaxed);
        let mut record = BaseRecord::with_opaque_to(&reports.topic, Box::new((Arc::clone(&self.receipt), index)));
        (record.key, record.payload, record.headers) = (key, value, headers);
        loop {
            // Counted, so that `serve` cannot stop polling between the check and the send.
            reports.sending.fetch_add(1, Ordering::SeqCst);
            let sent = match reports.failure.get() {
                Some(_) => Err((KafkaError::Canceled, record)),
                None => self.connection.producer.send(record),
            };
            reports.sending.fetch_sub(1, Ordering::SeqCst);
            match sent {
                Ok(()) => return,
                Err((KafkaError::MessageProduction(Code::QueueFull), returned)) => record = returned,
                Err((error, _)) => {
                    self.receipt.fail(reports.blame(&error, -1, false), index, key);
                    return self.receipt.settle();
                }
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Waits until Kafka has confirmed every record, or each has failed or timed out.
    pub async fn confirm(self) -> Result<(), Unconfirmed> {
        self.receipt.settle();
        self.receipt.done.notified().await;
        self.receipt.unconfirmed.lock().take().map_or(Ok(()), Err)?;
        self.connection.reports().proven.store(true, Ordering::Relaxed);
        Ok(())
    }
}
