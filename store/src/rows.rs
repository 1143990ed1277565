//! Spans as rows, and back.

use std::collections::BTreeMap;

use prost::Message;
use spanferry_schema::SpanBatch;

use crate::cells::{bytes, columns, hash, key, nanos};
use crate::database::{Cell, Insert, Row};
use crate::origin::{OriginDecoder, OriginKeys, Origins};
use crate::otlp::trace::v1::Span;
use crate::{Error, StoredSpan};

/// What [`decode`] expects, after which a `WHERE` clause may follow.
pub const SELECT_SPANS: &str = "SELECT s.id, s.start, s.duration, s.body, s.origin, o.resource, o.scope \
                                FROM spanferry_spans s CROSS JOIN spanferry_origins o WHERE o.id = s.origin";

/// The fields of a span that have columns. Decoding just these skips its attributes.
#[derive(Message)]
struct Heading {
    #[prost(bytes = "vec", tag = "2")]
    span_id: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    parent_id: Vec<u8>,
    #[prost(string, tag = "5")]
    name: String,
    #[prost(int32, tag = "6")]
    kind: i32,
    #[prost(fixed64, tag = "7")]
    start: u64,
    #[prost(fixed64, tag = "8")]
    end: u64,
}

fn id(bytes: &[u8]) -> Cell {
    Cell::Int(bytes.try_into().map_or(0, i64::from_be_bytes))
}

/// `now` is in seconds since 1970.
pub fn inserts(batch: &SpanBatch, now: i64) -> Result<Vec<Insert>, Error> {
    let mut origins = Origins::default();
    let mut operations = BTreeMap::new();
    let mut spans = Vec::new();
    for item in batch.parts() {
        let OriginKeys { id: origin, service_key, service } = origins.add(&item)?;
        let span = item.span;
        let heading = Heading::decode(span).map_err(Error::database)?;
        let (operation_key, kind) = (key(&[service, &heading.name]), Cell::Int(heading.kind.into()));
        operations.entry((operation_key.clone(), kind.clone())).or_insert_with(|| {
            vec![operation_key.clone(), kind, service_key.clone(), bytes(service), bytes(&heading.name), Cell::Int(now)]
        });
        spans.push(vec![
            bytes(item.trace_id.to_bytes()),
            id(&heading.span_id),
            bytes(hash(&[origin, span])),
            id(&heading.parent_id),
            service_key.clone(),
            operation_key,
            nanos(heading.start),
            nanos(heading.end.saturating_sub(heading.start)),
            Cell::Int(now),
            bytes(origin),
            bytes(span),
        ]);
    }
    spans.sort_unstable();
    Ok(vec![
        origins.into_insert(now),
        Insert {
            into: "spanferry_operations (operation_key, kind, service_key, service, name, last_stored)",
            on_conflict: "(operation_key, kind) DO UPDATE SET last_stored = excluded.last_stored \
                          WHERE spanferry_operations.last_stored < excluded.last_stored",
            rows: operations.into_values().collect(),
        },
        Insert {
            into: "spanferry_spans (trace_id, span_id, fingerprint, parent_id, service_key, operation_key, start, duration, stored, origin, body)",
            on_conflict: "DO NOTHING",
            rows: spans,
        },
    ])
}

pub fn decode(row: Row, origins: &mut OriginDecoder) -> Result<StoredSpan, Error> {
    let [id, start, duration, body, origin, resource, scope] = columns(row)?;
    Ok(StoredSpan {
        span: Span::decode(body.bytes()).map_err(Error::database)?,
        origin: origins.decode(origin, &resource, &scope)?,
        bytes: body.bytes().into(),
        row: id.int(),
        sort_keys: [start.int(), duration.int()],
    })
}
