//! What NATS and Kafka share.

use std::collections::HashMap;

use opentelemetry::{Context, KeyValue};

use crate::propagation;

/// A span's name and attributes. `operation` is the system's own word, and `stage` is `send` or `process`.
pub fn describe(
    system: &'static str,
    (operation, stage): (&'static str, &'static str),
    destination: &str,
    body_bytes: usize,
) -> (String, Vec<KeyValue>) {
    let attributes = vec![
        KeyValue::new("messaging.system", system),
        KeyValue::new("messaging.operation.name", operation),
        KeyValue::new("messaging.operation.type", stage),
        KeyValue::new("messaging.destination.name", destination.to_owned()),
        KeyValue::new("messaging.message.body.size", body_bytes as i64),
    ];
    (format!("{operation} {destination}"), attributes)
}

/// Names count in any case, and the last of a name wins.
pub fn extract<'a>(headers: impl Iterator<Item = (&'a str, &'a [u8])>) -> Context {
    let lower = |(name, value): (&str, _)| (name.to_ascii_lowercase(), String::from_utf8_lossy(value).into_owned());
    propagation::extract(&headers.map(lower).collect::<HashMap<_, _>>())
}
