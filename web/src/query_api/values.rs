//! Values that both versions of the API read alike. An error says what was expected.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::Value;
use spanferry_schema::TraceId;
use spanferry_store::TagFilter;

pub fn trace_id(text: &str) -> Result<TraceId, &'static str> {
    TraceId::from_hex(text).ok_or("up to 32 hex digits")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(&text.replace(['µ', 'μ'], "u")).map_err(|_| "like 1.5s or 200ms")
}

pub fn tags(text: &str) -> Result<Vec<TagFilter>, &'static str> {
    let object: BTreeMap<String, Value> = serde_json::from_str(text).map_err(|_| "a JSON object")?;
    let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    Ok(object.into_iter().map(|(key, value)| TagFilter::equals(key, text(value))).collect())
}
