//! Spans as rows, and back.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use prost::Message;
use spanferry_schema::{SpanBatch, SpanParts};

use crate::Error;
use crate::database::{Cell, Insert, Row};
use crate::otlp::trace::v1::Span;
use crate::span::{Origin, StoredSpan};

/// What [`Decoder::span`] expects, after which a `WHERE` clause may follow.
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

fn hash(parts: &[&[u8]]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    let mut hash = [0; 16];
    hasher.finalize_xof().fill(&mut hash);
    hash
}

/// Stands for a name in an index. Searches compare the name itself again.
pub fn key(names: &[&str]) -> Cell {
    Cell::Int(u128::from_le_bytes(hash(&names.iter().map(|name| name.as_bytes()).collect::<Vec<_>>())) as i64)
}

/// Times beyond the year 2262 sort as equal. The span itself keeps them.
pub fn nanos(value: u64) -> Cell {
    Cell::Int(value.try_into().unwrap_or(i64::MAX))
}

fn id(bytes: &[u8]) -> Cell {
    Cell::Int(bytes.try_into().map_or(0, i64::from_be_bytes))
}

fn bytes(value: impl AsRef<[u8]>) -> Cell {
    Cell::Bytes(value.as_ref().into())
}

/// `now` is in seconds since 1970.
pub fn inserts(batch: &SpanBatch, now: i64) -> Result<Vec<Insert>, Error> {
    let mut origins: HashMap<_, ([u8; 16], Cell, String)> = HashMap::new();
    let (mut operations, mut spans) = (BTreeMap::new(), Vec::new());
    for SpanParts { trace_id, resource, scope, span, .. } in batch.parts() {
        let (origin, service_key, service) = &*match origins.entry((resource, scope)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let service = Origin::decode(resource, scope)?.service().to_owned();
                new.insert((hash(&[resource, scope]), key(&[&service]), service))
            }
        };
        let heading = Heading::decode(span).map_err(Error::database)?;
        let (operation_key, kind) = (key(&[service, &heading.name]), Cell::Int(heading.kind.into()));
        operations.entry((operation_key.clone(), kind.clone())).or_insert_with(|| {
            vec![operation_key.clone(), kind, service_key.clone(), bytes(service), bytes(&heading.name), Cell::Int(now)]
        });
        spans.push(vec![
            bytes(trace_id.to_bytes()),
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
    let origin_row = |((resource, scope), (id, _, _))| vec![bytes(id), bytes(resource), bytes(scope), Cell::Int(now)];
    let mut origins: Vec<Row> = origins.into_iter().map(origin_row).collect();
    origins.sort_unstable();
    spans.sort_unstable();
    Ok(vec![
        Insert {
            into: "spanferry_origins (id, resource, scope, last_stored)",
            on_conflict: "(id) DO UPDATE SET last_stored = excluded.last_stored WHERE spanferry_origins.last_stored < excluded.last_stored",
            rows: origins,
        },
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

/// Decodes each origin once.
#[derive(Default)]
pub struct Decoder(HashMap<Cell, Arc<Origin>>);

impl Decoder {
    pub fn span(&mut self, row: Row) -> Result<StoredSpan, Error> {
        let unexpected = |_| Error::Database("a row has other columns than were asked for".into());
        let [id, start, duration, body, origin, resource, scope] = <[Cell; 7]>::try_from(row).map_err(unexpected)?;
        let origin = match self.0.get(&origin) {
            Some(known) => Arc::clone(known),
            None => {
                Arc::clone(self.0.entry(origin).or_insert(Arc::new(Origin::decode(resource.bytes(), scope.bytes())?)))
            }
        };
        let span = Span::decode(body.bytes()).map_err(Error::database)?;
        Ok(StoredSpan {
            span,
            origin,
            bytes: body.bytes().into(),
            row: id.int(),
            sort_keys: [start.int(), duration.int()],
        })
    }
}
