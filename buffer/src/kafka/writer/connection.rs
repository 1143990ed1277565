//! One producer client, and writes that are confirmed as a whole.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::OwnedHeaders;
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext, PurgeConfig};
use rdkafka::{ClientContext, Message};
use tokio::sync::Notify;

use super::WriterSettings;
use crate::kafka::{Diagnostics, Error};

/// librdkafka's upper bound for `message.max.bytes`.
const CLIENT_MAX_BYTES: usize = 1_000_000_000;
const BATCH_BYTES: usize = 1_000_000;
const QUEUE_BYTES: usize = 32 << 20;
/// Room for a batch's header and a record's framing and key.
const FRAMING_BYTES: usize = 256;

/// A producer that is idempotent and waits for all in-sync replicas.
pub struct Connection {
    producer: BaseProducer<Reports>,
    topic: String,
    max_record_bytes: usize,
}

impl Connection {
    /// Creates a client that knows no broker, so that librdkafka checks the settings against each other.
    pub(super) fn check(settings: &WriterSettings) -> Result<(), Error> {
        let mut config = producer_config(settings, BATCH_BYTES)?;
        config.remove("bootstrap.servers").create_with_context::<_, BaseProducer<Reports>>(Reports::default())?;
        Ok(())
    }

    pub(super) fn open(settings: &WriterSettings, topic_limit: usize) -> Result<Self, Error> {
        let topic_limit = topic_limit.clamp(1024, CLIENT_MAX_BYTES);
        let producer: BaseProducer<Reports> =
            producer_config(settings, topic_limit)?.create_with_context(Reports::default())?;
        // Spares the first write the wait for metadata.
        producer.client().fetch_metadata(Some(&settings.topic.name), settings.timeout)?;
        Ok(Self { producer, topic: settings.topic.name.clone(), max_record_bytes: payload_room(topic_limit) })
    }

    /// The largest value that is sure to fit the topic, however badly it compresses.
    pub fn max_record_bytes(&self) -> usize {
        self.max_record_bytes
    }

    /// Starts a set of records that are confirmed together.
    pub fn write(&self) -> Write<'_> {
        Write { connection: self, receipt: Arc::new(Receipt { pending: AtomicUsize::new(1), ..Receipt::default() }) }
    }

    /// Whether a whole write has been confirmed on it.
    pub fn is_proven(&self) -> bool {
        self.producer.context().proven.load(Ordering::Relaxed)
    }

    /// Retires the connection, so that a new one is made.
    fn fail(&self, error: Error) {
        let _ = self.producer.context().failure.set(error);
    }

    pub(super) fn failure(&self) -> Option<Error> {
        self.producer.context().failure.get().cloned()
    }

    pub(super) fn was_too_large(&self) -> bool {
        self.producer.context().too_large.load(Ordering::Relaxed)
    }

    /// Serves delivery reports until the connection fails or is no longer wanted, and until no write waits on it.
    pub(super) fn serve(&self, unwanted: impl Fn() -> bool) -> Option<Error> {
        while self.failure().is_none() && !unwanted() {
            self.producer.poll(Duration::from_millis(250));
            if let Some((_, cause)) = self.producer.client().fatal_error() {
                self.fail(Error::Failed(cause));
            }
        }
        let failure = self.failure();
        self.fail(Error::Failed("the writer was closed".into()));
        loop {
            self.producer.purge(PurgeConfig::default().queue().inflight());
            self.producer.poll(Duration::from_millis(20));
            if self.producer.context().sending.load(Ordering::SeqCst) == 0 && self.producer.in_flight_count() == 0 {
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
}

/// Kafka did not confirm every record of a [`Write`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Unconfirmed {
    /// The first cause.
    pub error: Error,
    /// The keys of the records in doubt. All others are written.
    pub keys: Vec<Vec<u8>>,
}

impl Write<'_> {
    /// Queues a record, waiting while the client's queue is full. [`Write::confirm`] reports how it went.
    pub async fn send(&self, key: Option<&[u8]>, value: Option<&[u8]>, headers: Option<OwnedHeaders>) {
        let Connection { producer, topic, .. } = self.connection;
        let reports = producer.context();
        self.receipt.pending.fetch_add(1, Ordering::Relaxed);
        let mut record = BaseRecord::with_opaque_to(topic, Arc::clone(&self.receipt));
        (record.key, record.payload, record.headers) = (key, value, headers);
        loop {
            // Counted, so that `serve` cannot stop polling between the check and the send.
            reports.sending.fetch_add(1, Ordering::SeqCst);
            let sent = match reports.failure.get() {
                Some(_) => Err((KafkaError::Canceled, record)),
                None => producer.send(record),
            };
            reports.sending.fetch_sub(1, Ordering::SeqCst);
            match sent {
                Ok(()) => return,
                Err((KafkaError::MessageProduction(Code::QueueFull), returned)) => record = returned,
                Err((error, _)) => return self.receipt.settle(Some((reports.blame(&error), key))),
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    /// Waits until Kafka has confirmed every record, or each has failed or timed out.
    pub async fn confirm(self) -> Result<(), Unconfirmed> {
        self.receipt.settle(None);
        self.receipt.done.notified().await;
        self.receipt.unconfirmed.lock().take().map_or(Ok(()), Err)?;
        self.connection.producer.context().proven.store(true, Ordering::Relaxed);
        Ok(())
    }
}

#[derive(Default)]
struct Receipt {
    /// Records without a report, plus one until `confirm` is called.
    pending: AtomicUsize,
    unconfirmed: Mutex<Option<Unconfirmed>>,
    done: Notify,
}

impl Receipt {
    fn settle(&self, failure: Option<(&Error, Option<&[u8]>)>) {
        if let Some((error, key)) = failure {
            let mut unconfirmed = self.unconfirmed.lock();
            let unconfirmed = unconfirmed.get_or_insert_with(|| Unconfirmed { error: error.clone(), keys: Vec::new() });
            unconfirmed.keys.push(key.unwrap_or_default().to_vec());
        }
        if self.pending.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.done.notify_one();
        }
    }
}

#[derive(Default)]
struct Reports {
    diagnostics: Diagnostics,
    failure: OnceLock<Error>,
    too_large: AtomicBool,
    proven: AtomicBool,
    sending: AtomicUsize,
}

impl Reports {
    /// Retires the connection and returns its first failure, of which later ones are only the echo.
    fn blame(&self, error: &KafkaError) -> &Error {
        self.failure.get_or_init(|| match error.rdkafka_error_code() {
            Some(Code::MessageTimedOut) => Error::Unreachable(self.diagnostics.explain("records timed out")),
            code => {
                self.too_large.store(code == Some(Code::MessageSizeTooLarge), Ordering::Relaxed);
                Error::from(error.clone())
            }
        })
    }
}

impl ClientContext for Reports {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.diagnostics.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.diagnostics.error(error, reason);
    }
}

impl ProducerContext for Reports {
    type DeliveryOpaque = Arc<Receipt>;

    fn delivery(&self, result: &DeliveryResult<'_>, receipt: Arc<Receipt>) {
        receipt.settle(result.as_ref().err().map(|(error, record)| (self.blame(error), record.key())));
    }
}
