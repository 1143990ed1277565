//! Storers for tests and development.

use std::io::Write;
use std::sync::Arc;

use parking_lot::Mutex;
use prost::Message;
use spanferry_schema::otlp::trace::v1::Span;
use spanferry_schema::{Outage, SpanBatch, StoreError, Stored, Storer, async_trait, json};

/// Keeps every span in memory, without a limit. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct Memory(Arc<Mutex<Vec<SpanBatch>>>);

impl Memory {
    /// What was stored, with resources and scopes.
    pub fn batches(&self) -> Vec<SpanBatch> {
        self.0.lock().clone()
    }

    /// The spans alone.
    pub fn spans(&self) -> Vec<Span> {
        self.batches().iter().flat_map(SpanBatch::parts).filter_map(|parts| Span::decode(parts.span).ok()).collect()
    }

    /// Forgets everything.
    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

#[async_trait]
impl Storer for Memory {
    async fn store(&self, batch: SpanBatch) -> Result<Stored, StoreError> {
        self.0.lock().push(batch);
        Ok(Stored::ALL)
    }
}

/// Writes each batch to standard error as a line of OTLP JSON, which `spanferry send` reads.
#[derive(Debug, Clone, Copy, Default)]
pub struct Log;

#[async_trait]
impl Storer for Log {
    async fn store(&self, batch: SpanBatch) -> Result<Stored, StoreError> {
        let written = std::io::stderr().write_all(format!("{}\n", json::from_batch(&batch)).as_bytes());
        written.map(|()| Stored::ALL).map_err(|error| StoreError::unavailable(Outage::Failing, error.to_string()))
    }
}

/// Confirms every span, and keeps none.
#[derive(Debug, Clone, Copy, Default)]
pub struct Null;

#[async_trait]
impl Storer for Null {
    async fn store(&self, _: SpanBatch) -> Result<Stored, StoreError> {
        Ok(Stored::ALL)
    }
}
