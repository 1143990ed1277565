//! The policies that hold no others.

use std::collections::BTreeSet;

use super::pattern;
use super::policy::Builder;
use super::table::Table;
use crate::attributes::ValueTest;
use crate::conditions::{Condition, StateTest};
use crate::limits::Rate;
use crate::probability::Probability;
use crate::rule::{Rule, Unit};
use crate::{FileError, Problem};

/// In the order of their numbers in OTLP.
const STATUS_CODES: [&str; 3] = ["UNSET", "OK", "ERROR"];
/// The Collector passes over a value that is longer than this together with its key.
const MAX_STATE_ENTRY_BYTES: usize = 255;

impl Builder<'_> {
    pub fn leaf(&mut self, kind: &str, block: &Table) -> Result<Rule, FileError> {
        match kind {
            "latency" => self.latency(block),
            "span_count" => self.span_count(block),
            "status_code" => self.status_code(block),
            "string_attribute" => self.string_attribute(block),
            "numeric_attribute" => self.numeric_attribute(block),
            "boolean_attribute" => self.attribute(block, ValueTest::Is(block.boolean("value")?)),
            "probabilistic" => self.probabilistic(block),
            "rate_limiting" => self.limiting(block, "spans_per_second", Unit::Spans),
            "bytes_limiting" => self.limiting(block, "bytes_per_second", Unit::Bytes),
            "trace_state" => self.trace_state(block),
            "trace_flags" => self.condition(block, Condition::SampledFlag),
            _ => Ok(Rule::Always),
        }
    }

    fn latency(&mut self, block: &Table) -> Result<Rule, FileError> {
        let range =
            block.integer("threshold_ms")?.saturating_add(1)..=or_unbounded(block.integer("upper_threshold_ms")?);
        self.note_if_never(range.is_empty(), "upper_threshold_ms is not above threshold_ms");
        Ok(Rule::Millis(range))
    }

    fn span_count(&mut self, block: &Table) -> Result<Rule, FileError> {
        let range = block.integer("min_spans")?..=or_unbounded(block.integer("max_spans")?);
        self.note_if_never(range.is_empty(), "max_spans is below min_spans");
        Ok(Rule::Spans(range))
    }

    fn status_code(&mut self, block: &Table) -> Result<Rule, FileError> {
        let names = block.texts("status_codes")?;
        if names.is_empty() {
            return Err(block.missing("status_codes"));
        }
        if names.iter().any(|name| !STATUS_CODES.contains(&name.as_str())) {
            return Err(block.wrong("status_codes", "a list of OK, ERROR and UNSET, in capitals"));
        }
        self.condition(block, Condition::Status(STATUS_CODES.map(|code| names.iter().any(|name| name == code))))
    }

    fn string_attribute(&mut self, block: &Table) -> Result<Rule, FileError> {
        let values = block.texts("values")?;
        self.note_if_never(values.is_empty(), "`values` is empty");
        if block.integer("cache_max_size")? != 0 {
            self.note("cache_max_size is not needed: regular expressions run without a cache of results");
        }
        let test = if block.boolean("enabled_regex_matching")? {
            ValueTest::Patterns(pattern::compile(&values).map_err(|problem| block.error("values", problem))?)
        } else {
            ValueTest::OneOf(values.into_iter().map(String::into_bytes).collect())
        };
        self.attribute(block, test)
    }

    fn numeric_attribute(&mut self, block: &Table) -> Result<Rule, FileError> {
        let min = block.integer("min_value")?;
        let max = block.integer("max_value")?;
        if min == 0 && max == 0 {
            return Err(block.error("min_value", Problem::NoBounds));
        }
        for (key, bound) in [("min_value", min), ("max_value", max)] {
            if bound == 0 && block.has(key) {
                self.note(&format!("{key} is 0, which means no bound, as in the Collector"));
            }
        }
        let range = if min == 0 { i64::MIN } else { min }..=or_unbounded(max);
        self.note_if_never(range.is_empty(), "max_value is below min_value");
        self.attribute(block, ValueTest::Between(range))
    }

    fn attribute(&mut self, block: &Table, test: ValueTest) -> Result<Rule, FileError> {
        let rule = self.condition(block, Condition::Attribute { key: key(block)?, test })?;
        Ok(if block.boolean("invert_match")? { Rule::Not(Box::new(rule)) } else { rule })
    }

    fn probabilistic(&mut self, block: &Table) -> Result<Rule, FileError> {
        let percentage = block.number("sampling_percentage")?;
        self.note_if_never(percentage <= 0.0, "sampling_percentage is not above 0");
        Ok(Rule::Chance(Probability::new(percentage, &block.text("hash_salt")?)))
    }

    fn limiting(&mut self, block: &Table, key: &'static str, unit: Unit) -> Result<Rule, FileError> {
        let per_second = block.count(key)?;
        let burst = match block.count("burst_capacity")? {
            0 => per_second.saturating_mul(2),
            burst => burst,
        };
        self.note_if_never(burst == 0, &format!("{key} is 0"));
        self.limit(block, Rate { per_second, burst, is_stepped: false }, unit).map(Rule::Limit)
    }

    fn trace_state(&mut self, block: &Table) -> Result<Rule, FileError> {
        let key = key(block)?;
        let mut values = BTreeSet::from_iter(block.texts("values")?);
        values.retain(|value| key.len() + value.len() <= MAX_STATE_ENTRY_BYTES);
        self.note_if_never(values.is_empty(), "`values` has none that fits in a tracestate");
        self.condition(block, Condition::TraceState(StateTest { key, values }))
    }

    pub fn note_if_never(&mut self, is_never_met: bool, why: &str) {
        if is_never_met {
            self.note(&format!("{why}, so no trace meets that condition"));
        }
    }
}

fn key(block: &Table) -> Result<String, FileError> {
    Some(block.text("key")?).filter(|key| !key.is_empty()).ok_or_else(|| block.missing("key"))
}

/// The Collector cannot tell an upper bound of 0 from none.
fn or_unbounded(bound: i64) -> i64 {
    if bound == 0 { i64::MAX } else { bound }
}
