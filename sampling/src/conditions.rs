//! The questions that a file's policies ask of each span, and the bit that holds each answer.

use std::collections::BTreeSet;

use crate::attributes::{Attributes, ValueTest};
use crate::bits::Bit;
use crate::error::Problem;

/// Something that one span, or its resource, may meet.
#[derive(Debug, Clone, PartialEq)]
pub enum Condition {
    Attribute {
        key: String,
        test: ValueTest,
    },
    /// Whether each code counts, in OTLP's order.
    Status([bool; 3]),
    TraceState(StateTest),
    SampledFlag,
}

#[derive(Debug, Clone, PartialEq)]
pub struct StateTest {
    pub key: String,
    pub values: BTreeSet<String>,
}

/// The conditions of a file, by the part of a span that they look at.
#[derive(Debug, Default)]
pub struct Conditions {
    pub attributes: Attributes,
    pub statuses: Vec<(Bit, [bool; 3])>,
    pub states: Vec<(Bit, StateTest)>,
    pub sampled_flag: Option<Bit>,
    known: Vec<(Bit, Condition)>,
    used_bits: usize,
}

impl Conditions {
    /// Equal conditions share a bit.
    pub fn add(&mut self, condition: Condition) -> Result<Bit, Problem> {
        if let Some((bit, _)) = self.known.iter().find(|(_, known)| *known == condition) {
            return Ok(*bit);
        }
        let bit = self.take_bit()?;
        self.known.push((bit, condition.clone()));
        match condition {
            Condition::Attribute { key, test } => self.attributes.add(key, bit, test),
            Condition::Status(codes) => self.statuses.push((bit, codes)),
            Condition::TraceState(test) => self.states.push((bit, test)),
            Condition::SampledFlag => self.sampled_flag = Some(bit),
        }
        Ok(bit)
    }

    pub fn take_bit(&mut self) -> Result<Bit, Problem> {
        let bit = Bit::new(self.used_bits).ok_or(Problem::TooManyConditions)?;
        self.used_bits += 1;
        Ok(bit)
    }
}
