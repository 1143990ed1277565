//! The protobuf that JSON is converted to, without the spans that hold an unusable value.

use crate::descriptor::{Message, RESOURCE_SPANS, SCOPE_SPANS, SPAN};
use crate::{Batch, DecodeError, Parsed, Refusal, layout, wire};

#[derive(Default)]
pub struct Output {
    pub bytes: Vec<u8>,
    /// Whether a value was kept in another type or left out.
    pub has_repaired_value: bool,
    pub refused: Option<Refusal>,
    /// How many spans `bytes` holds.
    spans: u64,
    /// What is wrong with the innermost span, scope or resource that is being written.
    fault: Option<String>,
}

/// Whether it is a span, or a scope or resource with its spans.
pub fn holds_spans(schema: &Message) -> bool {
    [&SPAN, &SCOPE_SPANS, &RESOURCE_SPANS].into_iter().any(|holder| std::ptr::eq(schema, holder))
}

impl Output {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Writes the message that `fill` writes the fields of.
    pub fn message<E>(
        &mut self,
        number: u32,
        schema: &Message,
        fill: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let start = self.bytes.len();
        if !holds_spans(schema) {
            fill(self)?;
            wire::insert_prefix(&mut self.bytes, start, number);
            return Ok(());
        }
        let spans_before = self.spans;
        let outer_fault = self.fault.take();
        fill(self)?;
        let is_span = std::ptr::eq(schema, &SPAN);
        self.spans += u64::from(is_span);
        let Some(fault) = std::mem::replace(&mut self.fault, outer_fault) else {
            wire::insert_prefix(&mut self.bytes, start, number);
            return Ok(());
        };
        for _ in spans_before..self.spans {
            Refusal::count(&mut self.refused, || match is_span {
                true => format!("{} is invalid: {fault}", layout::describe(&self.bytes[start..])),
                false => format!("a span has an invalid resource or scope: {fault}"),
            });
        }
        self.spans = spans_before;
        self.bytes.truncate(start);
        Ok(())
    }

    /// Refuses the span that is being written, or the spans of the scope or resource.
    pub fn refuse(&mut self, fault: impl FnOnce() -> String) {
        self.fault.get_or_insert_with(fault);
    }

    /// Validates what was written.
    pub fn parse(self) -> Result<Parsed, DecodeError> {
        let mut parsed = Batch::parse(self.bytes)?;
        parsed.refused = Refusal::join(self.refused, parsed.refused);
        parsed.repairs.values = self.has_repaired_value;
        Ok(parsed)
    }
}
