//! Protobuf that is damaged or invalid.

use opentelemetry_proto::tonic::logs::v1::LogsData;
use opentelemetry_proto::tonic::metrics::v1::MetricsData;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use prost::Message;
use spanferry_schema::{Batch, Merger, Signal, json};

use super::generate::{Numbers, request};
use super::items::*;
use crate::model::{config, delimited, scramble_as};
use crate::repair::{CUT_CHARACTERS, MARK, mark_strings, replace};

fn prost_reads(signal: Signal, bytes: &[u8]) -> bool {
    if signal == Signal::Logs { LogsData::decode(bytes).is_ok() } else { MetricsData::decode(bytes).is_ok() }
}

/// What passes is valid for `prost` in every form, and is all that `prost` finds unless something was refused.
fn assert_sound(signal: Signal, bytes: &[u8]) {
    let mut merger = Merger::new(signal);
    let pushed = merger.push(bytes);
    let merged = sorted(items_of(&merger.finish()));
    let Ok(parsed) = Batch::parse_as(signal, bytes.to_vec()) else {
        return assert!(pushed.is_err() && merged.is_empty());
    };
    assert_eq!(sorted(items_of(&parsed.batch)), merged);
    assert_eq!(
        sorted(cut(&parsed.batch, 300).iter().flat_map(|record| items(signal, &record.value)).collect()),
        merged
    );
    let written = json::from_batch(&parsed.batch).to_string();
    assert_eq!(flawless(Batch::parse_json_as(signal, written.as_bytes()).unwrap()).len(), merged.len());
    if parsed.refused.is_none() && prost_reads(signal, bytes) {
        assert_eq!(sorted(items(signal, bytes)), merged);
    }
}

/// A request whose one scope has these log records or metrics.
fn request_of(children: &[Vec<u8>]) -> Vec<u8> {
    let scope = Vec::from_iter(children.iter().flat_map(|child| delimited(2, child)));
    delimited(1, &delimited(2, &scope))
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn truncated_input_is_refused_exactly_when_prost_refuses_it(request in request(Numbers::Any), cut: Index) {
        let bytes = &request.protobuf[..cut.index(request.protobuf.len() + 1)];
        prop_assert_eq!(Batch::parse_as(request.signal, bytes.to_vec()).is_ok(), prost_reads(request.signal, bytes));
    }

    #[test]
    fn whatever_passes_after_damage_is_sound(request in request(Numbers::Any), flips in vec((any::<Index>(), 1u8..), 1..12)) {
        prop_assume!(!request.protobuf.is_empty());
        for (position, mask) in flips {
            let mut bytes = request.protobuf.clone();
            *position.get_mut(&mut bytes) ^= mask;
            assert_sound(request.signal, &bytes);
        }
    }

    #[test]
    fn whatever_passes_of_arbitrary_bytes_is_sound(bytes in vec(prop_oneof![0..0x60u8, any::<u8>()], 0..12)) {
        let as_point = delimited(5, &delimited(1, &bytes));
        for signal in [Signal::Logs, Signal::Metrics] {
            assert_sound(signal, &bytes);
            assert_sound(signal, &request_of(std::slice::from_ref(&bytes)));
            assert_sound(signal, &request_of(std::slice::from_ref(&as_point)));
        }
    }

    #[test]
    fn bad_bytes_in_every_string_are_replaced_and_nothing_else_changes(
        mut request in request(Numbers::Finite),
        cut in select(&CUT_CHARACTERS[..]),
        seed: u32,
    ) {
        let signal = request.signal;
        mark_strings(&mut request.json, "");
        let json = serde_json::to_vec(&request.json).unwrap();
        let marked = flawless(Batch::parse_json_as(signal, &json).unwrap());
        prop_assume!(!marked.is_empty());
        let protobuf = scramble_as(signal, marked.otlp(), 0, seed);
        let expected = parse(signal, &replace(&protobuf, MARK.as_bytes(), "\u{fffd}".as_bytes()));

        let parsed = Batch::parse_as(signal, replace(&protobuf, MARK.as_bytes(), cut)).unwrap();
        prop_assert_eq!((parsed.refused, parsed.repairs.text), (None, true));
        prop_assert_eq!(parsed.batch.otlp(), expected.otlp());

        let parsed = Batch::parse_json_as(signal, &replace(&json, MARK.as_bytes(), cut)).unwrap();
        prop_assert_eq!((parsed.refused, parsed.repairs.text), (None, true));
        prop_assert_eq!(items_of(&parsed.batch), items_of(&expected));
    }
}

