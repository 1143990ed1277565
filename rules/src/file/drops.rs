//! Reads `[[drop]]`.

use spanferry_schema::Signal;
use toml::de::DeValue;

use super::table::{Entry, Fault, Table};
use crate::Problem;
use crate::drops::{Condition, DropRule, Drops, SIGNALS};
use crate::glob::Globs;
use crate::limits::{MAX_ID_BYTES, MAX_RULES, RuleBits};

pub fn read(file: &Table<'_>) -> Result<Drops, Fault> {
    let mut drops = Drops::default();
    for rule in file.rules("drop", &["id", "signal", "service", "name", "attributes", "resource"])? {
        let id = rule.get("id").map_or_else(|| Ok(format!("drop-{}", drops.rules.len() + 1)), id)?;
        if drops.rules.iter().any(|earlier| *earlier.id == id) {
            return Err(rule.fault(Problem::Repeated("id")));
        }
        let signals = rule.get("signal").map_or_else(|| Ok(SIGNALS.into()), |entry| entry.each(signal))?;
        let conditions = read_conditions(&rule, &mut drops)?;
        if conditions == 0 {
            return Err(rule.fault(Problem::Missing("`service`, `name`, `attributes` or `resource`")));
        }
        drops.rules.push(DropRule { id: id.into(), signals, conditions });
    }
    Ok(drops)
}

/// Adds the rule's conditions to `drops`, and returns their bits.
fn read_conditions(rule: &Table<'_>, drops: &mut Drops) -> Result<RuleBits, Fault> {
    let mut count = drops.count_conditions();
    let mut bits = 0;
    let mut condition = |key: String, entry: Entry<'_>| {
        if count == MAX_RULES {
            return Err(entry.fault(Problem::TooMany("conditions in the rules that drop")));
        }
        let bit = 1 << count;
        count += 1;
        bits |= bit;
        Ok(Condition { bit, key, values: Globs::new(entry.each(value)?) })
    };
    let table = |key| rule.get(key).map_or_else(|| Ok(Vec::new()), Entry::flattened);
    if let Some(entry) = rule.get("service") {
        drops.resource_attributes.push(condition("service.name".into(), entry)?);
    }
    if let Some(entry) = rule.get("name") {
        drops.names.push(condition(String::new(), entry)?);
    }
    for (key, entry) in table("attributes")? {
        drops.attributes.push(condition(key, entry)?);
    }
    for (key, entry) in table("resource")? {
        drops.resource_attributes.push(condition(key, entry)?);
    }
    Ok(bits)
}

fn value(entry: Entry<'_>) -> Result<String, Fault> {
    match entry.raw() {
        DeValue::Integer(_) => Ok(entry.integer()?.to_string()),
        DeValue::Boolean(value) => Ok(value.to_string()),
        _ => entry.text(),
    }
}

/// It becomes a metric's label.
fn id(entry: Entry<'_>) -> Result<String, Fault> {
    let id = entry.text()?;
    let is_plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if is_plain && (1..=MAX_ID_BYTES).contains(&id.len()) { Ok(id) } else { Err(entry.fault(Problem::Id)) }
}

fn signal(entry: Entry<'_>) -> Result<Signal, Fault> {
    let signal = Signal::from_name(entry.text()?.trim()).filter(|signal| SIGNALS.contains(signal));
    signal.ok_or_else(|| entry.must_be(r#""traces" or "logs""#))
}
