//! A policy's name and type, and the policies that hold others.

use std::collections::BTreeSet;

use super::table::Table;
use crate::conditions::Condition;
use crate::error::hint;
use crate::limits::Rate;
use crate::policies::Policy;
use crate::rule::{Limit, Rule, Unit};
use crate::{FileError, Policies, Problem};

const OTTL: &str = "ottl_condition";

/// Each type, with the keys of the block that is named after it.
const TYPES: [(&str, &[&str]); 16] = [
    ("always_sample", &[]),
    ("latency", &["threshold_ms", "upper_threshold_ms"]),
    ("status_code", &["status_codes"]),
    ("string_attribute", &["key", "values", "enabled_regex_matching", "cache_max_size", "invert_match"]),
    ("numeric_attribute", &["key", "min_value", "max_value", "invert_match"]),
    ("boolean_attribute", &["key", "value", "invert_match"]),
    ("probabilistic", &["sampling_percentage", "hash_salt"]),
    ("rate_limiting", &["spans_per_second", "burst_capacity"]),
    ("bytes_limiting", &["bytes_per_second", "burst_capacity"]),
    ("span_count", &["min_spans", "max_spans"]),
    ("trace_state", &["key", "values"]),
    ("trace_flags", &[]),
    ("and", &["and_sub_policy"]),
    ("not", &["not_sub_policy"]),
    ("drop", &["drop_sub_policy"]),
    ("composite", &["max_total_spans_per_second", "policy_order", "composite_sub_policy", "rate_allocation"]),
];

pub fn read_all(block: &Table, out: &mut Policies) -> Result<(), FileError> {
    let mut names = BTreeSet::new();
    for table in block.tables("policies")? {
        let name = table.text("name")?;
        let rates_before = out.rates.len();
        let rule = Builder { out, name: &name }.rule(&table, None)?;
        if name.is_empty() {
            return Err(table.missing("name"));
        }
        if !names.insert(name.clone()) {
            return Err(table.error("name", Problem::RepeatedName).in_policy(&name));
        }
        let is_drop = table.text("type")? == "drop";
        out.policies.push(Policy { name, rule, is_drop, has_limits: out.rates.len() > rates_before });
    }
    if out.policies.is_empty() {
        return Err(block.missing("policies"));
    }
    if out.policies.iter().all(|policy| policy.is_drop) {
        out.notes.push("every policy drops, so nothing is kept: add one of type always_sample to keep the rest".into());
    }
    Ok(())
}

/// Reads one policy of the top level, with those inside it.
pub struct Builder<'a> {
    out: &'a mut Policies,
    name: &'a str,
}

impl Builder<'_> {
    /// `outer` is the type of the policy that holds this one.
    pub fn rule(&mut self, policy: &Table, outer: Option<&'static str>) -> Result<Rule, FileError> {
        let name = policy.text("name")?;
        self.unnamed_rule(policy, outer).map_err(|error| error.in_policy(&name))
    }

    fn unnamed_rule(&mut self, policy: &Table, outer: Option<&'static str>) -> Result<Rule, FileError> {
        let kind = type_of(policy)?;
        if let Some(outer) = outer.filter(|outer| !may_hold(outer, kind)) {
            return Err(policy.error("type", Problem::Misplaced { inner: kind, outer }));
        }
        for (other, keys) in TYPES.into_iter().filter(|(other, _)| policy.has(other)) {
            policy.table(other)?.only(keys)?;
            if other != kind {
                self.note(&format!("its `{other}` block has no effect, since the type is {kind}"));
            }
        }
        let block = policy.table(kind)?;
        match kind {
            "and" => self.all(&block, kind, "and_sub_policy"),
            "drop" => self.all(&block, kind, "drop_sub_policy"),
            "not" if !block.has("not_sub_policy") => Err(block.missing("not_sub_policy")),
            "not" => Ok(Rule::Not(Box::new(self.rule(&block.table("not_sub_policy")?, Some(kind))?))),
            "composite" => self.composite(&block),
            _ => self.leaf(kind, &block),
        }
    }

    fn all(&mut self, block: &Table, kind: &'static str, key: &'static str) -> Result<Rule, FileError> {
        let policies = block.tables(key)?;
        if policies.is_empty() {
            self.note(&format!("`{key}` is empty, so it matches every trace"));
        }
        policies.iter().map(|policy| self.rule(policy, Some(kind))).collect::<Result<_, _>>().map(Rule::All)
    }

    pub fn condition(&mut self, block: &Table, condition: Condition) -> Result<Rule, FileError> {
        self.out.conditions.add(condition).map(Rule::Met).map_err(|problem| block.error("key", problem))
    }

    pub fn limit(&mut self, block: &Table, rate: Rate, unit: Unit) -> Result<Limit, FileError> {
        let mut take_bit = || self.out.conditions.take_bit().map_err(|problem| block.error("key", problem));
        let limit = Limit { granted: take_bit()?, refused: take_bit()?, bucket: self.out.rates.len(), unit };
        self.out.rates.push(rate);
        Ok(limit)
    }

    pub fn note(&mut self, what: &str) {
        // A long name must not be multiplied by a long list of policies inside it.
        let name = String::from_iter(self.name.chars().take(100));
        let note = format!("policy {name:?}: {what}");
        if self.out.notes.last() != Some(&note) {
            self.out.notes.push(note);
        }
    }
}

fn type_of(policy: &Table) -> Result<&'static str, FileError> {
    let name = policy.text("type")?;
    if name == OTTL || policy.has(OTTL) {
        return Err(policy.error("type", Problem::Ottl));
    }
    let types = TYPES.map(|(kind, _)| kind);
    let known = types.into_iter().find(|kind| *kind == name);
    if known.is_none() && !name.is_empty() {
        return Err(policy.error("type", Problem::UnknownType { hint: hint(&name, &types), name }));
    }
    policy.only(&[&["name", "type"], &types[..]].concat())?;
    known.ok_or_else(|| policy.missing("type"))
}

/// The Collector's rules, so that a file that works here works there too.
fn may_hold(outer: &str, inner: &str) -> bool {
    match inner {
        "and" => outer == "composite",
        "not" => outer == "and" || outer == "drop",
        "drop" | "composite" => false,
        _ => true,
    }
}
