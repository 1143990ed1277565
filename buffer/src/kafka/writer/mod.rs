//! A producer that heals by being replaced.
//!
//! After a failure that is not just one partition's or one record's, the client is thrown away, and a thread builds a
//! new one: it reads the secrets again, creates the topic if it is gone and learns its size limit. That one remedy
//! covers fatal idempotence errors, deleted topics, revoked rights and rotated passwords.

mod adjustments;
mod connection;
mod monitor;
mod partitioner;
mod partitions;
mod reports;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::consumer::{BaseConsumer, Consumer};
use spanferry_schema::{LogThrottle, Signal};
use tokio::sync::watch;

use self::adjustments::Adjustments;
pub use self::connection::{Connection, Write};
pub use self::partitioner::{Hash as KeyHash, by_name as key_hash};
use self::partitions::Partitions;
pub use self::partitions::{ClosedPartitions, Urgency};
pub use self::reports::Unconfirmed;
use super::{Admin, Diagnostics, Error, KafkaSettings, Loss, TopicConfig, TopicSpec, WRITERS_CLOCK, find_topic};
use crate::{Backoff, Stall};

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
    /// The signal under which its losses are counted, traces by default.
    pub signal: Signal,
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
        Self {
            kafka,
            topic,
            signal: Signal::Traces,
            timeout: Duration::from_secs(4),
            defaults: Vec::new(),
            try_oversized: false,
        }
    }
}

/// `None` until the first attempt to connect has ended.
type State = Option<Result<Arc<Connection>, Error>>;

/// Hands out a working [`Connection`] to one topic. Its thread ends when the last clone is dropped.
#[derive(Clone)]
pub struct TopicWriter {
    state: watch::Receiver<State>,
    partitions: Arc<Mutex<Partitions>>,
}

impl TopicWriter {
    /// Starts connecting in the background. Fails only if the settings are invalid.
    pub fn start(settings: WriterSettings) -> Result<Self, Error> {
        settings.topic.validate()?;
        Connection::check(&settings)?;
        let (publish, state) = watch::channel(None);
        let partitions = Arc::default();
        let supervisor = Supervisor {
            adjustments: Adjustments::new(&settings),
            partitions: Arc::clone(&partitions),
            last_config: TopicConfig::default(),
            settings,
        };
        Loss::Cut.count(&reports::cut_meter(supervisor.settings.signal), 0);
        spawn("kafka-writer", move || supervisor.run(&publish))?;
        Ok(Self { state, partitions })
    }

    /// The partitions that cannot be written to, although Kafka may be up.
    pub fn stalls(&self) -> Vec<Stall> {
        self.partitions.lock().stalls(Instant::now())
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

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<(), Error> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(work);
    spawned.map(drop).map_err(|error| Error::Failed(format!("cannot start a thread: {error}")))
}

struct Supervisor {
    settings: WriterSettings,
    adjustments: Adjustments,
    partitions: Arc<Mutex<Partitions>>,
    last_config: TopicConfig,
}

impl Supervisor {
    fn run(mut self, publish: &watch::Sender<State>) {
        let topic = self.settings.topic.name.clone();
        let mut backoff = Backoff::default();
        let mut warnings = LogThrottle::default();
        while !publish.is_closed() {
            let error = match self.connect() {
                Ok(connection) => {
                    let connected = Instant::now();
                    tracing::info!(topic, "connected to Kafka");
                    publish.send_replace(Some(Ok(Arc::clone(&connection))));
                    let Some(error) = connection.serve(|| publish.is_closed()) else { return };
                    if let Some(remedy) = connection.remedy() {
                        self.adjustments.apply(remedy);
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

    fn connect(&mut self) -> Result<Arc<Connection>, Error> {
        let admin = self.ensure_topic()?;
        let config = self.read_config(&admin)?;
        let before = std::mem::replace(&mut self.last_config, config.clone());
        let topic = &self.settings.topic.name;
        if self.settings.topic.retention.is_none() && config.retention.is_some() {
            tracing::warn!(
                topic,
                "records that should be kept for good will expire; set the topic's retention.ms to -1"
            );
        }
        if config.writers_clock && !before.writers_clock {
            tracing::warn!(topic, "{WRITERS_CLOCK}");
        }
        monitor::check_config(topic, &config)?;
        self.adjustments.limit_was_read(config.max_message_bytes);
        let connection = Connection::open(&self.settings, config, &self.adjustments, Arc::clone(&self.partitions))?;
        monitor::reach_leaders(&connection)?;
        let connection = Arc::new(connection);
        let monitored = Arc::downgrade(&connection);
        spawn("kafka-monitor", move || monitor::run(&monitored, &admin))?;
        Ok(connection)
    }

    /// A broker that cannot say just now gives no settings at all, as one does to a client that lacks the right.
    fn read_config(&self, admin: &Admin) -> Result<TopicConfig, Error> {
        for _ in 0..3 {
            let config = admin.describe(&self.settings.topic.name)?;
            if config.max_message_bytes.is_some() {
                return Ok(config);
            }
        }
        Ok(self.last_config.clone())
    }

    /// Creates the topic if it is missing.
    fn ensure_topic(&mut self) -> Result<Admin, Error> {
        let WriterSettings { kafka, topic, .. } = &self.settings;
        // Unlike an admin client, this one can say why it fails to connect.
        let client: BaseConsumer<Diagnostics> = kafka.client_config(&[])?.create_with_context(kafka.diagnostics())?;
        let is_missing = match find_topic(&client, &topic.name) {
            Err(Error::NoTopic(_)) => true,
            found => found.map(|_| false)?,
        };
        let admin = Admin::new(kafka, client.context().patience())?;
        if is_missing {
            // A broker that has just started may say that it is missing when it is not.
            if admin.create(topic)? {
                *self.partitions.lock() = Partitions::default();
                self.last_config = TopicConfig::default();
            }
            // Brokers learn of a new topic a moment after the controller confirmed it.
            let is_ready = || find_topic(&client, &topic.name).is_ok_and(|found| found.leaderless.is_empty());
            let started = Instant::now();
            while !is_ready() && started.elapsed() < Duration::from_secs(2) {
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        Ok(admin)
    }
}
