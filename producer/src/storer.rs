use std::time::Duration;

use spanferry_buffer::kafka::{self, KafkaSettings, TopicWriter};
use spanferry_schema::{Outage, SpanBatch, StoreError, Stored, Storer, async_trait};
use tokio::sync::Semaphore;

use crate::write::{RECORD_BYTES, write};
use crate::{Builder, StartError};

/// Every record repeats its resource, so a small request with a huge resource and many traces could fill a cluster.
const MAX_EXPANDED_BYTES: usize = 1 << 30;

/// Writes spans to Kafka, and reports them stored only once all in-sync replicas have them.
pub struct KafkaStorer {
    writer: TopicWriter,
    timeout: Duration,
    pending: Semaphore,
    max_pending_bytes: usize,
}

impl KafkaStorer {
    /// Starts from the defaults.
    pub fn builder(kafka: KafkaSettings) -> Builder {
        Builder::new(kafka)
    }

    pub(crate) fn start(builder: Builder) -> Result<Self, StartError> {
        let max_pending_bytes = builder.max_pending_bytes.clamp(1, u32::MAX as usize).min(Semaphore::MAX_PERMITS);
        Ok(Self {
            timeout: builder.writer.timeout,
            writer: TopicWriter::start(builder.writer)?,
            pending: Semaphore::new(max_pending_bytes),
            max_pending_bytes,
        })
    }

    /// Why Kafka cannot be written to just now, if it cannot.
    pub fn kafka_error(&self) -> Option<kafka::Error> {
        self.writer.current().err()
    }
}

#[async_trait]
impl Storer for KafkaStorer {
    async fn store(&self, batch: SpanBatch) -> Result<Stored, StoreError> {
        // A batch above the limit passes alone, or it never would.
        let bytes = batch.otlp().len().min(self.max_pending_bytes) as u32;
        let _pending = self.pending.try_acquire_many(bytes).map_err(|_| {
            StoreError::unavailable(Outage::Throttled, "too many spans are waiting for Kafka; retry shortly")
        })?;
        let unavailable = |error: kafka::Error| StoreError::unavailable(Outage::Failing, error.to_string());
        let connection = self.writer.connection(self.timeout).await.map_err(unavailable)?;
        let fitted = batch.fit(connection.max_record_bytes());
        check_expansion(&fitted.batch)?;
        write(&connection, &fitted.batch).await.map_err(|unwritten| {
            tracing::debug!(spans = unwritten.batch.len(), "Kafka did not confirm");
            unavailable(unwritten.error)
        })?;
        Ok(Stored::except(fitted.refused))
    }
}

fn check_expansion(batch: &SpanBatch) -> Result<(), StoreError> {
    let may_exceed = batch.otlp().len().saturating_mul(batch.len()) > MAX_EXPANDED_BYTES;
    if may_exceed && batch.records(RECORD_BYTES).total_bytes() > MAX_EXPANDED_BYTES {
        return Err(StoreError::TooLarge(
            "with its resources repeated for each trace, the request exceeds 1 GiB; send fewer spans at a time".into(),
        ));
    }
    Ok(())
}
