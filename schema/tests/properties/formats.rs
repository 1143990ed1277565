use std::collections::BTreeSet;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use prost::Message;
use serde_json::{Value, json};
use spanferry_schema::formats::{agent_datagram, detect};
use spanferry_schema::strategy::{Operations, Rule, Strategy as Sampling, Table};
use spanferry_schema::{DecodeError, Encoding, Forwarded, SpanBatch, TraceId, json};

use crate::model::*;

fn sample(name: &str) -> Vec<u8> {
    std::fs::read(format!("{}/../integration-tests/fixtures/formats/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

const SAMPLES: [&str; 9] = [
    "jaeger-batch.json",
    "jaeger-http.bin",
    "jaeger-binary.bin",
    "jaeger-compact.bin",
    "zipkin-v1.json",
    "zipkin-v2.json",
    "zipkin-thrift.json",
    "zipkin-thrift.bin",
    "zipkin-udp.bin",
];

fn written() -> impl Strategy<Value = Encoding> {
    select(Vec::from_iter(Encoding::ALL.iter().copied().filter(|encoding| encoding.is_written())))
}

fn read(message: impl Into<Vec<u8>>) -> SpanBatch {
    let (_, parsed) = detect(message.into()).unwrap();
    assert_eq!(parsed.refused, None);
    parsed.batch
}

fn first_span(document: Value) -> Value {
    json::from_batch(&read(document.to_string()))["resourceSpans"][0]["scopeSpans"][0]["spans"][0].take()
}

/// What every encoding keeps, one line per span, sorted.
fn essentials<'a>(batches: impl IntoIterator<Item = &'a SpanBatch>) -> Vec<String> {
    let resources = batches.into_iter().flat_map(|batch| Request::decode(batch.otlp().clone()).unwrap().resource_spans);
    let spans = resources.flat_map(|resource| resource.scope_spans).flat_map(|scope| scope.spans);
    let mut lines = Vec::from_iter(spans.map(|span| {
        let links = Vec::from_iter(span.links.iter().map(|link| (&link.trace_id, &link.span_id)));
        let events = Vec::from_iter(span.events.iter().map(|event| (event.time_unix_nano / 1000, &event.name)));
        let start = span.start_time_unix_nano / 1000;
        let status = span.status.clone().unwrap_or_default();
        format!(
            "{:?}",
            (
                &span.trace_id,
                &span.span_id,
                &span.parent_span_id,
                &span.name,
                span.kind,
                start,
                status,
                &span.trace_state,
                links,
                events
            )
        )
    }));
    lines.sort();
    lines
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn what_is_written_is_detected_and_read_back(request in request(), encoding in written()) {
        let batch = SpanBatch::parse(request.encode_to_vec()).unwrap().batch;
        prop_assume!(!batch.is_empty());
        let mut batches = Vec::new();
        for message in encoding.encode(&batch).unwrap() {
            let (detected, parsed) = detect(message.clone()).unwrap();
            prop_assert_eq!((detected, &parsed.refused), (encoding, &None));
            prop_assert_eq!(encoding.decode(message).unwrap().batch.otlp().clone(), parsed.batch.otlp());
            batches.push(parsed.batch);
        }
        prop_assert_eq!(essentials(&batches), essentials([&batch]));
    }

    #[test]
    fn a_span_that_fits_has_a_record_within_the_limit(request in request(), encoding in written(), limit in 100..4000usize) {
        let batch = SpanBatch::parse(request.encode_to_vec()).unwrap().batch;
        let (fitted, left_out) = encoding.fit(&batch, limit);
        prop_assert_eq!(fitted.batch.len() + left_out.map_or(0, |spans| spans.len()), batch.len());
        for only in 0..fitted.batch.len() {
            prop_assert!(encoding.encode(&fitted.batch.filter(|index| index == only)).unwrap()[0].len() <= limit);
        }
    }

    #[test]
    fn damage_gives_an_error_or_valid_otlp(request in request(), encoding in written(), name in select(&SAMPLES[..]), at: Index, byte: u8) {
        let batch = SpanBatch::parse(request.encode_to_vec()).unwrap().batch;
        for mut message in encoding.encode(&batch).unwrap().into_iter().take(1).chain([sample(name)]).filter(|message| !message.is_empty()) {
            let at = at.index(message.len());
            message[at] = byte;
            for damaged in [&message[..], &message[..at]] {
                let named = Encoding::ALL.iter().map(|encoding| encoding.decode(damaged.to_vec()));
                for parsed in named.chain([agent_datagram(damaged), detect(damaged.to_vec()).map(|(_, parsed)| parsed)]).flatten() {
                    prop_assert!(Request::decode(parsed.batch.otlp().clone()).is_ok());
                }
            }
        }
    }

    #[test]
    fn a_strategy_survives_its_json(share in 0.0..=1.0, rate in proptest::option::of(0..1000u32), listed in proptest::option::of(prop::collection::vec((".{0,5}", 0.0..=1.0), 0..3))) {
        let operations = listed.map(|listed| Operations { probability: share, least_per_second: 0.5, listed });
        let strategy = Sampling { rule: rate.map_or(Rule::Probability(share), Rule::PerSecond), operations };
        prop_assert_eq!(Sampling::from_json(&strategy.to_json()).unwrap(), strategy);
    }

    #[test]
    fn forwarded_headers_survive_a_record(headers in prop::collection::btree_map("x-[a-z0-9_]{1,8}", "[ -~]{0,20}", 0..8)) {
        let forwarded = Forwarded::new(headers.iter().map(|(name, value)| (&**name, value.as_bytes()))).unwrap();
        let record = [forwarded.to_record(), vec![("unlisted".into(), Some(b"x".into()))]].concat();
        prop_assert!(Forwarded::from_record(&record).unwrap().iter().eq(headers.iter().map(|(name, value)| (&**name, &**value))));
    }
}

/// The `.bin` files were written by Jaeger's Go client.
#[test]
fn every_thrift_protocol_gives_what_the_same_struct_does_as_json() {
    for (json, binaries) in [(SAMPLES[0], &SAMPLES[1..4]), (SAMPLES[6], &SAMPLES[7..])] {
        let expected = read(sample(json));
        assert!(
            !expected.is_empty() && binaries.iter().all(|name| read(sample(name)).otlp() == expected.otlp()),
            "{json}"
        );
    }
}

#[test]
fn spellings_of_one_jaeger_span_agree() {
    let model = json!({
        "traceId": "AAAAAAAAAAAAAAAAAAAKvA==", "spanId": "AAAAAAAAAN4=", "operationName": "a",
        "startTime": "2026-09-21T16:13:20.000001+02:00", "duration": "1.5s", "logs": null,
        "references": [{"traceId": "AAAAAAAAAAAAAAAAAAAKvA==", "spanId": "AAAAAAAAAAE="}],
        "tags": [{"key": "n", "vType": "INT64", "vInt64": "7"}, {"key": "b", "vType": 1}], "process": {"serviceName": "s"},
    });
    let download = json!({"data": [{"processes": {"p1": {"service_name": "s"}}, "spans": [{
        "traceID": "ABC", "spanID": "de", "operation_name": "a", "parentSpanID": "1", "processID": "p1",
        "startTime": 1_790_000_000_000_001u64, "duration": "1500000", "warnings": null,
        "tags": [{"key": "n", "type": "int64", "value": 7}, {"key": "b", "type": "bool", "value": "false"}],
    }]}]});
    let span = first_span(model);
    assert_eq!(span, first_span(download));
    assert_eq!([&span["parentSpanId"], &span["endTimeUnixNano"]], ["0000000000000001", "1790000001500001000"]);
}

#[test]
fn otlp_is_read_from_api_answers_and_with_short_ids() {
    let request =
        |key: &str, id: &str| json!({key: [{"scopeSpans": [{"spans": [{"traceId": id, "spanId": "01".repeat(8)}]}]}]});
    let expected = first_span(request("resourceSpans", &format!("{:032x}", 0xabc)));
    let short = request("resource_spans", "ABC");
    for document in
        [json!({"result": short}), json!({"trace": short, "metrics": {}}), json!([short]), request("batches", "abc")]
    {
        assert_eq!(first_span(document), expected);
    }
}

#[test]
fn a_version_1_span_with_both_ends_becomes_two() {
    let at =
        |time: u64, value, service| json!({"timestamp": time, "value": value, "endpoint": {"serviceName": service}});
    let call = json!({
        "traceId": "a", "id": "b", "annotations": [at(1, "cs", "web"), at(2, "sr", "db"), at(3, "ss", "db"), at(4, "cr", "web")],
        "binaryAnnotations": [{"key": "rows", "value": 3, "endpoint": {"serviceName": "db"}}],
    });
    let otlp = json::from_batch(&read(call.to_string()));
    let side = |index: usize| {
        let (resource, span) =
            (&otlp["resourceSpans"][index]["resource"], &otlp["resourceSpans"][index]["scopeSpans"][0]["spans"][0]);
        json!([
            resource["attributes"][0]["value"]["stringValue"],
            span["kind"],
            span["startTimeUnixNano"],
            span["endTimeUnixNano"],
            span["attributes"][0]["key"]
        ])
    };
    assert_eq!([side(0), side(1)], [json!(["web", 3, "1000", "4000", null]), json!(["db", 2, "2000", "3000", "rows"])]);
}

#[test]
fn a_message_of_two_formats_is_ambiguous_unless_one_is_named() {
    let span = json!({"trace_id": "a", "span_id": "b", "name": "x", "start_time": "2026-01-01T00:00:00Z", "operation_name": "y"});
    assert_eq!(detect(span.to_string()).unwrap_err(), DecodeError::Ambiguous(Encoding::JaegerJson, Encoding::SpanJson));
    assert_eq!(Encoding::SpanJson.decode(span.to_string()).unwrap().batch.len(), 1);
    let with_otlp = json!({"resourceSpans": [], "spans": [span]});
    assert_eq!(
        detect(with_otlp.to_string()).unwrap_err(),
        DecodeError::Ambiguous(Encoding::OtlpJson, Encoding::JaegerJson)
    );
}

#[test]
fn an_invalid_span_costs_no_other_and_the_unrecognised_is_no_success() {
    let spans = json!([{"traceId": "a", "id": "b"}, {"traceId": "a", "id": "not hex", "name": "bad"}, {"traceId": "0", "id": "c"}]);
    let parsed = detect(spans.to_string()).unwrap().1;
    let refused = parsed.refused.unwrap();
    assert_eq!((parsed.batch.len(), refused.spans), (1, 2));
    assert!(refused.reason.contains("\"bad\" is invalid: `id` is not an ID"), "{refused:?}");
    for other in [r#"{"name": "a package"}"#, r#"[{"id": 1}]"#, "[1, 2]", "plain text", "\x08\x01"] {
        assert!(matches!(detect(other), Err(DecodeError::Unrecognised(_))), "{other}");
        let is_success = |encoding: &Encoding| encoding.decode(other).is_ok_and(|parsed| parsed.refused.is_none());
        assert!(!Encoding::ALL.iter().any(is_success), "{other}");
    }
}

#[test]
fn size_and_nesting_are_limited() {
    let error = |encoding: Encoding, message: Vec<u8>| encoding.decode(message).unwrap_err().to_string();
    let many = 4_000_001;
    for encoding in [Encoding::JaegerJson, Encoding::ZipkinJson, Encoding::SpanJson] {
        assert!(error(encoding, b"[".repeat(100_000)).contains("recursion limit"));
    }
    for encoding in [Encoding::JaegerThrift, Encoding::ZipkinThrift] {
        assert!(
            error(encoding, [&b"\x02\x00\x63\x01"[..], &b"\x0c\x00\x63".repeat(100_000)].concat())
                .contains("nested more than 64")
        );
        assert!(error(encoding, b"\x0f\x00\x02\x0c\x7f\xff\xff\xff".into()).contains("length exceeds"));
    }
    for (encoding, message) in [
        (Encoding::ZipkinJson, [b"[", &b"0,".repeat(many)[..], b"0]"].concat()),
        (Encoding::ZipkinProto, b"\x0a\x00".repeat(many)),
        (Encoding::JaegerProto, b"\x42\x00".repeat(many)),
        (Encoding::ZipkinThrift, [&[12][..], &(many as u32).to_be_bytes(), &vec![0; many]].concat()),
    ] {
        assert_eq!(error(encoding, message), DecodeError::TooManyValues.to_string());
    }
}

#[test]
fn sampling_is_fair_to_sequential_ids_and_nested() {
    let kept = |ratio| {
        BTreeSet::from_iter((1..=20_000u128).filter(|id| TraceId::from_bytes(id.to_be_bytes()).is_sampled(ratio)))
    };
    assert!((1850..2150).contains(&kept(0.1).len()) && kept(0.1).is_subset(&kept(0.2)));
    assert_eq!([kept(0.0).len(), kept(1.0).len()], [0, 20_000]);
    let upper_half_only = (1..=20_000u128).filter(|id| TraceId::from_bytes((id << 64).to_be_bytes()).is_sampled(0.1));
    assert!((1850..2150).contains(&upper_half_only.count()));
    // Gateways of different releases must agree, so this may never change.
    assert_eq!(Vec::from_iter(kept(0.1).into_iter().take(3)), [7, 10, 15]);
}

#[test]
fn a_wrong_strategy_is_named() {
    for (file, cause) in [
        (
            json!({"default_strategy": {"type": "probabilistic", "param": 25}}),
            "\"default\": its `param` must be from 0 to 1",
        ),
        (json!({"service_strategies": [{"service": "cart", "type": "adaptive"}]}), "\"cart\": its `type` must be"),
        (json!({"strategies": []}), "neither `default_strategy`"),
    ] {
        assert!(Table::parse(&file.to_string()).unwrap_err().to_string().contains(cause), "{file}");
    }
}

#[test]
fn spans_in_a_place_where_they_would_be_ignored_are_an_error() {
    let span = json!({"traceId": "01".repeat(16), "spanId": "01".repeat(8)});
    let good = json!({"resourceSpans": [{"scopeSpans": [{"spans": [span]}]}]});
    for document in
        [json!({"resourceSpans": [{"spans": [span]}]}), json!({"batches": [{"spans": [span]}]}), json!([good, span])]
    {
        assert!(detect(document.to_string()).is_err(), "{document}");
    }
    let answer = detect(json!({"data": [], "errors": [{"msg": "trace not found"}]}).to_string()).unwrap().1;
    assert!(answer.refused.unwrap().reason.contains("trace not found"));
    let flat = Encoding::SpanJson.encode(&read(good.to_string())).unwrap().concat();
    assert_eq!(Encoding::JaegerJson.decode(flat).unwrap_err().to_string(), "invalid jaeger_json: it is span_json");
}

#[test]
fn a_text_that_was_cut_inside_a_character_keeps_its_span() {
    let cut = read(r#"[{"traceId": "a", "id": "b", "name": "\ud83e\udd80 \\ud83e \ud83e"}]"#);
    assert!(cut.describe(0).unwrap().contains("🦀 \\\\ud83e \u{fffd}"), "{:?}", cut.describe(0));
    let mut thrift = sample("jaeger-http.bin");
    let at = thrift.windows(2).position(|pair| pair == "ö".as_bytes()).unwrap();
    thrift[at + 1] = b'!';
    assert!(read(thrift).describe(0).unwrap().contains("gr\u{fffd}!ße"));
}

#[test]
fn an_event_does_not_make_a_span_one_of_version_1() {
    let span = first_span(
        json!({"traceId": "a", "id": "b", "localEndpoint": {}, "binaryAnnotations": [], "annotations": [{"value": "ms"}]}),
    );
    assert_eq!((&span["kind"], &span["events"][0]["name"]), (&Value::Null, &json!("ms")));
}
