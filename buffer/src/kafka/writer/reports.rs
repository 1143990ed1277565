//! What a producer's delivery reports mean for their write, their partition and the connection.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientContext, Message};
use spanferry_schema::{LogThrottle, Signal};
use spanferry_support::Meter;
use tokio::sync::Notify;

use super::partitions::Partitions;
use crate::StallCause;
use crate::kafka::offsets::is_from_broker;
use crate::kafka::{Diagnostics, Error, Loss, WRITERS_CLOCK};

/// librdkafka's RD_KAFKA_OFFSET_INVALID.
const NO_OFFSET: i64 = -1001;

/// Kafka did not confirm every record of a [`Write`](super::Write).
#[derive(Debug)]
#[non_exhaustive]
pub struct Unconfirmed {
    /// The first cause.
    pub error: Error,
    /// The keys of the records in doubt. All others are written.
    pub keys: Vec<Vec<u8>>,
    /// The same records, each by its place in the order of sending, from 0.
    pub records: Vec<usize>,
}

/// The reports of one write.
#[derive(Default)]
pub struct Receipt {
    /// Records without a report, plus one until the write is complete.
    pub pending: AtomicUsize,
    pub unconfirmed: Mutex<Option<Unconfirmed>>,
    pub done: Notify,
    /// Whether its content is harmless, so that a refusal is the partition's fault.
    pub is_control: bool,
}

impl Receipt {
    pub fn fail(&self, error: Error, record: usize, key: Option<&[u8]>) {
        let mut unconfirmed = self.unconfirmed.lock();
        let unconfirmed = unconfirmed.get_or_insert(Unconfirmed { error, keys: Vec::new(), records: Vec::new() });
        unconfirmed.keys.push(key.unwrap_or_default().to_vec());
        unconfirmed.records.push(record);
    }

    pub fn settle(&self) {
        if self.pending.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.done.notify_one();
        }
    }
}

/// A change to the next client that may get a refused record accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Remedy {
    SmallerBatches,
    OtherCodec,
}

#[derive(Default)]
pub struct Reports {
    pub diagnostics: Diagnostics,
    pub topic: String,
    pub signal: Signal,
    pub timeout: Duration,
    pub partitions: Arc<Mutex<Partitions>>,
    /// The remedies that are not yet used up.
    pub remedies: Vec<Remedy>,
    pub remedy: OnceLock<Remedy>,
    /// Set once, which retires the connection.
    pub failure: OnceLock<Error>,
    pub proven: AtomicBool,
    pub sending: AtomicUsize,
    pub has_confirmed: AtomicBool,
    pub last_confirmed: Mutex<Option<Instant>>,
    pub warnings: Mutex<LogThrottle>,
}

pub fn cut_meter(signal: Signal) -> Meter {
    Meter::new(signal, &[]).with("seen_by", "writer")
}

impl Reports {
    /// Notes the time of the latest confirmations, which spares each of them a look at the clock.
    pub fn note_progress(&self) {
        if self.has_confirmed.swap(false, Ordering::Relaxed) {
            *self.last_confirmed.lock() = Some(Instant::now());
        }
    }

    /// Retires the connection unless the fault lies with one partition or one record. Returns the cause.
    pub fn blame(&self, error: &KafkaError, partition: i32, is_control: bool) -> Error {
        let suspect = |cause, error: &Error| {
            self.partitions.lock().failed(partition, cause, error.to_string(), Instant::now());
        };
        let retire = |error: Error| self.failure.get_or_init(|| error).clone();
        let code = error.rdkafka_error_code();
        if code == Some(Code::MessageTimedOut) {
            let error = Error::Unreachable(self.diagnostics.explain("records timed out"));
            suspect(StallCause::PartitionUnavailable, &error);
            let others_pass = self.last_confirmed.lock().is_some_and(|at| at.elapsed() < self.timeout / 2);
            return if others_pass && !self.diagnostics.login_failed() { error } else { retire(error) };
        }
        if let Some(remedy) = code.and_then(remedy_for).filter(|remedy| self.remedies.contains(remedy)) {
            let _ = self.remedy.set(remedy);
            return retire(error.clone().into());
        }
        // When a broker names the record that it refuses, librdkafka has a code of its own for the rest of the batch.
        let Some(code) = code.filter(|code| is_from_broker(error) || *code == Code::InvalidDifferentRecord) else {
            return retire(error.clone().into());
        };
        if needs_new_client(code) {
            suspect(StallCause::WritesRefused, &error.clone().into());
            return retire(error.clone().into());
        }
        let error = match code {
            Code::InvalidTimestamp => Error::Refused(format!("{code}; check this machine's clock; {WRITERS_CLOCK}")),
            _ => Error::Refused(code.to_string()),
        };
        if is_control {
            suspect(StallCause::WritesRefused, &error);
        }
        if self.warnings.lock().is_due() {
            tracing::warn!(topic = self.topic, partition, "cannot write to Kafka, and will keep trying: {error}");
        }
        error
    }
}

fn remedy_for(code: Code) -> Option<Remedy> {
    match code {
        Code::MessageSizeTooLarge => Some(Remedy::SmallerBatches),
        // Event Hubs gives the second for a codec that it lacks.
        Code::UnsupportedCompressionType | Code::UnsupportedForMessageFormat => Some(Remedy::OtherCodec),
        _ => None,
    }
}

/// The errors that are about the client or the topic, and never about a record.
fn needs_new_client(code: Code) -> bool {
    matches!(
        code,
        Code::TopicAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::UnknownTopicOrPartition
            | Code::UnknownTopicId
            | Code::OutOfOrderSequenceNumber
            | Code::DuplicateSequenceNumber
            | Code::UnknownProducerId
            | Code::InvalidProducerEpoch
    )
}

impl ClientContext for Reports {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.diagnostics.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.diagnostics.error(error, reason);
    }

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.diagnostics.generate_oauth_token(config)
    }
}

impl ProducerContext for Reports {
    /// The write, and the record's place in it.
    type DeliveryOpaque = Box<(Arc<Receipt>, usize)>;

    fn delivery(&self, result: &DeliveryResult<'_>, identity: Self::DeliveryOpaque) {
        let (receipt, index) = *identity;
        match result {
            // librdkafka infers this success from that of a later batch, even if the broker had refused this one.
            Ok(record) if record.offset() == NO_OFFSET => {
                receipt.fail(Error::Failed("it did not confirm a record itself".into()), index, record.key());
            }
            Ok(record) => {
                self.has_confirmed.store(true, Ordering::Relaxed);
                let cut = self.partitions.lock().confirmed(record.partition(), record.offset());
                if let Some(offsets) = cut {
                    Loss::Cut.report(&cut_meter(self.signal), &self.topic, record.partition(), offsets);
                }
            }
            Err((error, record)) => {
                receipt.fail(self.blame(error, record.partition(), receipt.is_control), index, record.key());
            }
        }
        receipt.settle();
    }
}
