//! The `composite` policy, which gives each of its parts a share of a rate.

use std::collections::BTreeMap;

use super::policy::Builder;
use super::table::Table;
use crate::FileError;
use crate::limits::Rate;
use crate::rule::{Rule, Unit};

impl Builder<'_> {
    pub fn composite(&mut self, block: &Table) -> Result<Rule, FileError> {
        let total = block.count("max_total_spans_per_second")?;
        self.note_if_never(total == 0, "max_total_spans_per_second is 0");
        let policies = block.tables("composite_sub_policy")?;
        self.note_if_never(policies.is_empty(), "`composite_sub_policy` is empty");
        let percents = percents(block)?;

        let mut names = Vec::new();
        let mut parts = Vec::new();
        for policy in &policies {
            let name = policy.text("name")?;
            let share = match percents.get(&name) {
                Some(&percent) if percent > 0 => percent as f64 / 100.0 * total as f64,
                _ => total as f64 / policies.len() as f64,
            };
            let spans = total.min(share as u64);
            let rule = self.rule(policy, Some("composite"))?;
            let limit = self.limit(block, Rate { per_second: spans, burst: spans, is_stepped: true }, Unit::Spans)?;
            parts.push((rule, limit));
            names.push(name);
        }

        let order = block.texts("policy_order")?;
        if !order.is_empty() && order != names {
            self.note("policy_order has no effect, as in the Collector: the order is that of composite_sub_policy");
        }
        for unknown in percents.keys().filter(|name| !names.contains(name)) {
            self.note(&format!("rate_allocation names {unknown:?}, which is not in composite_sub_policy"));
        }
        Ok(Rule::Composite(parts))
    }
}

fn percents(block: &Table) -> Result<BTreeMap<String, i64>, FileError> {
    let mut percents = BTreeMap::new();
    for allocation in block.tables("rate_allocation")? {
        allocation.only(&["policy", "percent"])?;
        percents.insert(allocation.text("policy")?, allocation.integer("percent")?);
    }
    Ok(percents)
}
