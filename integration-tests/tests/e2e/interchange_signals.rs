//! For logs and metrics too, either half can be swapped for the OpenTelemetry Collector's.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, KeyValueList};
use prost::Message as _;
use rdkafka::Message;
use spanferry_integration_tests::audit::Key;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::collector::{self, Setup};
use spanferry_integration_tests::generator::{self, MetricsGenerator, attribute, text};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{Signal, items};

/// A record's key and partition.
type Place = (Vec<u8>, i32);

/// Where each item is, or `None` if its record has no key, and so may be anywhere.
fn places(pipeline: &Pipeline, signal: Signal) -> BTreeMap<Key, Option<Place>> {
    let mut places = BTreeMap::new();
    for record in pipeline.topic_of(signal).records() {
        let place = record.key().map(|key| (key.to_vec(), record.partition()));
        let items = items::decode(signal, record.payload().unwrap()).unwrap();
        places.extend(items.iter().map(|item| (item.key, place.clone())));
    }
    places
}

/// Sends the requests through each gateway and the other's consumer. Returns the places, which are the same for both.
fn swap_halves(signals: &'static [Signal; 1], requests: &[Bytes]) -> BTreeSet<Option<Place>> {
    let [signal] = *signals;
    let [ours, theirs] = [(); 2].map(|()| Pipeline::shared().carrying(signals));
    let [behind_ours, behind_theirs] = [(); 2].map(|()| Backend::start().strict());

    let acknowledged = ours.gateway(&[]).send_encoded_as(signal, requests);
    let _their_consumer = collector::consumer(&ours, Setup::Safe, &behind_theirs.url());

    theirs.topic_of(signal).create(12, &[]);
    let (_their_gateway, url) = collector::gateway(&theirs, Setup::Safe);
    for request in requests {
        assert!(client::post(&url, &[PROTOBUF], request.clone()).is_acknowledgement());
    }
    let _our_consumer = theirs.consumer(&behind_ours.url(), &[]);

    behind_theirs.audit(&acknowledged).assert_exactly_once();
    behind_ours.audit(&acknowledged).assert_exactly_once();
    let our_places = places(&ours, signal);
    let their_places = places(&theirs, signal);
    for item in acknowledged.keys() {
        assert_eq!(our_places[&item], their_places[&item], "{item:x?}");
    }
    our_places.into_values().collect()
}

#[test]
fn logs_pass_in_both_directions_with_the_same_keys_and_partitions() {
    let requests = [(); 5].map(|()| generator::logs(160).encode_to_vec().into());
    let places = swap_halves(&[Signal::Logs], &requests);
    assert!(places.contains(&None));
    assert_eq!(places.iter().flatten().count(), 100, "one for each trace");
}

#[test]
fn metrics_pass_in_both_directions_in_order_with_the_same_keys_and_partitions() {
    let list = ArrayValue { values: vec![AnyValue { value: Some(Value::IntValue(-1)) }] };
    let map = KeyValueList { values: vec![text("z", "last"), text("a", "first")] };
    let of_every_type = [
        attribute("whole", Value::IntValue(7)),
        attribute("real", Value::DoubleValue(1.5)),
        attribute("flag", Value::BoolValue(true)),
        attribute("blob", Value::BytesValue(vec![0, 0xff])),
        attribute("list", Value::ArrayValue(list)),
        attribute("map", Value::KvlistValue(map)),
    ];
    let mut generator = MetricsGenerator::new(20);
    let requests = [(); 10].map(|()| {
        let mut request = generator.request();
        request.resource_metrics[0].resource = None;
        request.resource_metrics[1].resource.as_mut().unwrap().attributes.extend(of_every_type.clone());
        request.encode_to_vec().into()
    });
    let places = swap_halves(&[Signal::Metrics], &requests);
    assert!(!places.contains(&None));
    assert_eq!(places.len(), 20, "one for each resource");
}
