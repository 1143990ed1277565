//! Reads each span's bytes once, for what the policies ask about.

use std::sync::Arc;

use spanferry_schema::edit::{Field, RESOURCE_FIELD, fields};
use spanferry_schema::{DecodeError, TraceId, TraceReader};

use crate::attributes::{Attributes, Owner};
use crate::bits::Bits;
use crate::trace_state::{self, OtelEntry};
use crate::{Policies, Summary};

const RESOURCE_ATTRIBUTES_FIELD: u32 = 1;
const TRACE_STATE_FIELD: u32 = 3;
const PARENT_FIELD: u32 = 4;
const START_FIELD: u32 = 7;
const END_FIELD: u32 = 8;
const ATTRIBUTES_FIELD: u32 = 9;
const STATUS_FIELD: u32 = 15;
const FLAGS_FIELD: u32 = 16;
const STATUS_CODE_FIELD: u32 = 3;

/// Makes the summaries of requests. It remembers their resources, so keep one for many requests.
#[derive(Debug)]
pub struct Summarizer {
    policies: Arc<Policies>,
    reader: TraceReader,
    /// The conditions that each resource meets, by the reader's number for it in this `generation`.
    resources: Vec<Option<Bits>>,
    generation: u64,
}

impl Summarizer {
    /// Its summaries are for these policies only.
    pub fn new(policies: Arc<Policies>) -> Self {
        Self { policies, reader: TraceReader::default(), resources: Vec::new(), generation: 0 }
    }

    /// Clears `traces`, and gives it one entry for each trace in an OTLP protobuf request, sorted by trace ID. Only the
    /// spans that `Batch::parse` keeps count. Returns whether there were others.
    pub fn summarize(&mut self, request: &[u8], traces: &mut Vec<(TraceId, Summary)>) -> Result<bool, DecodeError> {
        traces.clear();
        let read = self.reader.read(request)?;
        if read.generation != self.generation {
            self.generation = read.generation;
            self.resources.clear();
        }
        let attributes = &self.policies.conditions.attributes;
        for trace in read.traces() {
            let mut summary = Summary { bytes: trace.bytes() as u64, ..Summary::default() };
            for (resource, parts) in trace.spans() {
                if resource >= self.resources.len() {
                    self.resources.resize(resource + 1, None);
                }
                let met = self.resources[resource].get_or_insert_with(|| test_resource(attributes, parts.resource));
                summary.bits |= *met;
                add_span(&self.policies, parts.span, &mut summary);
            }
            traces.push((trace.id, summary));
        }
        Ok(read.has_invalid)
    }
}

fn test_resource(attributes: &Attributes, resource_spans: &[u8]) -> Bits {
    let mut seen = Bits::default();
    let mut met = Bits::default();
    for resource in fields(resource_spans).filter(|field| field.number == RESOURCE_FIELD) {
        for attribute in fields(resource.value).filter(|field| field.number == RESOURCE_ATTRIBUTES_FIELD) {
            attributes.test(attribute.value, Owner::Resource, &mut seen, &mut met);
        }
    }
    met
}

/// As in any protobuf reader, the last value of a field counts, and the parts of a repeated message are merged.
fn add_span(policies: &Policies, span: &[u8], summary: &mut Summary) {
    let conditions = &policies.conditions;
    let mut seen = Bits::default();
    let mut state: &[u8] = &[];
    let mut parent: &[u8] = &[];
    let mut start = 0;
    let mut end = 0;
    let mut status = 0;
    let mut is_sampled = false;
    for Field { number, value, .. } in fields(span) {
        match number {
            ATTRIBUTES_FIELD if !conditions.attributes.is_empty() => {
                conditions.attributes.test(value, Owner::Span, &mut seen, &mut summary.bits);
            }
            TRACE_STATE_FIELD => state = value,
            PARENT_FIELD => parent = value,
            START_FIELD => start = value.try_into().map_or(0, u64::from_le_bytes),
            END_FIELD => end = value.try_into().map_or(0, u64::from_le_bytes),
            STATUS_FIELD if !conditions.statuses.is_empty() => status = status_code(value).unwrap_or(status),
            FLAGS_FIELD => is_sampled = value.first().is_some_and(|low_byte| low_byte & 1 == 1),
            _ => {}
        }
    }
    summary.spans = summary.spans.saturating_add(1);
    summary.has_root |= parent.iter().all(|byte| *byte == 0);
    summary.inverted_start = summary.inverted_start.max(!start);
    summary.end = summary.end.max(end);
    for (bit, codes) in &conditions.statuses {
        if codes.get(status as usize) == Some(&true) {
            summary.bits.set(*bit);
        }
    }
    if is_sampled && let Some(bit) = conditions.sampled_flag {
        summary.bits.set(bit);
    }
    if !state.is_empty() && (policies.has_thresholds || !conditions.states.is_empty()) {
        add_trace_state(policies, str::from_utf8(state).unwrap_or_default(), summary);
    }
}

fn status_code(status: &[u8]) -> Option<u32> {
    let code = fields(status).filter(|field| field.number == STATUS_CODE_FIELD).last()?;
    code.varint().map(|code| code as u32)
}

fn add_trace_state(policies: &Policies, state: &str, summary: &mut Summary) {
    for (bit, test) in &policies.conditions.states {
        if trace_state::get(state, &test.key).is_some_and(|value| test.values.contains(value)) {
            summary.bits.set(*bit);
        }
    }
    if policies.has_thresholds
        && let Some(randomness) = OtelEntry::of(state).and_then(|entry| entry.randomness)
    {
        summary.randomness = summary.randomness.max(randomness + 1);
    }
}
