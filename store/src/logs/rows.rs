//! Log records as rows, and back.

use prost::Message;
use spanferry_schema::{Batch, TraceId};

use super::record::own_time;
use super::repeats::twins;
use crate::cells::{bytes, columns, hash, nanos};
use crate::database::{Cell, Insert, Row};
use crate::origin::{OriginDecoder, Origins};
use crate::otlp::logs::v1::LogRecord;
use crate::{Cursor, Error, Severity, StoredLog};

/// What [`decode`] expects, after which a `WHERE` clause may follow.
pub const SELECT_LOGS: &str = "SELECT s.id, s.moment, s.body, s.origin, o.resource, o.scope \
                               FROM spanferry_logs s CROSS JOIN spanferry_origins o WHERE o.id = s.origin";

/// A transaction ends after this many records or bytes, since spans may be waiting for it.
const TRANSACTION_RECORDS: usize = 1000;
const TRANSACTION_BYTES: usize = 1 << 20;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// The fields of a record that have columns. Decoding just these skips its body and attributes.
#[derive(Message)]
struct Heading {
    #[prost(fixed64, tag = "1")]
    time: u64,
    #[prost(int32, tag = "2")]
    severity_number: i32,
    #[prost(string, tag = "3")]
    severity_text: String,
    #[prost(fixed64, tag = "11")]
    observed_time: u64,
}

/// The inserts of each transaction. `now` is in nanoseconds since 1970.
pub fn transactions(batch: &Batch, now: u64) -> Result<Vec<Vec<Insert>>, Error> {
    let stored = (now / NANOS_PER_SECOND) as i64;
    let mut origins = Origins::default();
    let mut contents = Vec::with_capacity(batch.len());
    for item in batch.parts() {
        contents.push(hash(&[&origins.add(&item)?.id, item.span]));
    }
    let mut rows = Vec::with_capacity(batch.len());
    for (index, (item, twin)) in batch.parts().zip(twins(batch, &contents)).enumerate() {
        let origin = origins.add(&item)?;
        let heading = Heading::decode(item.span).map_err(Error::database)?;
        let time = own_time(heading.time, heading.observed_time);
        // Without a time finer than seconds, the same line may well have been written twice, so every copy is kept.
        let is_timed_finely = [heading.time, heading.observed_time].iter().any(|time| time % NANOS_PER_SECOND != 0);
        let distinction = if is_timed_finely { twin.to_bytes() } else { now.wrapping_add(index as u64).to_le_bytes() };
        let severity = Severity::of(heading.severity_number, &heading.severity_text);
        rows.push(vec![
            nanos(time.unwrap_or(now)),
            bytes(hash(&[&contents[index], &distinction])),
            if item.trace_id == TraceId::NONE { bytes([]) } else { bytes(item.trace_id.to_bytes()) },
            origin.service_key.clone(),
            Cell::Int(severity.map_or(0, Severity::number).into()),
            Cell::Int(stored),
            bytes(origin.id),
            bytes(item.span),
        ]);
    }
    // Not by the whole key, so that records of one moment keep their order. PostgreSQL ends the rare deadlock of two
    // repeats in different orders with an error, which is retried.
    rows.sort_by_key(|row| row[0].int());
    let mut transactions = Vec::from_iter(slices(rows).into_iter().map(|rows| vec![insert(rows)]));
    if let Some(first) = transactions.first_mut() {
        first.insert(0, origins.into_insert(stored));
    }
    Ok(transactions)
}

fn slices(rows: Vec<Row>) -> Vec<Vec<Row>> {
    let mut slices: Vec<Vec<Row>> = Vec::new();
    let mut slice_bytes = 0;
    for row in rows {
        let row_bytes: usize = row.iter().map(|cell| cell.bytes().len()).sum();
        slice_bytes += row_bytes;
        match slices.last_mut() {
            Some(slice) if slice.len() < TRANSACTION_RECORDS && slice_bytes <= TRANSACTION_BYTES => slice.push(row),
            _ => {
                slices.push(vec![row]);
                slice_bytes = row_bytes;
            }
        }
    }
    slices
}

fn insert(rows: Vec<Row>) -> Insert {
    Insert {
        into: "spanferry_logs (moment, fingerprint, trace_id, service_key, severity, stored, origin, body)",
        on_conflict: "DO NOTHING",
        rows,
    }
}

pub fn decode(row: Row, origins: &mut OriginDecoder) -> Result<StoredLog, Error> {
    let [id, moment, body, origin, resource, scope] = columns(row)?;
    Ok(StoredLog {
        record: LogRecord::decode(body.bytes()).map_err(Error::database)?,
        origin: origins.decode(origin, &resource, &scope)?,
        bytes: body.bytes().into(),
        place: Cursor { key: moment.int(), row: id.int() },
    })
}
