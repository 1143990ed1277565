use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use prost::Message;
use serde_json::{Value, json};
use spanferry_schema::{DecodeError, Refusal, SpanBatch, json};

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

pub fn any_json() -> impl Strategy<Value = Value> {
    let leaf = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<u64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[ -~]{0,6}".prop_map(Value::from),
    ];
    leaf.prop_recursive(2, 6, 3, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..3).prop_map(Value::from),
            vec(("[a-z]{1,3}", inner), 0..3).prop_map(Value::from_iter),
        ]
    })
}

/// The JSON pointer of every value below `path`.
pub fn pointers(value: &Value, path: &str) -> Vec<String> {
    let children: Vec<(String, &Value)> = match value {
        Value::Array(items) => {
            items.iter().enumerate().map(|(index, item)| (format!("{path}/{index}"), item)).collect()
        }
        Value::Object(fields) => fields.iter().map(|(key, field)| (format!("{path}/{key}"), field)).collect(),
        _ => Vec::new(),
    };
    children.into_iter().flat_map(|(path, child)| [pointers(child, &path), vec![path]].concat()).collect()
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
    fn any_value_within_a_span_costs_at_most_that_span(request in request(), place: Index, odd in any_json()) {
        let mut document = serde_json::to_value(&request).unwrap();
        let mut places = pointers(&document, "");
        places.retain(|path| path.contains("/spans/") && path.matches('/').count() > 6);
        prop_assume!(!places.is_empty());
        *document.pointer_mut(&places[place.index(places.len())]).unwrap() = odd;
        let parsed = SpanBatch::parse_json(document.to_string().as_bytes()).unwrap();
        let (sent, kept) = (flatten([request.encode_to_vec()]), flatten([parsed.batch.otlp()]));
        prop_assert_eq!(kept.len() as u64 + parsed.refused.map_or(0, |refused| refused.spans), sent.len() as u64);
        prop_assert!(sent.iter().filter(|span| !kept.contains(span)).count() <= 1);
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
fn a_value_that_does_not_fit_its_type_is_kept_as_nearly_as_possible() {
    let attribute = |value: Value| json!([{"key": "odd", "value": value}]);
    let list = json!({"arrayValue": {"values": [{"intValue": 1}, {"stringValue": "b"}, {}]}});
    let values = [
        (json!({"intValue": 18446744073709552000.0}), json!({"doubleValue": 18446744073709552000.0})),
        (json!({"intValue": u64::MAX}), json!({"doubleValue": u64::MAX})),
        (json!({"intValue": 1.5}), json!({"doubleValue": 1.5})),
        (json!({"intValue": "18446744073709551615"}), json!({"stringValue": "18446744073709551615"})),
        (json!({"stringValue": 404}), json!({"stringValue": "404"})),
        (json!({"boolValue": "true"}), json!({"boolValue": true})),
        (json!({"boolValue": -1}), json!({"intValue": -1})),
        (json!({"doubleValue": false}), json!({"boolValue": false})),
        (json!({"bytesValue": "no base64!"}), json!({"stringValue": "no base64!"})),
        (json!({"stringValue": [1, "b", null]}), list.clone()),
        (json!({"stringValue": {"odd": [1, "b", null]}}), json!({"kvlistValue": {"values": attribute(list.clone())}})),
        (json!({"arrayValue": {"values": [1, "b", null]}}), list.clone()),
        (json!([1, "b", null]), list),
        (json!("bare"), json!({"stringValue": "bare"})),
    ];
    let fields = [
        ("name", json!(404), json!("404")),
        ("endTimeUnixNano", json!(1.5), json!(1)),
        ("endTimeUnixNano", json!("1797790768925827556.25"), json!("1797790768925827556")),
        ("kind", json!("server"), json!(2)),
        ("kind", json!("sideways"), json!(null)),
        ("droppedEventsCount", json!(-1), json!(null)),
        ("status", json!([]), json!(null)),
        ("events", json!({}), json!(null)),
        ("attributes", json!({"odd": 1.5}), attribute(json!({"doubleValue": 1.5}))),
    ];
    let attributes = values.map(|(odd, nearest)| ("attributes", attribute(odd), attribute(nearest)));
    for (key, odd, nearest) in attributes.into_iter().chain(fields) {
        let [odd, nearest] = [odd, nearest].map(|value| span_with(key, value));
        assert_eq!(read(&odd), read(&nearest), "{}", String::from_utf8_lossy(&odd));
        assert_eq!([&odd, &nearest].map(|json| SpanBatch::parse_json(json).unwrap().repairs.values), [true, false]);
    }
}

#[test]
fn an_unusable_value_is_named_and_costs_only_its_span() {
    let cases = [
        ("startTimeUnixNano", json!(-1), "an unsigned 64-bit integer for `startTimeUnixNano`"),
        ("endTimeUnixNano", json!("noon"), "for `endTimeUnixNano`"),
        ("parentSpanId", json!("not an id".repeat(1000)), "hex digits for `parentSpanId`"),
        ("attributes", json!(3), "an array for `attributes`"),
        ("events", json!([{"name": {"a": "b"}}]), "a string for `name`"),
        ("status", json!([2]), "an object for `status`"),
    ];
    let good = serde_json::to_value(plain_span(1)).unwrap();
    for (key, value, cause) in cases {
        let mut bad = serde_json::to_value(plain_span(2)).unwrap();
        bad[key] = value;
        let request = json!({"resourceSpans": [{"scopeSpans": [{"spans": [bad, good, "no span"]}]}]}).to_string();
        let parsed = SpanBatch::parse_json(request.as_bytes()).unwrap();
        assert_eq!(flatten([parsed.batch.otlp()]), read(&document(good.clone())));
        let Refusal { spans, reason } = parsed.refused.unwrap();
        assert!(
            spans == 2 && reason.contains("\"span 2\"") && reason.contains(cause) && reason.len() < 400,
            "{reason}"
        );
        assert!(json::to_protobuf(request.as_bytes()).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn an_unusable_resource_costs_only_its_own_spans_wherever_it_stands() {
    let span = serde_json::to_value(plain_span(1)).unwrap();
    let scopes = format!(r#""scopeSpans": [{{"spans": [{span}, {span}, 3]}}]"#);
    let good = format!(r#"{{"scopeSpans": [{{"spans": [{span}]}}]}}"#);
    for bad in [format!(r#"{{"resource": 3, {scopes}}}"#), format!(r#"{{{scopes}, "resource": 3}}"#)] {
        let parsed = SpanBatch::parse_json(format!(r#"{{"resourceSpans": [{bad}, {good}]}}"#).as_bytes()).unwrap();
        assert_eq!(flatten([parsed.batch.otlp()]), read(&document(span.clone())));
        assert_eq!(parsed.refused.unwrap().spans, 3);
    }
}

#[test]
fn a_number_that_json_cannot_hold_is_kept() {
    let name = r#"NaN \" 1e999 \\"#;
    let request = |number: &str| {
        let attributes = format!(r#"[{{"key": "{name}", "value": {{"doubleValue": {number}}}}}]"#);
        String::from_utf8(span_with("attributes", "here".into())).unwrap().replace(r#""here""#, &attributes)
    };
    for (bare, spelt) in [("NaN", "NaN"), ("-Infinity", "-Infinity"), ("1e999", "Infinity")] {
        assert_eq!(read(request(bare).as_bytes()), read(request(&format!("{spelt:?}")).as_bytes()));
        assert!(SpanBatch::parse_json(request(bare).as_bytes()).unwrap().repairs.values);
    }
}

#[test]
fn requests_may_follow_one_another_but_nothing_else_may() {
    let [first, second] = ["first", "second"].map(|name| span_with("name", name.into()));
    assert_eq!(read(&[&first[..], b"\n", &second, b"\n"].concat()), [read(&first), read(&second)].concat());
    for other in [&second[..20], b"more", br#"{"resourceLogs": []}"#] {
        assert!(SpanBatch::parse_json(&[&first, other].concat()).is_err());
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
