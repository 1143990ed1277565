//! Writing one batch to Kafka as records.

use std::collections::HashSet;

use spanferry_buffer::kafka::{Connection, Error, write_headers};
use spanferry_schema::{Encoding, RECORD_BYTES, Record, SpanBatch, TraceId};

/// What a header takes in a record besides its name and value.
const HEADER_FRAMING: usize = 8;

/// The spans that Kafka may not have.
pub struct Unwritten {
    pub batch: SpanBatch,
    pub error: Error,
}

/// What the batch's headers leave of a record of `record_bytes`.
pub fn value_room(batch: &SpanBatch, record_bytes: usize) -> usize {
    let size =
        |(name, value): &(String, Option<Vec<u8>>)| name.len() + value.as_ref().map_or(0, Vec::len) + HEADER_FRAMING;
    record_bytes.saturating_sub(batch.forwarded().to_record().iter().map(size).sum())
}

/// Each span of `batch` must fit a record.
pub async fn write(connection: &Connection, batch: &SpanBatch, encoding: Encoding) -> Result<(), Unwritten> {
    let (write, headers) = (connection.write(), batch.forwarded().to_record());
    let room = value_room(batch, connection.max_record_bytes()).min(RECORD_BYTES);
    let mut records = batch.records(room);
    while let Some(Record { trace_id, value, .. }) = records.next_record() {
        let key = trace_id.key();
        if encoding == Encoding::OtlpProto {
            write.send(Some(&key), Some(value), write_headers(&headers)).await;
            continue;
        }
        let unwritten = |error: String| Unwritten { batch: batch.clone(), error: Error::Failed(error) };
        let mut pieces = vec![SpanBatch::parse(value.to_vec()).map_err(|error| unwritten(error.to_string()))?.batch];
        while let Some(piece) = pieces.pop() {
            let may_fit = piece.len() == 1 || encoding.expanded_bytes(&piece) <= room;
            let values =
                may_fit.then(|| encoding.encode(&piece).ok_or_else(|| unwritten(format!("{encoding} is only read"))));
            match values.transpose()? {
                Some(values) if piece.len() == 1 || values.iter().all(|value| value.len() <= room) => {
                    for value in values {
                        write.send(Some(encoding.key(&key)), Some(&value), write_headers(&headers)).await;
                    }
                }
                _ => pieces.extend(piece.halves().into_iter().rev()),
            }
        }
    }
    write.confirm().await.map_err(|unconfirmed| {
        let traces: HashSet<TraceId> = unconfirmed.keys.iter().filter_map(|key| TraceId::from_key(key)).collect();
        let in_doubt: Vec<bool> = batch.ids().map(|(trace_id, _)| traces.contains(&trace_id)).collect();
        Unwritten { batch: batch.filter(|index| in_doubt[index]), error: unconfirmed.error }
    })
}
