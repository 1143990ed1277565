//! Writing one batch to Kafka as records.

use std::collections::HashSet;

use spanferry_buffer::kafka::{ClosedPartitions, Connection, Error, Unconfirmed, write_headers};
use spanferry_schema::{Batch, Encoding, RECORD_BYTES, Record, TraceId};

/// What a header takes in a record besides its name and value.
const HEADER_FRAMING: usize = 8;

/// The spans that Kafka may not have.
pub struct Unwritten {
    pub batch: Batch,
    pub error: Error,
}

/// What the batch's headers leave of a record of `record_bytes`.
pub fn value_room(batch: &Batch, record_bytes: usize) -> usize {
    let size =
        |(name, value): &(String, Option<Vec<u8>>)| name.len() + value.as_ref().map_or(0, Vec::len) + HEADER_FRAMING;
    record_bytes.saturating_sub(batch.forwarded().to_record().iter().map(size).sum())
}

/// The batch's traces that can be written now, and those whose partition is closed. Neither is an empty batch.
pub fn split(batch: Batch, encoding: Encoding, closed: &ClosedPartitions) -> (Option<Batch>, Option<Unwritten>) {
    let closed_for = |(trace_id, _): (TraceId, _)| closed.of_key(encoding.key(&trace_id.key()));
    let first = if closed.is_empty() { None } else { batch.ids().find_map(closed_for) };
    let Some((partition, reason)) = first else { return ((!batch.is_empty()).then_some(batch), None) };
    let waits: Vec<bool> = batch.ids().map(|ids| closed_for(ids).is_some()).collect();
    let error = Error::Failed(format!("partition {partition} cannot be written to: {reason}"));
    let open = waits.contains(&false).then(|| batch.filter(|index| !waits[index]));
    let waiting = if open.is_some() { batch.filter(|index| waits[index]) } else { batch };
    (open, Some(Unwritten { batch: waiting, error }))
}

/// Each span of `batch` must fit a record.
pub async fn write(connection: &Connection, batch: &Batch, encoding: Encoding) -> Result<(), Unwritten> {
    let (write, headers) = (connection.write(), batch.forwarded().to_record());
    let room = value_room(batch, connection.max_record_bytes()).min(RECORD_BYTES);
    let mut records = batch.records(room);
    // Other encodings can make several Kafka records of one of ours. This has the number sent before each of ours.
    let mut sent_before = Vec::new();
    let mut sent = 0;
    while let Some(Record { trace_id, value, .. }) = records.next_record() {
        let key = trace_id.key();
        sent_before.push(sent);
        if encoding == Encoding::OtlpProto {
            write.send(Some(&key), Some(value), write_headers(&headers)).await;
            sent += 1;
            continue;
        }
        let unwritten = |error: String| Unwritten { batch: batch.clone(), error: Error::Failed(error) };
        let mut pieces = vec![Batch::parse(value.to_vec()).map_err(|error| unwritten(error.to_string()))?.batch];
        while let Some(piece) = pieces.pop() {
            let may_fit = piece.len() == 1 || encoding.expanded_bytes(&piece) <= room;
            let values =
                may_fit.then(|| encoding.encode(&piece).ok_or_else(|| unwritten(format!("{encoding} is only read"))));
            match values.transpose()? {
                Some(values) if piece.len() == 1 || values.iter().all(|value| value.len() <= room) => {
                    for value in values {
                        write.send(Some(encoding.key(&key)), Some(&value), write_headers(&headers)).await;
                        sent += 1;
                    }
                }
                _ => pieces.extend(piece.halves().into_iter().rev()),
            }
        }
    }
    write.confirm().await.map_err(|unconfirmed| in_doubt(batch, room, &sent_before, unconfirmed))
}

/// Cuts the batch into the same records again, to find the spans of those that were not confirmed.
fn in_doubt(batch: &Batch, room: usize, sent_before: &[usize], unconfirmed: Unconfirmed) -> Unwritten {
    let our_record = |&index: &usize| sent_before.partition_point(|&before| before <= index).saturating_sub(1);
    let failed: HashSet<usize> = unconfirmed.records.iter().map(our_record).collect();
    let mut spans = HashSet::new();
    let mut records = batch.records(room);
    for index in 0..sent_before.len() {
        if let Some(record) = records.next_record().filter(|_| failed.contains(&index)) {
            spans.extend(record.span_ids().map(|span_id| (record.trace_id, span_id)));
        }
    }
    let is_in_doubt: Vec<bool> = batch.ids().map(|ids| spans.contains(&ids)).collect();
    Unwritten { batch: batch.filter(|index| is_in_doubt[index]), error: unconfirmed.error }
}
