//! Finds the items of a request, and validates them.

use std::hash::BuildHasher;

use foldhash::HashMap;

use super::{CHILD_FIELD, Envelopes, Item, RESOURCE_SPANS_FIELD, describe};
use crate::descriptor::{LEGACY_SCOPE_FIELD, Message, REQUEST, RESOURCE_SPANS, SCOPE_SPANS};
use crate::limits::MAX_ENVELOPES;
use crate::wire::{DELIMITED, Reader};
use crate::{DecodeError, Refusal, repair, validate};

/// Keeps every position within 32 bits.
const MAX_REQUEST_BYTES: usize = 1 << 30;

/// Walks requests, validating each span and each distinct envelope once.
#[derive(Debug, Default)]
pub struct Scanner {
    pub envelopes: Envelopes,
    pub items: Vec<Item>,
    /// Valid envelopes by depth and hash.
    known: HashMap<(u32, u64), u32>,
    envelope_limit: usize,
    /// Whether the last request had an invalid resource or scope, be it one without spans.
    pub saw_bad_envelope: bool,
}

/// An envelope's index, or why the spans in it are invalid.
type Envelope = Result<u32, DecodeError>;

/// What was wrong with a request.
#[derive(Default)]
struct Findings {
    refusal: Option<Refusal>,
    bad_envelope: Option<DecodeError>,
    /// Whether a span was refused for a string that is not UTF-8.
    has_bad_text: bool,
}

/// What a scan has to tell, besides the spans that it appended.
pub struct Scanned {
    pub refused: Option<Refusal>,
    /// If the request had strings that are not UTF-8, the repaired copy. The spans lie in that.
    pub repaired: Option<Vec<u8>>,
}

impl Findings {
    fn note(&mut self, envelope: &Envelope) {
        if let Err(error) = envelope {
            self.bad_envelope.get_or_insert_with(|| error.clone());
        }
    }

    #[cold]
    fn refuse(&mut self, span: &[u8], verdict: &str, error: &DecodeError) {
        self.has_bad_text |= matches!(error, DecodeError::NotUtf8(_));
        Refusal::count(&mut self.refusal, || format!("{} {verdict}: {error}", describe(span)));
    }
}

impl Scanner {
    /// Appends the request's valid spans and reports the others. After an error, nothing was appended.
    pub fn scan(&mut self, request: &[u8]) -> Result<Scanned, DecodeError> {
        let before = self.items.len();
        self.scan_and_repair(request).inspect_err(|_| self.items.truncate(before))
    }

    /// Only a request that needs a repair pays for one.
    fn scan_and_repair(&mut self, request: &[u8]) -> Result<Scanned, DecodeError> {
        let before = self.items.len();
        let findings = self.scan_request(request)?;
        if !findings.has_bad_text {
            return Ok(Scanned { refused: findings.refusal, repaired: None });
        }
        self.items.truncate(before);
        let repaired = repair::text(request);
        let findings = self.scan_request(&repaired)?;
        Ok(Scanned { refused: findings.refusal, repaired: Some(repaired) })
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
        let (mut findings, spans_before) = (Findings::default(), self.items.len());
        self.envelope_limit = self.envelopes.ranges.len() + MAX_ENVELOPES;
        let (own, has_resources) = self.envelope(&REQUEST, request, 0, &[RESOURCE_SPANS_FIELD])?;
        let own = own?;
        if !has_resources && !request.is_empty() {
            return Err(DecodeError::NotTraces);
        }
        self.envelopes.has_request_fields |= !self.envelopes.get(own).is_empty();
        for_each_child(request, 0, RESOURCE_SPANS_FIELD, "resourceSpans", |resource_spans| {
            let (resource, has_scopes) =
                self.envelope(&RESOURCE_SPANS, resource_spans, 1, &[CHILD_FIELD, LEGACY_SCOPE_FIELD])?;
            findings.note(&resource);
            let scope_field = if has_scopes { CHILD_FIELD } else { LEGACY_SCOPE_FIELD };
            for_each_child(resource_spans, 1, scope_field, "scopeSpans", |scope_spans| {
                self.scan_scope(request, scope_spans, own, &resource, &mut findings)
            })
        })?;
        self.saw_bad_envelope = findings.bad_envelope.is_some();
        match findings {
            // Protobuf of another kind can look like invalid resources without spans. Success would hide its loss.
            Findings { refusal: None, bad_envelope: Some(error), .. } if self.items.len() == spans_before => Err(error),
            findings => Ok(findings),
        }
    }

    fn scan_scope(
        &mut self,
        request: &[u8],
        scope_spans: &[u8],
        own: u32,
        resource: &Envelope,
        findings: &mut Findings,
    ) -> Result<(), DecodeError> {
        let (scope, _) = self.envelope(&SCOPE_SPANS, scope_spans, 2, &[CHILD_FIELD])?;
        findings.note(&scope);
        let group = resource.clone().and_then(|resource| Ok((resource, scope?)));
        for_each_child(scope_spans, 2, CHILD_FIELD, "spans", |span| {
            match (&group, validate::span(span)) {
                (&Ok((resource, scope)), Ok((trace_id, span_id))) => {
                    let start = (span.as_ptr().addr() - request.as_ptr().addr()) as u32;
                    let length = span.len() as u32;
                    self.items.push(Item {
                        trace_id,
                        span_id,
                        request: own,
                        resource,
                        scope,
                        input: 0,
                        position: 0,
                        start,
                        length,
                    });
                }
                (Err(error), _) => findings.refuse(span, "has an invalid resource or scope", error),
                (_, Err(error)) => findings.refuse(span, "is invalid", &error),
            }
            Ok(())
        })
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
        let key = (depth, self.known.hasher().hash_one(candidate));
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

fn for_each_child<'a>(
    message: &'a [u8],
    depth: u32,
    number: u32,
    name: &'static str,
    mut visit: impl FnMut(&'a [u8]) -> Result<(), DecodeError>,
) -> Result<(), DecodeError> {
    let mut reader = Reader::new(message, depth);
    while let Some(field) = reader.field()? {
        match field.wire_type {
            _ if field.number != number => {}
            DELIMITED => visit(field.value)?,
            _ => return Err(DecodeError::WrongType(name)),
        }
    }
    Ok(())
}
