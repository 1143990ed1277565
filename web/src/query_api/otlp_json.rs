//! OTLP JSON as Jaeger writes it.

use serde_json::{Value, json};
use spanferry_schema::Batch;

use crate::queries::Failure;

/// The attribute of a span whose values Jaeger's UI shows as warnings.
const WARNINGS: &str = "@jaeger@warnings";

/// For a request with one resource and one scope. The warning goes on its first span.
pub fn resource_spans(request: Vec<u8>, mut warning: Option<&str>) -> Result<Value, Failure> {
    let parsed = Batch::parse(request).map_err(|error| Failure::Encoding(error.to_string()))?;
    if parsed.refused.is_some() {
        return Err(Failure::Encoding("a stored span is not valid OTLP".into()));
    }
    let mut json = spanferry_schema::json::from_batch(&parsed.batch);
    let mut resource = json.pointer_mut("/resourceSpans/0").map(Value::take).unwrap_or_default();
    drop_defaults(&mut resource);
    // Jaeger writes these three even when they are empty, so its clients may count on them.
    ensure(&mut resource, "resource", json!({}));
    for scope in elements(&mut resource, "scopeSpans") {
        ensure(scope, "scope", json!({}));
        for span in elements(scope, "spans") {
            ensure(span, "status", json!({}));
            if let Some(warning) = warning.take()
                && let Some(Value::Array(attributes)) = ensure(span, "attributes", json!([]))
            {
                attributes
                    .push(json!({"key": WARNINGS, "value": {"arrayValue": {"values": [{"stringValue": warning}]}}}));
            }
        }
    }
    Ok(resource)
}

/// Some senders write fields that have their default value, such as a root's empty parent ID.
fn drop_defaults(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_defaults),
        Value::Object(fields) => fields.retain(|name, value| {
            drop_defaults(value);
            let is_default = *value == "" || *value == 0 || (name.ends_with("UnixNano") && *value == "0");
            // A field such as `stringValue` tells its attribute's type.
            !is_default || name.ends_with("Value")
        }),
        _ => {}
    }
}

/// The object's field, which is added if it is missing.
fn ensure<'a>(object: &'a mut Value, name: &str, default: Value) -> Option<&'a mut Value> {
    Some(object.as_object_mut()?.entry(name).or_insert(default))
}

fn elements<'a>(object: &'a mut Value, name: &str) -> &'a mut [Value] {
    object.get_mut(name).and_then(Value::as_array_mut).map(Vec::as_mut_slice).unwrap_or_default()
}
