//! Finds the items of a request, and validates them.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::{CHILD_FIELD, Envelopes, Item, Parents, RESOURCES_FIELD, describe};
use crate::descriptor::metrics::{DATA_FIELDS, METRIC, POINTS_FIELD};
use crate::descriptor::{LEGACY_SCOPE_FIELD, Message};
use crate::limits::MAX_ENVELOPES;
use crate::validate::ITEM_DEPTH;
use crate::wire::{DELIMITED, Field, Reader};
use crate::{DecodeError, Refusal, Repairs, Signal, SpanId, TraceId, repair, validate};

/// Keeps every position within 32 bits.
const MAX_REQUEST_BYTES: usize = 1 << 30;

/// Walks requests, validating each item and each distinct envelope once.
#[derive(Debug, Default)]
pub struct Scanner {
    pub signal: Signal,
    pub envelopes: Envelopes,
    pub items: Vec<Item>,
    /// Valid envelopes by the address of their schema, and their hash.
    known: HashMap<(usize, u64), u32>,
    envelope_limit: usize,
    /// Whether the last request had an invalid resource or scope, be it one without items.
    pub saw_bad_envelope: bool,
}

/// An envelope's index, or why the items in it are invalid.
type Envelope = Result<u32, DecodeError>;

/// The parents so far, or why the items in them are invalid.
type Enclosing = Result<Parents, DecodeError>;

/// What was wrong with a request.
#[derive(Default)]
struct Findings {
    refusal: Option<Refusal>,
    bad_envelope: Option<DecodeError>,
    /// What items were refused for that a repair may cure.
    repairs: Repairs,
}

/// What a scan has to tell, besides the items that it appended.
pub struct Scanned {
    pub refused: Option<Refusal>,
    /// If the request needed repairs, the repaired copy. The items lie in that.
    pub repaired: Option<Vec<u8>>,
    pub repairs: Repairs,
}

impl Findings {
    fn note(&mut self, envelope: &Envelope) {
        if let Err(error) = envelope {
            self.bad_envelope.get_or_insert_with(|| error.clone());
        }
    }

    #[cold]
    fn refuse(&mut self, describe: impl FnOnce() -> String, verdict: &str, error: &DecodeError) {
        self.repairs.text |= matches!(error, DecodeError::NotUtf8(_));
        self.repairs.values |= matches!(error, DecodeError::IdLength { .. });
        Refusal::count(&mut self.refusal, || format!("{} {verdict}: {error}", describe()));
    }
}

impl Scanner {
    pub fn new(signal: Signal) -> Self {
        Self { signal, ..Self::default() }
    }

    /// Appends the request's valid items and reports the others. After an error, nothing was appended.
    pub fn scan(&mut self, request: &[u8]) -> Result<Scanned, DecodeError> {
        let before = self.items.len();
        self.scan_and_repair(request).inspect_err(|_| self.items.truncate(before))
    }

    /// Only a request that needs a repair pays for one.
    fn scan_and_repair(&mut self, request: &[u8]) -> Result<Scanned, DecodeError> {
        let before = self.items.len();
        let findings = self.scan_request(request)?;
        let repairs =
            Repairs { values: findings.repairs.values && repair::drops_bad_ids(self.signal), ..findings.repairs };
        if !repairs.any() {
            return Ok(Scanned { refused: findings.refusal, repaired: None, repairs });
        }
        self.items.truncate(before);
        let repaired = repair::copy(self.signal, request);
        let findings = self.scan_request(&repaired)?;
        Ok(Scanned { refused: findings.refusal, repaired: Some(repaired), repairs })
    }

    /// Forgets everything that was scanned.
    pub fn reset(&mut self) {
        self.items.clear();
        self.known.clear();
        self.envelopes = Envelopes::default();
    }