#[track_caller]
fn assert_only_one_is_refused(signal: Signal, with: &[Vec<u8>], without: &[Vec<u8>], cause: &str) {
    let parsed = Batch::parse_as(signal, request_of(with)).unwrap();
    assert_eq!(items_of(&parsed.batch), items(signal, &request_of(without)));
    let refused = parsed.refused.unwrap();
    assert!(refused.spans == 1 && refused.reason.contains(cause), "{refused:?}");
    assert!(!refused.reason.contains("secret"), "{refused:?}");
}

#[test]
fn an_invalid_log_record_is_named_without_its_body_and_costs_no_other() {
    let good = delimited(5, &delimited(1, b"secret"));
    for (fault, cause) in [
        (delimited(1, b"noon"), "`timeUnixNano` has the wrong protobuf wire type"),
        (vec![0x1a, 9], "ends in the middle of a field"),
    ] {
        let with = [good.clone(), [good.clone(), fault].concat(), good.clone()];
        assert_only_one_is_refused(Signal::Logs, &with, &[good.clone(), good.clone()], cause);
    }
}

#[test]
fn an_invalid_id_of_a_log_record_or_an_exemplar_counts_as_none() {
    let body = delimited(5, &delimited(1, b"kept"));
    let record = [body.clone(), delimited(9, &[1; 5]), delimited(10, &[1; 16])].concat();
    let with_exemplar = |exemplar: &[u8]| metric(7, &[&delimited(5, exemplar)]);
    let cases =
        [(Signal::Logs, record, body), (Signal::Metrics, with_exemplar(&delimited(5, &[1; 3])), with_exemplar(&[]))];
    for (signal, sent, kept) in cases {
        let parsed = Batch::parse_as(signal, request_of(&[sent])).unwrap();
        assert!(parsed.refused.is_none() && parsed.repairs.values);
        assert_eq!(parsed.batch.otlp()[..], request_of(&[kept]));
    }
    let json = br#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"traceId":"0"},{"spanId":"no hex!"}]}]}]}"#;
    let parsed = Batch::parse_json_as(Signal::Logs, json).unwrap();
    assert!(parsed.batch.len() == 2 && parsed.repairs.values);
}

/// A metric of the kind that has this field number.
fn metric(kind: u32, points: &[&[u8]]) -> Vec<u8> {
    let data = Vec::from_iter(points.iter().flat_map(|point| delimited(1, point)));
    [delimited(1, b"m"), delimited(kind, &data)].concat()
}

#[test]
fn an_invalid_point_costs_no_other_of_its_metric() {
    for (kind, bad, cause) in [
        (5, vec![0x18, 1], "in \"m\" is invalid: `timeUnixNano` has the wrong protobuf wire type"),
        (9, delimited(6, &[0; 9]), "ends in the middle of a field"),
        (10, delimited(8, &delimited(2, &[0x80])), "ends in the middle of a field"),
    ] {
        let with = [metric(kind, &[&[], &bad, &[]])];
        assert_only_one_is_refused(Signal::Metrics, &with, &[metric(kind, &[&[], &[]])], cause);
    }
}

#[test]
fn an_invalid_metric_costs_no_other() {
    let good = metric(5, &[&[]]);
    for (bad, cause) in [
        (metric(4, &[&[]]), "one that is not known"),
        ([metric(5, &[&[]]), metric(7, &[&[]])].concat(), "more than one kind of data"),
        (vec![0x28, 1], "`gauge` has the wrong protobuf wire type"),
        ([metric(5, &[&[]]), vec![0x18, 1]].concat(), "invalid resource, scope or metric"),
    ] {
        let with = [good.clone(), bad, good.clone()];
        assert_only_one_is_refused(Signal::Metrics, &with, &[good.clone(), good.clone()], cause);
    }
}

#[test]
fn an_invalid_metric_without_data_is_left_out_of_the_batch() {
    let good = metric(5, &[&[]]);
    for bad in [vec![0x08, 1], delimited(1, b"\xff")] {
        let batch = parse(Signal::Metrics, &request_of(&[good.clone(), bad]));
        assert_eq!(batch.otlp()[..], request_of(std::slice::from_ref(&good)));
    }
}
