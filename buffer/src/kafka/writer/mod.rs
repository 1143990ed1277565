//! A producer that heals by being replaced.
//!
//! After any failed write the client is thrown away, and a thread builds a new one: it reads the secrets again,
//! creates the topic if it is gone and learns its size limit. That one remedy covers fatal idempotence errors,
//! deleted topics, revoked rights and rotated passwords.

mod connection;

use std::sync::Arc;
use std::time::{Duration, Instant};

use spanferry_schema::Every;
use tokio::sync::watch;

pub use self::connection::{Connection, Unconfirmed, Write};
use super::{COMPACTED, Error, KafkaSettings, TopicSpec, describe_topic, topic};
use crate::Backoff;

/// Kafka's default `max.message.bytes`, rounded down.
const USUAL_LIMIT: usize = 1 << 20;
const SMALLEST_GUESS: usize = 16 << 10;
/// A connection that lasted this long worked, so the next failure starts a new backoff.
const HEALTHY_AFTER: Duration = Duration::from_secs(10);

/// What to write to, and how.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct WriterSettings {
    /// The cluster.
    pub kafka: KafkaSettings,
    /// The topic.
    pub topic: TopicSpec,
    /// How long Kafka may take to confirm a record. 4 seconds by default.
    pub timeout: Duration,
    /// librdkafka properties that `kafka` may override.
    pub defaults: Vec<(&'static str, &'static str)>,
    /// Whether a record above the topic's limit is sent anyway, since the broker measures it compressed.
    pub try_oversized: bool,
}

impl WriterSettings {
    /// Settings with the defaults.
    pub fn new(kafka: KafkaSettings, topic: TopicSpec) -> Self {
        Self { kafka, topic, timeout: Duration::from_secs(4), defaults: Vec::new(), try_oversized: false }
    }
}

/// `None` until the first attempt to connect has ended.
type State = Option<Result<Arc<Connection>, Error>>;

/// Hands out a working [`Connection`] to one topic. Its thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct TopicWriter {
    state: watch::Receiver<State>,
}

impl TopicWriter {
    /// Starts connecting in the background. Fails only if the settings are invalid.
    pub fn start(settings: WriterSettings) -> Result<Self, Error> {
        settings.topic.validate()?;
        Connection::check(&settings)?;
        let (publish, state) = watch::channel(None);
        std::thread::Builder::new()
            .name("kafka-writer".into())
            .spawn(move || supervise(&settings, &publish))
            .map_err(|error| Error::Failed(format!("cannot start a thread: {error}")))?;
        Ok(Self { state })
    }

    /// The connection, or why there is none just now.
    pub fn current(&self) -> Result<Arc<Connection>, Error> {
        match self.state.borrow().clone() {
            Some(state) => state.and_then(|connection| connection.failure().map_or(Ok(connection), Err)),
            None => Err(Error::Unreachable("still connecting".into())),
        }
    }

    /// Like [`TopicWriter::current`], after waiting up to `patience` for a connection.
    pub async fn connection(&self, patience: Duration) -> Result<Arc<Connection>, Error> {
        let works = |state: &State| matches!(state, Some(Ok(connection)) if connection.failure().is_none());
        let _ = tokio::time::timeout(patience, self.state.clone().wait_for(works)).await;
        self.current()
    }

    /// Waits until the first attempt to connect has succeeded or failed.
    pub async fn first_attempt(&self) {
        let _ = self.state.clone().wait_for(Option::is_some).await;
    }
}

fn supervise(settings: &WriterSettings, publish: &watch::Sender<State>) {
    let topic = &settings.topic.name;
    let mut backoff = Backoff::default();
    let mut guessed_limit = USUAL_LIMIT;
    let mut warnings = Every::default();
    while !publish.is_closed() {
        let error = match connect(settings, guessed_limit) {
            Ok(connection) => {
                let connected = Instant::now();
                tracing::info!(topic, "connected to Kafka");
                publish.send_replace(Some(Ok(Arc::clone(&connection))));
                let Some(error) = connection.serve(|| publish.is_closed()) else { return };
                if connection.was_too_large() {
                    guessed_limit = (guessed_limit / 2).max(SMALLEST_GUESS);
                }
                if connection.is_proven() || connected.elapsed() > HEALTHY_AFTER {
                    backoff.reset();
                }
                error
            }
            Err(error) => error,
        };
        if warnings.is_due() {
            tracing::warn!(topic, "cannot write to Kafka, and will keep trying: {error}");
        }
        publish.send_replace(Some(Err(error)));
        std::thread::sleep(backoff.next_delay());
    }
}

fn connect(settings: &WriterSettings, guessed_limit: usize) -> Result<Arc<Connection>, Error> {
    topic::ensure(&settings.kafka, &settings.topic)?;
    let topic = &settings.topic.name;
    let config = describe_topic(&settings.kafka, topic)?;
    if config.compacted {
        return Err(Error::Topic { topic: topic.clone(), cause: COMPACTED.into() });
    }
    if settings.topic.retention.is_none() && config.retention.is_some() {
        tracing::warn!(topic, "records that should be kept for good will expire; set the topic's retention.ms to -1");
    }
    Connection::open(settings, config.max_message_bytes.unwrap_or(guessed_limit)).map(Arc::new)
}
