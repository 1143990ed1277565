//! Writing one batch to Kafka as records.

use std::collections::HashSet;

use spanferry_buffer::kafka::{Connection, Error};
use spanferry_schema::{Record, SpanBatch, TraceId};

/// Traces are cut here even if the topic takes more, so that consumers with default settings can forward a record.
pub const RECORD_BYTES: usize = 1_000_000;

/// The spans that Kafka may not have.
pub struct Unwritten {
    pub batch: SpanBatch,
    pub error: Error,
}

/// Each span of `batch` must fit a record.
pub async fn write(connection: &Connection, batch: &SpanBatch) -> Result<(), Unwritten> {
    let write = connection.write();
    let mut records = batch.records(connection.max_record_bytes().min(RECORD_BYTES));
    while let Some(Record { trace_id, value, .. }) = records.next_record() {
        write.send(Some(&trace_id.key()), Some(value), None).await;
    }
    write.confirm().await.map_err(|unconfirmed| {
        let traces: HashSet<TraceId> = unconfirmed.keys.iter().filter_map(|key| TraceId::from_key(key)).collect();
        let in_doubt: Vec<bool> = batch.ids().map(|(trace_id, _)| traces.contains(&trace_id)).collect();
        Unwritten { batch: batch.filter(|index| in_doubt[index]), error: unconfirmed.error }
    })
}
