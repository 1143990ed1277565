//! Strings that are not UTF-8.

use proptest::prelude::*;
use proptest::sample::select;
use prost::Message;
use spanferry_schema::{Encoding, Merger, SpanBatch};

use crate::model::*;

/// A character of three bytes that the generated requests get wherever they have a text.
pub const MARK: &str = "\u{2603}";
/// Three bytes that are not UTF-8, and become one U+FFFD.
pub const CUT_CHARACTERS: [&[u8; 3]; 2] = [b"\xf0\x9f\xa6", b"\xf4\x8f\xbf"];

pub fn replace(bytes: &[u8], from: &[u8], to: &[u8]) -> Vec<u8> {
    let mut out = bytes.to_vec();
    for start in (0..bytes.len()).filter(|&start| bytes[start..].starts_with(from)) {
        out[start..start + to.len()].copy_from_slice(to);
    }
    out
}

/// Ends every string of an OTLP JSON document with the mark.
pub fn mark_strings(value: &mut serde_json::Value, key: &str) {
    const STRINGS: [&str; 14] = [
        "name",
        "key",
        "stringValue",
        "version",
        "schemaUrl",
        "traceState",
        "message",
        "type",
        "idKeys",
        "descriptionKeys",
        "severityText",
        "eventName",
        "description",
        "unit",
    ];
    match value {
        serde_json::Value::String(text) if STRINGS.contains(&key) => text.push_str(MARK),
        serde_json::Value::Array(items) => items.iter_mut().for_each(|item| mark_strings(item, key)),
        serde_json::Value::Object(fields) => fields.iter_mut().for_each(|(key, field)| mark_strings(field, key)),
        _ => {}
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn bad_bytes_in_every_string_are_replaced_and_nothing_else_changes(
        request in request(),
        cut in select(&CUT_CHARACTERS[..]),
        seed: u32,
    ) {
        let mut document = serde_json::to_value(&request).unwrap();
        mark_strings(&mut document, "");
        let json = serde_json::to_vec(&document).unwrap();
        let marked = SpanBatch::parse_json(&json).unwrap();
        prop_assume!(!marked.batch.is_empty());
        prop_assert!(!marked.repairs.any());
        let protobuf = scramble(marked.batch.otlp(), 0, seed);
        let expected = SpanBatch::parse(replace(&protobuf, MARK.as_bytes(), "\u{fffd}".as_bytes())).unwrap().batch;

        let damaged = replace(&protobuf, MARK.as_bytes(), cut);
        let parsed = SpanBatch::parse(damaged.clone()).unwrap();
        prop_assert_eq!((parsed.refused, parsed.repairs.text), (None, true));
        prop_assert_eq!(parsed.batch.otlp(), expected.otlp());

        let mut merger = Merger::default();
        let merged = merger.push(&damaged).unwrap();
        prop_assert_eq!((merged.refused, merged.repairs.text), (None, true));
        prop_assert_eq!(flatten([merger.finish().otlp()]), flatten([expected.otlp()]));

        let parsed = SpanBatch::parse_json(&replace(&json, MARK.as_bytes(), cut)).unwrap();
        prop_assert_eq!((parsed.refused, parsed.repairs.text), (None, true));
        prop_assert_eq!(flatten([parsed.batch.otlp()]), flatten([expected.otlp()]));
    }
}

fn span_named(name: &[u8]) -> Vec<u8> {
    delimited(2, &[plain_span(1).encode_to_vec(), delimited(5, name)].concat())
}

#[test]
fn a_valid_request_is_not_copied() {
    let request = bytes::Bytes::from(delimited(1, &delimited(2, &span_named("größe".as_bytes()))));
    let parsed = SpanBatch::parse(request.clone()).unwrap();
    assert_eq!((parsed.batch.otlp().as_ptr(), parsed.repairs.any()), (request.as_ptr(), false));
}

#[test]
fn a_repair_lengthens_the_prefixes_and_refuses_only_what_has_another_fault() {
    let without_ids = delimited(2, &delimited(5, b"\xff"));
    let scope = [span_named(&[0xe9; 80]), without_ids].concat();
    let expected = opentelemetry_proto::tonic::trace::v1::Span { name: "\u{fffd}".repeat(80), ..plain_span(1) };
    for scope_field in [2, 1000] {
        let parsed = SpanBatch::parse(delimited(1, &delimited(scope_field, &scope))).unwrap();
        assert_eq!(flatten([parsed.batch.otlp()]), flatten([request_of(vec![expected.clone()]).encode_to_vec()]));
        let refused = parsed.refused.unwrap();
        assert!(refused.spans == 1 && refused.reason.contains("`traceId` is missing"), "{refused:?}");
    }
}

#[test]
fn every_encoding_reports_the_repair() {
    let batch = SpanBatch::parse(delimited(1, &delimited(2, &span_named(MARK.as_bytes())))).unwrap().batch;
    for encoding in Encoding::ALL {
        for message in encoding.encode(&batch).into_iter().flatten() {
            assert!(!encoding.decode(message.clone()).unwrap().repairs.any(), "{encoding}");
            let parsed = encoding.decode(replace(&message, MARK.as_bytes(), CUT_CHARACTERS[0])).unwrap();
            assert!(parsed.repairs.text && parsed.batch.describe(0).unwrap().contains('\u{fffd}'), "{encoding}");
        }
    }
}

#[test]
fn half_a_surrogate_pair_is_replaced_in_utf16_and_in_an_escape() {
    let document = |name| format!(r#"[{{"traceId": "a", "id": "b", "name": "{name}"}}]"#);
    let marked = document(MARK);
    let units = marked.encode_utf16().map(|unit| if unit == 0x2603 { 0xd83e } else { unit });
    for message in [units.flat_map(u16::to_le_bytes).collect(), document(r"\ud83e").into_bytes()] {
        let parsed = Encoding::ZipkinJson.decode(message).unwrap();
        assert!(parsed.repairs.text && parsed.batch.describe(0).unwrap().contains('\u{fffd}'));
    }
}
