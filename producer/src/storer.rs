use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use spanferry_buffer::kafka::{self, Connection, KafkaSettings, TopicConfig, TopicWriter, Urgency};
use spanferry_buffer::{Stall, StallCause};
use spanferry_schema::{Batch, Encoding, Outage, Signal, StoreError, Stored, Storer, async_trait};
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::drain::Activity;
use crate::spool::Spool;
use crate::write::{Unwritten, split, value_room, write};
use crate::{Builder, DiskStatus, StartError};

/// librdkafka looks for timed-out records once a second.
const REPORT_DELAY: Duration = Duration::from_millis(1500);
/// How long the first batches wait to learn whether Kafka is there.
const FIRST_CONNECTION: Duration = Duration::from_secs(1);
/// Later batches do not wait for that, since a slow connection can take minutes.
const STARTING: Duration = Duration::from_secs(5);

/// Writes one signal's items to Kafka. It reports them stored once all in-sync replicas have them, or once they are synced
/// to its spool, if it has one. Metrics reach Kafka in the order in which they were reported stored.
pub struct KafkaStorer {
    signal: Signal,
    writer: TopicWriter,
    encoding: Encoding,
    spool: Option<Spool>,
    timeout: Duration,
    started: Instant,
    pending: Semaphore,
    max_pending_bytes: usize,
    /// As last seen, so that an oversized span is refused by name during an outage too.
    max_record_bytes: AtomicUsize,
    /// Until then, batches go to the spool without waiting for Kafka.
    hurried: watch::Sender<Instant>,
}

impl KafkaStorer {
    /// Starts from the defaults.
    pub fn builder(kafka: KafkaSettings) -> Builder {
        Builder::new(kafka)
    }

    pub(crate) fn start(builder: Builder) -> Result<Self, StartError> {
        let max_pending_bytes = builder.max_pending_bytes.clamp(1, u32::MAX as usize).min(Semaphore::MAX_PERMITS);
        let signal = builder.writer.signal;
        let timeout = builder.writer.timeout;
        let encoding = builder.encoding;
        let writer = TopicWriter::start(builder.writer)?;
        let spool = builder
            .spool
            .map(|(folder, max_bytes)| Spool::start(signal, &folder, max_bytes, writer.clone(), encoding))
            .transpose()?;
        let pending = Semaphore::new(max_pending_bytes);
        let hurried = watch::Sender::new(Instant::now());
        Ok(Self {
            signal,
            hurried,
            writer,
            encoding,
            spool,
            timeout,
            started: Instant::now(),
            pending,
            max_pending_bytes,
            max_record_bytes: usize::MAX.into(),
        })
    }

    /// The signal that it takes.
    pub fn signal(&self) -> Signal {
        self.signal
    }

    /// Why Kafka cannot be written to just now, if it cannot.
    pub fn kafka_error(&self) -> Option<kafka::Error> {
        self.writer.current().err()
    }

    /// The state of the spool, if there is one.
    pub fn spool_status(&self) -> Option<DiskStatus> {
        self.spool.as_ref().map(|spool| spool.disk.status())
    }

    /// What keeps some spans from reaching Kafka, other than Kafka being down.
    pub fn stalls(&self) -> Vec<Stall> {
        let mut stalls = self.writer.stalls();
        if let Some(Activity::Stuck(cause)) = self.spool.as_ref().and_then(Spool::activity) {
            stalls.push(Stall::new(StallCause::SpoolUnreadable, cause));
        }
        stalls
    }

    /// The topic's settings, while there is a connection.
    pub fn topic_config(&self) -> Option<TopicConfig> {
        self.writer.current().ok().map(|connection| connection.topic_config())
    }