    fn scan_request(&mut self, request: &[u8]) -> Result<Findings, DecodeError> {
        if request.len() > MAX_REQUEST_BYTES {
            return Err(DecodeError::TooLarge);
        }
        let tables = self.signal.tables();
        let mut findings = Findings::default();
        let items_before = self.items.len();
        self.envelope_limit = self.envelopes.ranges.len() + MAX_ENVELOPES;
        let (own, has_resources) = self.envelope(tables.request, request, 0, &[RESOURCES_FIELD])?;
        let own = own?;
        if !has_resources && !request.is_empty() {
            return Err(DecodeError::not_of(self.signal));
        }
        self.envelopes.has_request_fields |= !self.envelopes.get(own).is_empty();
        for_each_child(tables.request, request, 0, RESOURCES_FIELD, |resource_bytes| {
            let (resource, has_scopes) =
                self.envelope(tables.resource, resource_bytes, 1, &[CHILD_FIELD, LEGACY_SCOPE_FIELD])?;
            findings.note(&resource);
            let parents = resource.map(|resource| Parents { request: own, resource, ..Parents::default() });
            let scope_field = if has_scopes { CHILD_FIELD } else { LEGACY_SCOPE_FIELD };
            for_each_child(tables.resource, resource_bytes, 1, scope_field, |scope_bytes| {
                self.scan_scope(request, scope_bytes, &parents, &mut findings)
            })
        })?;
        self.saw_bad_envelope = findings.bad_envelope.is_some();
        match findings {
            // Protobuf of another kind can look like invalid resources without items. Success would hide its loss.
            Findings { refusal: None, bad_envelope: Some(error), .. } if self.items.len() == items_before => Err(error),
            findings => Ok(findings),
        }
    }

    fn scan_scope(
        &mut self,
        request: &[u8],
        bytes: &[u8],
        parents: &Enclosing,
        findings: &mut Findings,
    ) -> Result<(), DecodeError> {
        let signal = self.signal;
        let schema = signal.tables().scope;
        let (scope, _) = self.envelope(schema, bytes, 2, &[CHILD_FIELD])?;
        findings.note(&scope);
        let parents = parents.clone().and_then(|parents| Ok(Parents { scope: scope?, ..parents }));
        for_each_child(schema, bytes, 2, CHILD_FIELD, |child| {
            let ids = match signal {
                Signal::Traces => validate::span(child),
                Signal::Logs => validate::log_record(child),
                Signal::Metrics => return self.scan_metric(request, child, &parents, findings),
            };
            self.add(request, child, &parents, ids, &[], findings);
            Ok(())
        })
    }

    /// A metric that cannot be taken apart counts as one invalid item, and costs no other.
    fn scan_metric(
        &mut self,
        request: &[u8],
        metric: &[u8],
        parents: &Enclosing,
        findings: &mut Findings,
    ) -> Result<(), DecodeError> {
        let before = self.items.len();
        match self.scan_points(request, metric, parents, findings) {
            Err(DecodeError::TooManyResources) => return Err(DecodeError::TooManyResources),
            Err(error) => {
                self.items.truncate(before);
                findings.refuse(|| describe::metric(metric), "is invalid", &error);
            }
            Ok(()) => {}
        }
        Ok(())
    }

    fn scan_points(
        &mut self,
        request: &[u8],
        metric: &[u8],
        parents: &Enclosing,
        findings: &mut Findings,
    ) -> Result<(), DecodeError> {
        let Some((data, schema, point_schema)) = find_data(metric)? else {
            // It has no item to refuse, but a backend would refuse a batch that still held it.
            if let Err(error) = validate::message(&METRIC, metric, ITEM_DEPTH) {
                findings.bad_envelope.get_or_insert(error);
            }
            return Ok(());
        };
        let (of_metric, _) = self.envelope(&METRIC, metric, ITEM_DEPTH, DATA_FIELDS)?;
        let (of_data, _) = self.envelope(schema, data.value, ITEM_DEPTH + 1, &[POINTS_FIELD])?;
        findings.note(&of_metric);
        findings.note(&of_data);
        let data_field = data.number as u8;
        let parents = parents
            .clone()
            .and_then(|parents| Ok(Parents { metric: of_metric?, data: of_data?, data_field, ..parents }));
        for_each_child(schema, data.value, ITEM_DEPTH + 1, POINTS_FIELD, |point| {
            let ids = validate::message(point_schema, point, ITEM_DEPTH + 2).map(|()| (TraceId::NONE, SpanId::NONE));
            self.add(request, point, &parents, ids, metric, findings);
            Ok(())
        })
    }

