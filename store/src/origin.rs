//! The resource and the scope of a span or a log record, which are stored once for all that have them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use prost::Message;
use spanferry_schema::{SpanParts, tags};

use crate::Error;
use crate::cells::{bytes, hash, key};
use crate::database::{Cell, Insert, Row};
use crate::otlp::common::v1::InstrumentationScope;
use crate::otlp::resource::v1::Resource;
use crate::otlp::trace::v1::{ResourceSpans, ScopeSpans};

#[derive(Debug)]
pub(crate) struct Origin {
    pub resource: Resource,
    pub scope: InstrumentationScope,
    pub bytes: [Vec<u8>; 2],
}

impl Origin {
    /// Those of logs have the same fields as those of spans.
    fn decode(resource: &[u8], scope: &[u8]) -> Result<Self, Error> {
        Ok(Self {
            resource: ResourceSpans::decode(resource).map_err(Error::database)?.resource.unwrap_or_default(),
            scope: ScopeSpans::decode(scope).map_err(Error::database)?.scope.unwrap_or_default(),
            bytes: [resource.into(), scope.into()],
        })
    }

    /// In bytes, as it is stored.
    pub fn size(&self) -> usize {
        self.bytes.iter().map(Vec::len).sum()
    }

    pub fn service(&self) -> &str {
        tags::service(&self.resource.attributes)
    }

    /// An OTLP protobuf request with this one item.
    pub fn request(&self, item: &[u8]) -> Vec<u8> {
        SpanParts::request(&self.bytes[0], &self.bytes[1], item)
    }
}

/// What the row of an item has of its origin.
pub struct OriginKeys {
    pub id: [u8; 16],
    pub service_key: Cell,
    pub service: String,
}

/// The origins of a batch, by their resource and scope.
#[derive(Default)]
pub struct Origins<'a>(HashMap<(&'a [u8], &'a [u8]), OriginKeys>);

impl<'a> Origins<'a> {
    pub fn add(&mut self, item: &SpanParts<'a>) -> Result<&OriginKeys, Error> {
        Ok(match self.0.entry((item.resource, item.scope)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => {
                let service = Origin::decode(item.resource, item.scope)?.service().to_owned();
                new.insert(OriginKeys {
                    id: hash(&[item.resource, item.scope]),
                    service_key: key(&[&service]),
                    service,
                })
            }
        })
    }

    /// `now` is in seconds since 1970.
    pub fn into_insert(self, now: i64) -> Insert {
        let mut rows: Vec<Row> = Vec::new();
        for ((resource, scope), keys) in self.0 {
            rows.push(vec![bytes(keys.id), bytes(resource), bytes(scope), Cell::Int(now)]);
        }
        rows.sort_unstable();
        Insert {
            into: "spanferry_origins (id, resource, scope, last_stored)",
            on_conflict: "(id) DO UPDATE SET last_stored = excluded.last_stored \
                          WHERE spanferry_origins.last_stored < excluded.last_stored",
            rows,
        }
    }
}

/// Decodes each origin once.
#[derive(Default)]
pub struct OriginDecoder(HashMap<Cell, Arc<Origin>>);

impl OriginDecoder {
    pub fn decode(&mut self, id: Cell, resource: &Cell, scope: &Cell) -> Result<Arc<Origin>, Error> {
        let origin = match self.0.entry(id) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(Arc::new(Origin::decode(resource.bytes(), scope.bytes())?)),
        };
        Ok(Arc::clone(origin))
    }
}
