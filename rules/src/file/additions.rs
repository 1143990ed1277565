//! Reads `[[add]]`.

use spanferry_schema::otlp::common::v1::any_value::Value;
use toml::de::DeValue;

use super::table::{Entry, Fault, Table};
use crate::Problem;
use crate::additions::Addition;
use crate::limits::MAX_RULES;

pub fn read(file: &Table<'_>) -> Result<Vec<Addition>, Fault> {
    let mut additions: Vec<Addition> = Vec::new();
    for rule in file.rules("add", &["key", "value", "replace"])? {
        let key_entry = rule.require("key", "a `key`")?;
        let key = key_entry.text()?;
        if key.is_empty() {
            return Err(key_entry.must_be("at least one character"));
        }
        if additions.iter().any(|earlier| earlier.key == key) {
            return Err(key_entry.fault(Problem::Repeated("key")));
        }
        if additions.len() == MAX_RULES {
            return Err(rule.fault(Problem::TooMany("rules that add")));
        }
        let value = value(rule.require("value", "a `value`")?)?;
        let replaces = rule.get("replace").map_or(Ok(false), Entry::boolean)?;
        additions.push(Addition::new(key, value, replaces));
    }
    Ok(additions)
}

fn value(entry: Entry<'_>) -> Result<Value, Fault> {
    match entry.raw() {
        DeValue::String(_) => entry.text().map(Value::StringValue),
        DeValue::Integer(_) => entry.integer().map(Value::IntValue),
        DeValue::Boolean(value) => Ok(Value::BoolValue(*value)),
        _ => Err(entry.must_be("a string in quotes, a whole number, true or false")),
    }
}