    /// Appends an item, or reports it if it or one of its parents is invalid.
    #[inline(always)]
    fn add(
        &mut self,
        request: &[u8],
        item: &[u8],
        parents: &Enclosing,
        ids: Result<(TraceId, SpanId), DecodeError>,
        metric: &[u8],
        findings: &mut Findings,
    ) {
        let signal = self.signal;
        let describe = || describe(signal, item, metric);
        match (parents, ids) {
            (&Ok(parents), Ok((trace_id, span_id))) => {
                let start = (item.as_ptr().addr() - request.as_ptr().addr()) as u32;
                let length = item.len() as u32;
                let position = self.items.len() as u32;
                self.items.push(Item { trace_id, span_id, parents, input: 0, position, start, length });
            }
            (Err(error), _) if metric.is_empty() => {
                findings.refuse(describe, "has an invalid resource or scope", error)
            }
            (Err(error), _) => findings.refuse(describe, "has an invalid resource, scope or metric", error),
            (_, Err(error)) => findings.refuse(describe, "is invalid", &error),
        }
    }

    /// Finds or adds the envelope of `message`, and says whether the first of `children` occurs in it.
    fn envelope(
        &mut self,
        schema: &Message,
        message: &[u8],
        depth: u32,
        children: &[u32],
    ) -> Result<(Envelope, bool), DecodeError> {
        let start = self.envelopes.bytes.len();
        let has_children = copy_other_fields(message, depth, children, &mut self.envelopes.bytes)
            .inspect_err(|_| self.envelopes.bytes.truncate(start))?;
        let candidate = &self.envelopes.bytes[start..];
        let key = (std::ptr::from_ref(schema).addr(), self.known.hasher().hash_one(candidate));
        let existing = match self.known.get(&key) {
            Some(&index) if self.envelopes.get(index) == candidate => Some(Ok(index)),
            _ => validate::message(schema, candidate, depth).err().map(Err),
        };
        if let Some(outcome) = existing {
            self.envelopes.bytes.truncate(start);
            return Ok((outcome, has_children));
        }
        if self.envelopes.ranges.len() >= self.envelope_limit {
            return Err(DecodeError::TooManyResources);
        }
        let index = self.envelopes.ranges.len() as u32;
        self.envelopes.ranges.push(start..self.envelopes.bytes.len());
        self.known.insert(key, index);
        Ok((Ok(index), has_children))
    }
}

fn copy_other_fields(message: &[u8], depth: u32, children: &[u32], out: &mut Vec<u8>) -> Result<bool, DecodeError> {
    let mut reader = Reader::new(message, depth);
    let mut has_first_child = false;
    let mut rest = message;
    while let Some(field) = reader.field()? {
        has_first_child |= field.number == children[0];
        if !children.contains(&field.number) {
            out.extend_from_slice(&rest[..rest.len() - reader.rest().len()]);
        }
        rest = reader.rest();
    }
    Ok(has_first_child)
}

/// A metric's data with its schema and that of its points, if it has any.
fn find_data(metric: &[u8]) -> Result<Option<(Field<'_>, &'static Message, &'static Message)>, DecodeError> {
    let mut reader = Reader::new(metric, ITEM_DEPTH);
    let mut data = None;
    let mut has_unknown = false;
    while let Some(field) = reader.field()? {
        has_unknown |= METRIC.field(field.number).is_none();
        if DATA_FIELDS.contains(&field.number) && data.replace(field).is_some() {
            return Err(DecodeError::UnknownMetricData);
        }
    }
    let child = |schema: &Message, number| schema.field(number)?.kind.message();
    let with_schemas = |data: Field<'_>| {
        let schema = child(&METRIC, data.number)?;
        Some((schema, child(schema, POINTS_FIELD)?))
    };
    match data {
        // It may hold points of a later or a very early version of OTLP, which must not be dropped in silence.
        None if has_unknown => Err(DecodeError::UnknownMetricData),
        None => Ok(None),
        Some(data) if data.wire_type != DELIMITED => Err(DecodeError::WrongType(METRIC.name_of(data.number))),
        Some(data) => Ok(with_schemas(data).map(|(schema, point)| (data, schema, point))),
    }
}

fn for_each_child<'a>(
    schema: &Message,
    message: &'a [u8],
    depth: u32,
    number: u32,
    mut visit: impl FnMut(&'a [u8]) -> Result<(), DecodeError>,
) -> Result<(), DecodeError> {
    let mut reader = Reader::new(message, depth);
    while let Some(field) = reader.field()? {
        match field.wire_type {
            _ if field.number != number => {}
            DELIMITED => visit(field.value)?,
            _ => return Err(DecodeError::WrongType(schema.name_of(number.min(CHILD_FIELD)))),
        }
    }
    Ok(())
}