    /// Waits until the spool is empty, or Kafka cannot take what it holds. That is sent after the next start.
    pub async fn drain_spool(&self) {
        self.writer.first_attempt().await;
        let Some(spool) = &self.spool else { return };
        let is_waiting = |activity| match activity {
            Activity::Waiting => !self.writer.stalls().is_empty(),
            Activity::Stuck(_) => true,
            Activity::Sending | Activity::Sorting => false,
        };
        while spool.activity().is_some_and(|activity| !is_waiting(activity)) && self.kafka_error().is_none() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    async fn connection(&self) -> Result<Arc<Connection>, kafka::Error> {
        let Some(spool) = &self.spool else { return self.writer.connection(self.timeout).await };
        if self.started.elapsed() < STARTING {
            self.within(FIRST_CONNECTION, self.writer.first_attempt()).await;
        }
        let connection = self.writer.current()?;
        // Brokers may answer and still take no records. The drain finds that out without making senders wait.
        if connection.is_proven() || spool.activity() != Some(Activity::Sending) {
            return Ok(connection);
        }
        Err(kafka::Error::Failed("no write has succeeded since it came back".into()))
    }

    /// Writes the items whose partitions are open, and spools the others.
    async fn write_or_spool(&self, connection: &Connection, batch: Batch) -> Result<(), StoreError> {
        if let Some(spool) = self.spool.as_ref().filter(|_| self.signal.is_ordered())
            && !spool.is_soon_empty().await
        {
            let error = kafka::Error::Failed("earlier metrics wait in the spool".into());
            return self.fall_back(Unwritten { batch, error }).await;
        }
        let split = |batch, urgency| split(batch, self.encoding, &connection.closed_partitions(urgency));
        // Only the drain would try a suspect partition again, so without a working spool this write has to.
        let is_draining =
            self.spool.as_ref().is_some_and(|spool| !matches!(spool.activity(), Some(Activity::Stuck(_))));
        let (mut open, waiting) = split(batch.clone(), if is_draining { Urgency::Urgent } else { Urgency::Patient });
        // First, so that a request that has to be sent again has left nothing in Kafka.
        if let Some(waiting) = waiting
            && let Err(refusal) = self.fall_back(waiting).await
        {
            let (whole, None) = split(batch, Urgency::Patient) else { return Err(refusal) };
            open = whole;
        }
        let Some(open) = open else { return Ok(()) };
        match self.write(connection, open).await {
            Ok(()) => Ok(()),
            Err(unwritten) => self.fall_back(unwritten).await,
        }
    }

    async fn write(&self, connection: &Connection, batch: Batch) -> Result<(), Unwritten> {
        if self.spool.is_none() {
            return write(connection, &batch, self.encoding).await;
        }
        // A large batch on a slow link has no record that times out, yet its sender's patience ends.
        let written = self.within(self.timeout + REPORT_DELAY, write(connection, &batch, self.encoding)).await;
        match written {
            Some(written) => written,
            None => Err(Unwritten { batch, error: kafka::Error::Failed("it is too slow".into()) }),
        }
    }

    /// `None` after `limit`, or once it is hurried.
    async fn within<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Option<T> {
        let mut hurried = self.hurried.subscribe();
        tokio::select! {
            biased;
            _ = hurried.wait_for(|until| Instant::now() < *until) => None,
            done = timeout(limit, work) => done.ok(),
        }
    }

    async fn fall_back(&self, Unwritten { batch, error }: Unwritten) -> Result<(), StoreError> {
        let Some(spool) = &self.spool else { return Err(StoreError::unavailable(Outage::Failing, error.to_string())) };
        let refusal = |cause| StoreError::unavailable(Outage::Failing, format!("{cause}, and {error}"));
        spool.append(batch).await.map_err(refusal)
    }
}

#[async_trait]
impl Storer for KafkaStorer {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        if !self.takes(batch.signal()) {
            return Err(StoreError::not_taken(batch.signal()));
        }
        // A batch above the limit passes alone, or it never would.
        let bytes = batch.otlp().len().min(self.max_pending_bytes) as u32;
        let _pending = self.pending.try_acquire_many(bytes).map_err(|_| {
            StoreError::unavailable(
                Outage::Throttled,
                format!("too many {} are waiting for Kafka; retry shortly", self.signal.items()),
            )
        })?;
        let connection = self.connection().await;
        let limit = match &connection {
            Ok(connection) => connection.max_record_bytes(),
            Err(_) => self.max_record_bytes.load(Ordering::Relaxed),
        };
        self.max_record_bytes.store(limit, Ordering::Relaxed);
        // First, since fitting may encode every span with its resource.
        self.encoding.check_expansion(&batch.fit(limit).batch)?;
        let (fitted, _) = self.encoding.fit(&batch, value_room(&batch, limit));
        match connection {
            _ if fitted.batch.is_empty() => {}
            Ok(connection) => self.write_or_spool(&connection, fitted.batch).await?,
            Err(error) => self.fall_back(Unwritten { batch: fitted.batch, error }).await?,
        }
        Ok(Stored::except(fitted.refused))
    }

    fn takes(&self, signal: Signal) -> bool {
        signal == self.signal
    }

    fn hurry(&self, until: Instant) {
        self.hurried.send_modify(|known| *known = until.max(*known));
    }

    async fn flush(&self) {
        if self.spool.as_ref().is_some_and(|spool| !spool.is_empty()) {
            self.drain_spool().await;
        }
    }
}
