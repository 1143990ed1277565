//! Writing one batch to Kafka as records.

use std::collections::HashSet;

use spanferry_buffer::kafka::{ClosedPartitions, Connection, Error, RecordHeaders, Unconfirmed, Write, write_headers};
use spanferry_schema::{Batch, Encoding, Key, RECORD_BYTES};

/// What a header takes in a record besides its name and value.
const HEADER_FRAMING: usize = 8;

/// The items that Kafka may not have.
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

/// The batch's items that can be written now, and those whose partition is closed. Neither is an empty batch.
pub fn split(batch: Batch, encoding: Encoding, closed: &ClosedPartitions) -> (Option<Batch>, Option<Unwritten>) {
    let closed_for = |key: Option<Key>| closed.of_key(&key?);
    let first = if closed.is_empty() { None } else { batch.keys(encoding).find_map(closed_for) };
    let Some((partition, reason)) = first else { return ((!batch.is_empty()).then_some(batch), None) };
    let waits: Vec<bool> = batch.keys(encoding).map(|key| closed_for(key).is_some()).collect();
    let error = Error::Failed(format!("partition {partition} cannot be written to: {reason}"));
    let open = waits.contains(&false).then(|| batch.filter(|index| !waits[index]));
    let waiting = if open.is_some() { batch.filter(|index| waits[index]) } else { batch };
    (open, Some(Unwritten { batch: waiting, error }))
}

/// Each item of `batch` must fit a record.
pub async fn write(connection: &Connection, batch: &Batch, encoding: Encoding) -> Result<(), Unwritten> {
    let room = value_room(batch, connection.max_record_bytes()).min(RECORD_BYTES);
    let mut sender = Sender::new(connection, batch, room);
    let mut records = batch.records(room);
    while let Some(record) = records.next_record() {
        let key = record.key(encoding);
        if encoding == Encoding::OtlpProto {
            sender.send(key, record.value).await?;
        } else {
            let unwritten = |cause| Unwritten { batch: batch.clone(), error: Error::Failed(cause) };
            let parsed = Batch::parse_as(batch.signal(), record.value.to_vec());
            let mut pieces = vec![parsed.map_err(|error| unwritten(error.to_string()))?.batch];
            while let Some(values) = next_values(&mut pieces, encoding, room).map_err(unwritten)? {
                for value in values {
                    sender.send(key, &value).await?;
                }
            }
        }
        sender.record_number += 1;
    }
    sender.confirm().await
}

/// Encodes the last of the pieces, halving it until its values fit.
fn next_values(pieces: &mut Vec<Batch>, encoding: Encoding, room: usize) -> Result<Option<Vec<Vec<u8>>>, String> {
    while let Some(piece) = pieces.pop() {
        if piece.len() == 1 || encoding.expanded_bytes(&piece) <= room {
            let values = encoding.encode(&piece).ok_or_else(|| format!("{encoding} is only read"))?;
            if piece.len() == 1 || values.iter().all(|value| value.len() <= room) {
                return Ok(Some(values));
            }
        }
        pieces.extend(piece.halves().into_iter().rev());
    }
    Ok(None)
}

/// Sends one batch's values, and knows which of the batch's records each belongs to.
struct Sender<'a> {
    connection: &'a Connection,
    batch: &'a Batch,
    room: usize,
    headers: RecordHeaders,
    write: Write<'a>,
    /// For each value of `write`, the number of its record. Other encodings can make several values of one.
    sent: Vec<usize>,
    /// That of the record that is being sent.
    record_number: usize,
    last_key: Option<Key>,
}

impl<'a> Sender<'a> {
    fn new(connection: &'a Connection, batch: &'a Batch, room: usize) -> Self {
        let headers = batch.forwarded().to_record();
        Self {
            connection,
            batch,
            room,
            headers,
            write: connection.write(),
            sent: Vec::new(),
            record_number: 0,
            last_key: None,
        }
    }

    async fn send(&mut self, key: Option<Key>, value: &[u8]) -> Result<(), Unwritten> {
        // Kafka may take a record after the one before it has failed.
        if self.batch.signal().is_ordered() && std::mem::replace(&mut self.last_key, key) == key {
            let earlier = std::mem::replace(&mut self.write, self.connection.write());
            let sent = std::mem::take(&mut self.sent);
            let failed = |unconfirmed| in_doubt(self.batch, self.room, &sent, self.record_number, unconfirmed);
            earlier.confirm().await.map_err(failed)?;
        }
        self.write.send(key.as_deref(), Some(value), write_headers(&self.headers)).await;
        self.sent.push(self.record_number);
        Ok(())
    }

    async fn confirm(self) -> Result<(), Unwritten> {
        let failed = |unconfirmed| in_doubt(self.batch, self.room, &self.sent, self.record_number, unconfirmed);
        self.write.confirm().await.map_err(failed)
    }
}

/// Cuts the batch into the same records again, to find the items of those that were not confirmed or not sent.
fn in_doubt(batch: &Batch, room: usize, sent: &[usize], first_unsent: usize, unconfirmed: Unconfirmed) -> Unwritten {
    let failed: HashSet<usize> = unconfirmed.records.iter().filter_map(|&index| sent.get(index).copied()).collect();
    let mut is_in_doubt = vec![false; batch.len()];
    let mut records = batch.records(room);
    let mut number = 0;
    while let Some(record) = records.next_record() {
        if failed.contains(&number) || number >= first_unsent {
            record.indexes().for_each(|index| is_in_doubt[index] = true);
        }
        number += 1;
    }
    Unwritten { batch: batch.filter(|index| is_in_doubt[index]), error: unconfirmed.error }
}
