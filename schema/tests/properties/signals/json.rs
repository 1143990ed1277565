//! OTLP JSON, in both directions.

use opentelemetry_proto::tonic::metrics::v1::MetricsData;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value::{AsDouble, AsInt};
use proptest::prelude::*;
use proptest::sample::Index;
use prost::Message;
use serde_json::{Value, json};
use spanferry_schema::{Batch, DecodeError, Parsed, Signal, json};

use super::generate::{Numbers, request};
use super::items::*;
use crate::json::{any_json, pointers};
use crate::model::{config, delimited, scramble_as};

fn read(signal: Signal, document: &Value) -> Result<Parsed, DecodeError> {
    Batch::parse_json_as(signal, document.to_string().as_bytes())
}

fn of_metrics(metrics: Value) -> Value {
    json!({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]})
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn reads_what_opentelemetry_proto_writes(request in request(Numbers::Finite)) {
        let batch = flawless(read(request.signal, &request.json).unwrap());
        prop_assert_eq!(items_of(&batch), items(request.signal, &request.protobuf));
    }

    #[test]
    fn reads_back_what_it_writes(request in request(Numbers::Any), seed: u32) {
        let signal = request.signal;
        let written = json::from_batch(&parse(signal, &scramble_as(signal, &request.protobuf, 0, seed)));
        let batch = flawless(read(signal, &written).unwrap());
        prop_assert_eq!(comparable(signal, items_of(&batch)), comparable(signal, items(signal, &request.protobuf)));
    }

    #[test]
    fn any_value_within_an_item_costs_at_most_that_item(mut request in request(Numbers::Finite), place: Index, odd in any_json()) {
        let is_within_item = |pointer: &String| {
            let below = pointer.split_once("/logRecords/").or(pointer.split_once("/dataPoints/"));
            below.is_some_and(|(_, below)| below.contains('/'))
        };
        let places = Vec::from_iter(pointers(&request.json, "").into_iter().filter(is_within_item));
        prop_assume!(!places.is_empty());
        *request.json.pointer_mut(place.get::<String>(&places)).unwrap() = odd;

        let expected = items(request.signal, &request.protobuf);
        let parsed = read(request.signal, &request.json).unwrap();
        let found = items_of(&parsed.batch);
        let refused = parsed.refused.map_or(0, |refused| refused.spans as usize);
        prop_assert_eq!(found.len() + refused, expected.len());
        prop_assert!(refused + found.iter().filter(|item| !expected.contains(item)).count() <= 1);
    }
}

#[test]
fn the_samples_are_written_as_they_were_read() {
    for (signal, sample) in [(Signal::Logs, LOGS), (Signal::Metrics, METRICS)] {
        let batch = flawless(Batch::parse_json_as(signal, sample).unwrap());
        assert_eq!(json::from_batch(&batch), serde_json::from_slice::<Value>(sample).unwrap());
    }
}

#[test]
fn signed_packed_and_special_numbers_mean_the_same_to_prost() {
    let batch = flawless(Batch::parse_json_as(Signal::Metrics, METRICS).unwrap());
    let request = MetricsData::decode(batch.otlp().clone()).unwrap();
    let data =
        Vec::from_iter(request.resource_metrics[0].scope_metrics[0].metrics.iter().flat_map(|metric| &metric.data));
    let [Data::Gauge(gauge), Data::Sum(sum), Data::Histogram(histogram), Data::ExponentialHistogram(exponential), _] =
        data[..]
    else {
        panic!("{data:?}")
    };
    assert_eq!(gauge.data_points[0].value, Some(AsInt(-18)));
    assert!(matches!(gauge.data_points[1].value, Some(AsDouble(value)) if value.is_nan()));
    assert_eq!(sum.data_points[0].value, Some(AsInt((1 << 53) + 1)));
    let point = &histogram.data_points[0];
    assert_eq!((&point.bucket_counts[..], &point.explicit_bounds[..]), (&[2, 0, 3][..], &[-0.5, 0.25][..]));
    assert_eq!((point.sum, point.min, point.max), (Some(0.0), None, Some(f64::INFINITY)));
    let point = &exponential.data_points[0];
    let buckets = point.positive.as_ref().unwrap();
    assert_eq!((point.scale, buckets.offset, &buckets.bucket_counts[..]), (-3, i32::MIN, &[300, 0, 1][..]));
}

fn point_as_json(kind: u32, point: &[u8]) -> Value {
    let request = [1, kind, 2, 2, 1].iter().fold(point.to_vec(), |inner, &number| delimited(number, &inner));
    let written = json::from_batch(&parse(Signal::Metrics, &request));
    let metric = written["resourceMetrics"][0]["scopeMetrics"][0]["metrics"][0].as_object().unwrap();
    metric.values().next().unwrap()["dataPoints"][0].clone()
}

#[test]
fn a_list_of_numbers_may_be_packed_in_parts_or_not_at_all() {
    let buckets = [delimited(2, &[1, 2]), vec![0x10, 3], delimited(2, &[4])].concat();
    assert_eq!(point_as_json(10, &delimited(8, &buckets)), json!({"positive": {"bucketCounts": ["1", "2", "3", "4"]}}));
}

#[test]
fn of_two_values_of_a_point_the_last_is_written() {
    let as_double = [&[0x21][..], &1.5f64.to_le_bytes()].concat();
    let as_int = [&[0x31][..], &7i64.to_le_bytes()].concat();
    assert_eq!(point_as_json(5, &[&as_double[..], &as_int].concat()), json!({"asInt": "7"}));
    assert_eq!(point_as_json(5, &[as_int, as_double].concat()), json!({"asDouble": 1.5}));
}

#[test]
fn a_gap_in_a_list_of_buckets_refuses_its_point() {
    let points = json!([{"bucketCounts": [1, null, 2]}, {"bucketCounts": [1, 0, 2]}]);
    let parsed = read(Signal::Metrics, &of_metrics(json!([{"histogram": {"dataPoints": points}}]))).unwrap();
    assert_eq!(parsed.batch.len(), 1);
    assert!(parsed.refused.unwrap().reason.contains("`bucketCounts`"));
}

#[test]
fn a_metric_of_an_unknown_kind_is_refused_and_costs_no_other() {
    let data = json!({"dataPoints": [{"asInt": 1}]});
    let metrics = json!([
        {"name": "later", "sketch": data, "gauge": null},
        {"name": "annotated", "comment": "fine", "gauge": data},
        {"name": "without data"},
    ]);
    let parsed = read(Signal::Metrics, &of_metrics(metrics)).unwrap();
    assert_eq!(parsed.batch.len(), 1);
    let refused = parsed.refused.unwrap();
    assert!(refused.spans == 1 && refused.reason.contains("the metric \"later\" is invalid"), "{refused:?}");
}

#[test]
fn items_in_the_wrong_place_or_of_another_signal_are_no_empty_success() {
    let misplaced = read(Signal::Logs, &json!({"resourceLogs": [{"logRecords": [{}]}]})).unwrap_err();
    assert!(misplaced.to_string().contains("log records belong in"), "{misplaced}");
    let misplaced = read(Signal::Metrics, &of_metrics(json!([{"dataPoints": [{}]}]))).unwrap_err();
    assert!(misplaced.to_string().contains("data points belong in"), "{misplaced}");
    assert_eq!(Batch::parse_json_as(Signal::Logs, METRICS).unwrap_err(), DecodeError::NotOfSignal(Signal::Logs));
}
