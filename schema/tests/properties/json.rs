use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
use proptest::prelude::*;
use proptest::sample::Index;
use prost::Message;
use serde_json::{Value, json};
use spanferry_schema::{DecodeError, SpanBatch, json};

use crate::model::*;

fn read(json: &[u8]) -> Vec<Vec<u8>> {
    let parsed = SpanBatch::parse_json(json).unwrap();
    assert_eq!(parsed.refused, None);
    flatten([parsed.batch.otlp()])
}

fn document(span: Value) -> Vec<u8> {
    json!({"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]}).to_string().into_bytes()
}

fn span_with(key: &str, value: Value) -> Vec<u8> {
    document(json!({"traceId": "01".repeat(16), "spanId": "01".repeat(8), key: value}))
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn reads_what_opentelemetry_proto_writes(request in request()) {
        prop_assert_eq!(read(&serde_json::to_vec(&request).unwrap()), flatten([request.encode_to_vec()]));
    }

    #[test]
    fn reads_back_what_it_writes(request in request(), seed: u32) {
        let batch = SpanBatch::parse(scramble(&request.encode_to_vec(), 0, seed)).unwrap().batch;
        prop_assert_eq!(read(json::from_batch(&batch).to_string().as_bytes()), flatten([request.encode_to_vec()]));
    }

    #[test]
    fn damaged_json_gives_an_error_or_valid_protobuf(request in request(), position: Index, byte in 0x20u8..0x7f) {
        let mut text = serde_json::to_vec(&request).unwrap();
        let position = position.index(text.len());
        prop_assert!(SpanBatch::parse_json(&text[..position]).is_err());
        text[position] = byte;
        if let Ok(parsed) = SpanBatch::parse_json(&text) {
            prop_assert!(Request::decode(parsed.batch.otlp().clone()).is_ok());
        }
    }
}

#[test]
fn spellings_of_one_span_agree() {
    let canonical = json!({
        "traceId": "fbff00000000000000000000000000ab", "spanId": "00000000000000cd", "kind": 2, "flags": 1,
        "startTimeUnixNano": "18446744073709551615", "endTimeUnixNano": "2000", "status": {"code": 2},
        "attributes": [
            {"key": "int", "value": {"intValue": "-9223372036854775808"}},
            {"key": "nan", "value": {"doubleValue": "NaN"}},
            {"key": "bytes", "value": {"bytesValue": "+/8="}},
            {"value": {"arrayValue": {}}},
        ],
    });
    let loose = json!({
        "trace_id": "+/8AAAAAAAAAAAAAAAAAqw==", "spanId": "00000000000000CD", "kind": "SPAN_KIND_SERVER", "flags": "1",
        "start_time_unix_nano": u64::MAX, "endTimeUnixNano": 2e3, "status": {"code": "STATUS_CODE_ERROR"},
        "parentSpanId": "", "events": null, "name": null, "future": {"field": [1]},
        "attributes": [
            {"key": "int", "value": {"intValue": i64::MIN}},
            {"key": "nan", "value": {"double_value": "NaN"}},
            {"key": "bytes", "value": {"bytesValue": "-_8"}},
            {"key": "", "value": {"arrayValue": {"values": []}}},
        ],
    });
    assert_eq!(read(&document(loose)), read(&document(canonical.clone())));
    let batch = SpanBatch::parse_json(&document(canonical.clone())).unwrap().batch;
    assert_eq!(json::from_batch(&batch)["resourceSpans"][0]["scopeSpans"][0]["spans"][0], canonical);
}

#[test]
fn byte_order_marks_and_utf16_change_nothing() {
    let plain = span_with("name", "größe 🦀".into());
    let marked = format!("\u{feff}\r\n{}\r\n", str::from_utf8(&plain).unwrap());
    assert_eq!(read(marked.as_bytes()), read(&plain));
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(unit).collect();
        assert_eq!((read(&utf16), read(&utf16[2..])), (read(&plain), read(&plain)));
    }
}

#[test]
fn errors_name_the_field() {
    let cases = [
        ("startTimeUnixNano", json!(-1), "an unsigned 64-bit integer for `startTimeUnixNano`"),
        ("endTimeUnixNano", json!(1.5), "for `endTimeUnixNano`"),
        ("parentSpanId", json!("not an id".repeat(1000)), "hex digits for `parentSpanId`"),
        ("attributes", json!({"a": "b"}), "an array for `attributes`"),
    ];
    for (key, value, cause) in cases {
        let message = SpanBatch::parse_json(&span_with(key, value)).unwrap_err().to_string();
        assert!(message.contains(cause) && message.len() < 400, "{message}");
    }
}

#[test]
fn json_of_another_kind_is_no_empty_success() {
    assert_eq!(SpanBatch::parse_json(br#"{"resourceLogs": [{}]}"#).unwrap_err(), DecodeError::NotTraces);
    assert!(read(b"{}").is_empty());
}

#[test]
fn deep_nesting_is_refused() {
    let deep = format!(
        r#"{{"resourceSpans":[{{"resource":{{"attributes":[{{"value":{}"#,
        r#"{"arrayValue":{"values":["#.repeat(100_000)
    );
    assert!(SpanBatch::parse_json(deep.as_bytes()).unwrap_err().to_string().contains("recursion limit"));
}
