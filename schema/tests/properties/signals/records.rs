//! Parsing, cutting and merging.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use spanferry_schema::{Batch, Encoding, Merger, Signal};

use super::generate::{Generated, Numbers, metrics, request};
use super::items::*;
use crate::model::{assert_unknown_fields_kept, config, scramble_as};

fn scrambled(request: &Generated, seed: u32) -> Batch {
    parse(request.signal, &scramble_as(request.signal, &request.protobuf, 0, seed))
}

fn max_bytes() -> impl Strategy<Value = usize> {
    prop_oneof![4 => 1usize..6000, 1 => Just(usize::MAX)]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn records_hold_every_item_unchanged_within_their_limit(request in request(Numbers::Any), seed: u32, max in max_bytes()) {
        let signal = request.signal;
        let expected = items(signal, &request.protobuf);
        let batch = scrambled(&request, seed);
        prop_assert_eq!(&items_of(&batch), &expected);

        let records = cut(&batch, max);
        let keys = Vec::from_iter(batch.keys(Encoding::OtlpProto).map(|key| key.map(|key| key.to_vec())));
        let mut owners = BTreeMap::new();
        let mut indexes: Vec<usize> = Vec::new();
        for record in &records {
            let found = items(signal, &record.value);
            prop_assert!(record.value.len() <= max || found.len() == 1);
            prop_assert_eq!(&found, &Vec::from_iter(record.indexes.iter().map(|&index| expected[index].clone())));
            prop_assert!(record.indexes.iter().all(|&index| keys[index] == record.key));
            let owner = owners.entry(&record.key).or_insert(found[0].owner.clone());
            prop_assert!(found.iter().all(|item| item.owner == *owner));
            if signal == Signal::Logs {
                prop_assert_eq!(&record.key, &(!owner.is_empty()).then(|| hex::encode(owner).into_bytes()));
            }
            assert_unknown_fields_kept(signal, &record.value, 0);
            indexes.extend(&record.indexes);
        }
        indexes.sort();
        prop_assert_eq!(indexes, Vec::from_iter(0..expected.len()));
        prop_assert_eq!(batch.records(max).total_bytes(), records.iter().map(|record| record.value.len()).sum::<usize>());
    }

    #[test]
    fn the_points_of_a_resource_keep_their_order_or_are_split_in_order_of_time(
        request in metrics(Numbers::Any),
        max in max_bytes(),
    ) {
        let batch = parse(Signal::Metrics, &request.protobuf);
        let all = items_of(&batch);
        let records = cut(&batch, max);
        for whole in cut(&batch, usize::MAX) {
            let owner = &all[whole.indexes[0]].owner;
            let mut expected = Vec::from_iter(all.iter().filter(|point| point.owner == *owner).cloned());
            prop_assert_eq!(&items(Signal::Metrics, &whole.value), &expected);

            let pieces = Vec::from_iter(records.iter().filter(|record| record.key == whole.key));
            if whole.value.len() > max {
                expected.sort_by_key(|point| point.time);
            } else {
                prop_assert_eq!(pieces.len(), 1);
            }
            prop_assert_eq!(Vec::from_iter(pieces.iter().flat_map(|piece| items(Signal::Metrics, &piece.value))), expected);
        }
    }

    #[test]
    fn merging_keeps_every_item_and_the_order_of_points(request in request(Numbers::Any), seed: u32, max in max_bytes()) {
        let signal = request.signal;
        let records = cut(&scrambled(&request, seed), max);
        let inputs = Vec::from_iter(records.iter().map(|record| items(signal, &record.value)));
        let mut merger = Merger::new(signal);
        for (record, input) in records.iter().zip(&inputs) {
            let merged = merger.push(&record.value).unwrap();
            prop_assert_eq!((merged.spans, merged.refused), (input.len(), None));
        }
        let batch = merger.finish();
        let found = items_of(&batch);
        for (item, (input, position)) in found.iter().zip(batch.inputs().zip(batch.positions())) {
            prop_assert_eq!(item, &inputs[input][position as usize]);
        }
        prop_assert_eq!(comparable(signal, found), comparable(signal, inputs.concat()));
        if !batch.is_empty() {
            assert_unknown_fields_kept(signal, batch.otlp(), 0);
        }
        prop_assert_eq!(merger.finish().signal(), signal);
    }

    #[test]
    fn a_filter_keeps_exactly_the_chosen_items(request in request(Numbers::Any), chosen in vec(any::<bool>(), 7)) {
        let batch = parse(request.signal, &request.protobuf);
        let all = items_of(&batch);
        let is_chosen = |index: usize| chosen[index % chosen.len()];
        let expected = Vec::from_iter((0..all.len()).filter(|&index| is_chosen(index)).map(|index| all[index].clone()));
        let filtered = batch.filter(is_chosen);
        let found = items_of(&filtered);
        prop_assert_eq!(&found, &Vec::from_iter(filtered.positions().map(|position| all[position as usize].clone())));
        prop_assert_eq!(comparable(request.signal, found), comparable(request.signal, expected));
    }

    #[test]
    fn halves_hold_every_item_and_the_earlier_points_come_first(request in request(Numbers::Any)) {
        let batch = parse(request.signal, &request.protobuf);
        let all = items_of(&batch);
        let [first, second] = batch.halves().map(|half| items_of(&half));
        prop_assert_eq!(first.len(), all.len() / 2);
        if request.signal == Signal::Metrics {
            prop_assert!(first.iter().all(|early| second.iter().all(|late| early.time <= late.time)));
            for half in [&first, &second] {
                let mut rest = all.iter();
                prop_assert!(half.iter().all(|point| rest.any(|other| other == point)), "the order changed");
            }
        }
        prop_assert_eq!(sorted([first, second].concat()), sorted(all));
    }

    #[test]
    fn fit_refuses_exactly_the_items_that_no_record_can_hold(request in request(Numbers::Any), max in 1usize..900) {
        let batch = parse(request.signal, &request.protobuf);
        let (small, large): (Vec<_>, Vec<_>) = items_of(&batch).into_iter().partition(|item| item.alone.len() <= max);
        let fitted = batch.fit(max);
        prop_assert_eq!(comparable(request.signal, items_of(&fitted.batch)), comparable(request.signal, small));
        prop_assert_eq!(fitted.refused.map_or(0, |refused| refused.spans), large.len() as u64);
    }
}

/// Each line has a resource's attributes, and what the hash function of the Collector 0.165 makes of them.
#[test]
fn the_key_of_metrics_is_the_collectors() {
    let vectors = include_str!("../../../../integration-tests/fixtures/metric-keys.tsv");
    for line in vectors.lines() {
        let (attributes, expected) = line.split_once('\t').unwrap();
        let scopes = r#"[{"metrics": [{"gauge": {"dataPoints": [{}]}}]}]"#;
        let json = format!(
            r#"{{"resourceMetrics": [{{"resource": {{"attributes": {attributes}}}, "scopeMetrics": {scopes}}}]}}"#
        );
        let batch = flawless(Batch::parse_json_as(Signal::Metrics, json.as_bytes()).unwrap());
        assert_eq!(hex::encode(cut(&batch, usize::MAX)[0].key.as_ref().unwrap()), expected, "{attributes}");
    }
    assert_eq!(vectors.lines().count(), 10);
}
