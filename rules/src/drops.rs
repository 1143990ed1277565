//! Which items are dropped, and by which rule.

use std::sync::Arc;

use spanferry_schema::edit::{Part, RESOURCE_FIELD, fields};
use spanferry_schema::{Batch, Signal};

use crate::glob::Globs;
use crate::limits::RuleBits;
use crate::values::{self, ENTRIES};

/// The signals whose items can be dropped.
pub const SIGNALS: [Signal; 2] = [Signal::Traces, Signal::Logs];

#[derive(Default)]
pub struct Drops {
    pub rules: Vec<DropRule>,
    pub names: Vec<Condition>,
    pub attributes: Vec<Condition>,
    pub resource_attributes: Vec<Condition>,
}

pub struct DropRule {
    pub id: Arc<str>,
    pub signals: Vec<Signal>,
    /// All of these must be met.
    pub conditions: RuleBits,
}

pub struct Condition {
    pub bit: RuleBits,
    /// Empty in a condition on the name.
    pub key: String,
    pub values: Globs,
}

impl Drops {
    pub fn count_conditions(&self) -> usize {
        self.names.len() + self.attributes.len() + self.resource_attributes.len()
    }

    /// The index of each item that is dropped, in order, with that of the first rule that drops it.
    pub fn find(&self, batch: &Batch) -> Vec<(usize, usize)> {
        let signal = batch.signal();
        let of_items = self.names.iter().chain(&self.attributes).fold(0, |bits, condition| bits | condition.bit);
        let first_met = |met: RuleBits| self.first_met(signal, met);
        let mut dropped = Vec::new();
        if first_met(RuleBits::MAX).is_none() {
            return dropped;
        }
        let mut resource = None;
        let mut by_resource = 0;
        let mut may_drop = false;
        for (index, parts) in batch.parts().enumerate() {
            if !resource.replace(parts.resource).is_some_and(|last| std::ptr::eq(last, parts.resource)) {
                by_resource = self.met_by_resource(parts.resource);
                may_drop = first_met(by_resource | of_items).is_some();
            }
            if may_drop && let Some(rule) = first_met(by_resource | self.met_by_item(signal, parts.span)) {
                dropped.push((index, rule));
            }
        }
        dropped
    }

    /// The index of the first rule that needs no more than these conditions.
    fn first_met(&self, signal: Signal, met: RuleBits) -> Option<usize> {
        self.rules.iter().position(|rule| rule.conditions & !met == 0 && rule.signals.contains(&signal))
    }

    fn met_by_name(&self, name: &[u8]) -> RuleBits {
        let by_name = self.names.iter().filter(|condition| condition.values.matches(name));
        by_name.fold(0, |met, condition| met | condition.bit)
    }

    fn met_by_resource(&self, holder: &[u8]) -> RuleBits {
        if self.resource_attributes.is_empty() {
            return 0;
        }
        let attributes = values::all(holder, RESOURCE_FIELD).flat_map(|resource| values::all(resource, ENTRIES));
        attributes.fold(0, |met, attribute| met | met_by_attribute(&self.resource_attributes, attribute))
    }

    fn met_by_item(&self, signal: Signal, item: &[u8]) -> RuleBits {
        // Those of `Span` and of `LogRecord`.
        let (name_field, attributes_field) = if signal == Signal::Traces { (5, 9) } else { (12, 6) };
        let mut name: &[u8] = &[];
        let mut met = 0;
        for field in fields(item) {
            if field.number == name_field {
                name = field.value;
            } else if field.number == attributes_field && !self.attributes.is_empty() {
                met |= met_by_attribute(&self.attributes, field.value);
            }
        }
        met | self.met_by_name(name)
    }
}

/// Collects the conditions that anything in a batch meets, whichever item it belongs to. While those complete no rule,
/// no item is dropped, and the batch needs no walk of its own to find that out.
pub struct DropCheck<'a> {
    drops: &'a Drops,
    signal: Signal,
    met: RuleBits,
    may_drop: bool,
}

impl<'a> DropCheck<'a> {
    /// `None` if no rule drops items of this signal.
    pub fn new(drops: &'a Drops, signal: Signal) -> Option<Self> {
        drops.first_met(signal, RuleBits::MAX)?;
        let mut check = Self { drops, signal, met: 0, may_drop: false };
        // An empty name is not in the batch's bytes.
        check.see(Part::Name, b"");
        Some(check)
    }

    pub fn may_drop(&self) -> bool {
        self.may_drop
    }

    #[inline]
    pub fn see(&mut self, part: Part, bytes: &[u8]) {
        let met = match part {
            Part::Attribute => {
                let conditions = self.drops.attributes.iter().chain(&self.drops.resource_attributes);
                met_by_attribute(conditions, bytes)
            }
            Part::Name => self.drops.met_by_name(bytes),
            Part::Body | Part::StatusMessage => 0,
        };
        if met & !self.met != 0 {
            self.met |= met;
            self.may_drop = self.drops.first_met(self.signal, self.met).is_some();
        }
    }
}

#[inline]
fn met_by_attribute<'a>(conditions: impl IntoIterator<Item = &'a Condition>, attribute: &[u8]) -> RuleBits {
    let key = values::key_of(attribute);
    let mut met = 0;
    for condition in conditions {
        if key.eq_ignore_ascii_case(condition.key.as_bytes())
            && values::has_text(attribute, |text| condition.values.matches(text))
        {
            met |= condition.bit;
        }
    }
    met
}
