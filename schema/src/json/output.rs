//! The protobuf that JSON is converted to, without the items that hold an unusable value.

use crate::descriptor::Message;
use crate::descriptor::metrics::{DATA_FIELDS, METRIC, RETIRED_DATA_FIELD};
use crate::{Batch, DecodeError, Parsed, Refusal, Signal, layout, wire};

#[derive(Default)]
pub struct Output {
    pub signal: Signal,
    pub bytes: Vec<u8>,
    /// Whether a value was kept in another type or left out.
    pub has_repaired_value: bool,
    pub refused: Option<Refusal>,
    /// How many items `bytes` holds.
    items: u64,
    /// What is wrong with the innermost item, scope or resource that is being written.
    fault: Option<String>,
}

fn parents(signal: Signal) -> &'static str {
    if signal == Signal::Metrics { "resource, scope or metric" } else { "resource or scope" }
}

impl Output {
    pub fn new(signal: Signal, bytes: usize) -> Self {
        Self { signal, bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    /// Writes the message that `fill` writes the fields of.
    pub fn message<E>(
        &mut self,
        number: u32,
        schema: &Message,
        fill: impl FnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        let start = self.bytes.len();
        let signal = self.signal;
        if !signal.tables().holds_items(schema) {
            fill(self)?;
            wire::insert_prefix(&mut self.bytes, start, number);
            return Ok(());
        }
        let items_before = self.items;
        let outer_fault = self.fault.take();
        fill(self)?;
        let is_item = signal.tables().is_item(schema);
        self.items += u64::from(is_item);
        let Some(fault) = std::mem::replace(&mut self.fault, outer_fault) else {
            wire::insert_prefix(&mut self.bytes, start, number);
            return Ok(());
        };
        for _ in items_before..self.items {
            Refusal::count(&mut self.refused, || match is_item {
                true => format!("{} is invalid: {fault}", layout::describe(signal, &self.bytes[start..], &[])),
                false => format!("a {} has an invalid {}: {fault}", signal.item(), parents(signal)),
            });
        }
        self.items = items_before;
        self.bytes.truncate(start);
        Ok(())
    }

    /// Refuses the item that is being written, or the items of the scope or resource.
    pub fn refuse(&mut self, fault: impl FnOnce() -> String) {
        self.fault.get_or_insert_with(fault);
    }

    /// In a metric without data, which was written from `start` on, the key may hold points of an unknown kind. The
    /// metric gets a field of such a kind, so that validation refuses it as it would in protobuf.
    #[cold]
    pub fn note_unknown_key(&mut self, schema: &Message, start: usize) {
        let has_field = |&number: &u32| wire::find(&self.bytes[start..], number).is_some();
        if std::ptr::eq(schema, &METRIC) && !DATA_FIELDS.iter().any(has_field) {
            wire::put_delimited(&mut self.bytes, RETIRED_DATA_FIELD, &[]);
        }
    }

    /// Validates what was written.
    pub fn parse(self) -> Result<Parsed, DecodeError> {
        let mut parsed = Batch::parse_as(self.signal, self.bytes)?;
        parsed.refused = Refusal::join(self.refused, parsed.refused);
        parsed.repairs.values |= self.has_repaired_value;
        Ok(parsed)
    }
}
