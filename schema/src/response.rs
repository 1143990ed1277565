//! OTLP's export response, which carries at most a partial success.

use serde_json::{Value, json};

use crate::wire::{self, DELIMITED, Reader, VARINT};
use crate::{DecodeError, Refusal, Signal};

/// By signal, the JSON key of the count in its two spellings.
const COUNT_KEYS: [(&str, &str); 3] = [
    ("rejectedSpans", "rejected_spans"),
    ("rejectedLogRecords", "rejected_log_records"),
    ("rejectedDataPoints", "rejected_data_points"),
];

/// The response as protobuf.
pub fn to_protobuf(refused: Option<&Refusal>) -> Vec<u8> {
    let Some(Refusal { spans, reason }) = refused else { return Vec::new() };
    let mut partial = Vec::new();
    wire::put_key(&mut partial, 1, VARINT);
    wire::put_varint(&mut partial, *spans);
    wire::put_delimited(&mut partial, 2, reason.as_bytes());
    let mut response = Vec::new();
    wire::put_delimited(&mut response, 1, &partial);
    response
}

/// The response to spans as JSON.
pub fn to_json(refused: Option<&Refusal>) -> Value {
    to_json_as(Signal::Traces, refused)
}

/// The same for any signal.
pub fn to_json_as(signal: Signal, refused: Option<&Refusal>) -> Value {
    let (count_key, _) = signal.pick(COUNT_KEYS);
    match refused {
        Some(Refusal { spans, reason }) => {
            json!({"partialSuccess": {count_key: spans.to_string(), "errorMessage": reason}})
        }
        None => json!({}),
    }
}

/// The spans that a protobuf response refuses. A message without any is only a warning, and gives `None`.
pub fn from_protobuf(response: &[u8]) -> Result<Option<Refusal>, DecodeError> {
    let mut refusal = Refusal { spans: 0, reason: String::new() };
    let mut outer = Reader::new(response, 0);
    while let Some(partial) = outer.field()? {
        let mut inner =
            Reader::new(if (partial.number, partial.wire_type) == (1, DELIMITED) { partial.value } else { &[] }, 1);
        while let Some(field) = inner.field()? {
            match (field.number, field.wire_type) {
                (1, VARINT) => refusal.spans = Reader::new(field.value, 1).varint()?,
                (2, DELIMITED) => refusal.reason = String::from_utf8_lossy(field.value).into_owned(),
                _ => {}
            }
        }
    }
    Ok((refusal.spans > 0).then_some(refusal))
}

/// Like [`from_protobuf`], for JSON.
pub fn from_json(response: &[u8]) -> Result<Option<Refusal>, DecodeError> {
    let response: Value = serde_json::from_slice(response).map_err(|error| DecodeError::Json(error.to_string()))?;
    let field =
        |object: &Value, camel: &str, snake: &str| object.get(camel).or(object.get(snake)).cloned().unwrap_or_default();
    let partial = field(&response, "partialSuccess", "partial_success");
    let counts = COUNT_KEYS.map(|(camel, snake)| field(&partial, camel, snake));
    let spans = counts.into_iter().find(|count| !count.is_null()).unwrap_or_default();
    let spans = spans.as_u64().or_else(|| spans.as_str()?.parse().ok()).filter(|&spans| spans > 0);
    let reason = field(&partial, "errorMessage", "error_message").as_str().unwrap_or_default().to_owned();
    Ok(spans.map(|spans| Refusal { spans, reason }))
}
