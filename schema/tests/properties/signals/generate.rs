//! Generated requests of logs and metrics.

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope};
use opentelemetry_proto::tonic::logs::v1::*;
use opentelemetry_proto::tonic::metrics::v1::exponential_histogram_data_point::Buckets;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::summary_data_point::ValueAtQuantile;
use opentelemetry_proto::tonic::metrics::v1::*;
use opentelemetry_proto::tonic::resource::v1::Resource;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use prost::Message;
use spanferry_schema::Signal;

use crate::model::{attribute, attributes, text, value};

/// A request in both of the forms that `opentelemetry-proto` writes.
#[derive(Debug, Clone)]
pub struct Generated {
    pub signal: Signal,
    pub protobuf: Vec<u8>,
    /// It is right only if all numbers are finite.
    pub json: serde_json::Value,
}

#[derive(Clone, Copy)]
pub enum Numbers {
    Finite,
    Any,
}

pub fn request(numbers: Numbers) -> impl Strategy<Value = Generated> {
    prop_oneof![1 => logs(), 2 => metrics(numbers)]
}

pub fn logs() -> impl Strategy<Value = Generated> {
    let scope_logs = (scope(), vec(log_record(), 0..4), url()).prop_map(|(scope, log_records, schema_url)| ScopeLogs {
        scope,
        log_records,
        schema_url,
    });
    let resource_logs = (resource(), vec(scope_logs, 0..3), url())
        .prop_map(|(resource, scope_logs, schema_url)| ResourceLogs { resource, scope_logs, schema_url });
    vec(resource_logs, 0..5).prop_map(|resource_logs| generated(Signal::Logs, &LogsData { resource_logs }))
}

pub fn metrics(numbers: Numbers) -> impl Strategy<Value = Generated> {
    let scope_metrics = (scope(), vec(metric(numbers), 0..3), url())
        .prop_map(|(scope, metrics, schema_url)| ScopeMetrics { scope, metrics, schema_url });
    let resource_metrics = (resource(), vec(scope_metrics, 0..3), url())
        .prop_map(|(resource, scope_metrics, schema_url)| ResourceMetrics { resource, scope_metrics, schema_url });
    vec(resource_metrics, 0..5)
        .prop_map(|resource_metrics| generated(Signal::Metrics, &MetricsData { resource_metrics }))
}

fn generated(signal: Signal, request: &(impl Message + serde::Serialize)) -> Generated {
    Generated { signal, protobuf: request.encode_to_vec(), json: serde_json::to_value(request).unwrap() }
}

fn url() -> impl Strategy<Value = String> {
    select(&["", "https://example.com/1"][..]).prop_map(String::from)
}

/// There are few, so that a request has the same one again, also with its attributes in another order.
fn resource() -> impl Strategy<Value = Option<Resource>> {
    const KEYS: &[&[&str]] = &[&[], &["a"], &["a", "b"], &["b", "a"]];
    let keys = select(KEYS);
    let named = |key: &&str| attribute((key.to_string(), AnyValue { value: Some(Value::BoolValue(true)) }));
    option::of(
        keys.prop_map(move |keys| Resource { attributes: keys.iter().map(named).collect(), ..Default::default() }),
    )
}

fn scope() -> impl Strategy<Value = Option<InstrumentationScope>> {
    option::of("[ab]".prop_map(|name| InstrumentationScope { name, ..Default::default() }))
}

fn id(bytes: usize) -> impl Strategy<Value = Vec<u8>> {
    prop_oneof![Just(Vec::new()), (0u8..3).prop_map(move |byte| vec![byte * 101; bytes])]
}

prop_compose! {
    fn log_record()(
        times: [u64; 2],
        counts: [u32; 2],
        severity_number in 0..25,
        severity_text in text(),
        event_name in text(),
        body in option::of(value()),
        attributes in attributes(),
        trace_id in id(16),
        span_id in id(8),
    ) -> LogRecord {
        LogRecord {
            time_unix_nano: times[0],
            observed_time_unix_nano: times[1],
            dropped_attributes_count: counts[0],
            flags: counts[1],
            severity_number,
            severity_text,
            event_name,
            body,
            attributes,
            trace_id,
            span_id,
        }
    }
}

fn double(numbers: Numbers) -> BoxedStrategy<f64> {
    let special = select(&[f64::NAN, f64::INFINITY, f64::NEG_INFINITY][..]);
    match numbers {
        Numbers::Finite => any::<f64>().boxed(),
        Numbers::Any => prop_oneof![3 => any::<f64>(), 1 => special].boxed(),
    }
}

/// Many points share one, so that their order shows whether sorting is stable.
fn time() -> impl Strategy<Value = u64> {
    prop_oneof![0..4u64, any::<u64>()]
}

fn exemplars(numbers: Numbers) -> BoxedStrategy<Vec<Exemplar>> {
    let value =
        prop_oneof![double(numbers).prop_map(exemplar::Value::AsDouble), any::<i64>().prop_map(exemplar::Value::AsInt)];
    let fields = (attributes(), time(), id(8), id(16), option::of(value));
    let exemplar = fields.prop_map(|(filtered_attributes, time_unix_nano, span_id, trace_id, value)| Exemplar {
        filtered_attributes,
        time_unix_nano,
        span_id,
        trace_id,
        value,
    });
    vec(exemplar, 0..2).boxed()
}

prop_compose! {
    fn number_point(numbers: Numbers)(
        attributes in attributes(),
        start_time_unix_nano: u64,
        time_unix_nano in time(),
        exemplars in exemplars(numbers),
        flags: u32,
        value in option::of(prop_oneof![
            double(numbers).prop_map(number_data_point::Value::AsDouble),
            any::<i64>().prop_map(number_data_point::Value::AsInt),
        ]),
    ) -> NumberDataPoint {
        NumberDataPoint { attributes, start_time_unix_nano, time_unix_nano, exemplars, flags, value }
    }
}

prop_compose! {
    fn histogram_point(numbers: Numbers)(
        common in number_point(numbers),
        count: u64,
        optional in vec(option::of(double(numbers)), 3),
        bucket_counts in vec(any::<u64>(), 0..20),
        explicit_bounds in vec(double(numbers), 0..4),
    ) -> HistogramDataPoint {
        HistogramDataPoint {
            attributes: common.attributes,
            start_time_unix_nano: common.start_time_unix_nano,
            time_unix_nano: common.time_unix_nano,
            exemplars: common.exemplars,
            flags: common.flags,
            sum: optional[0],
            min: optional[1],
            max: optional[2],
            count,
            bucket_counts,
            explicit_bounds,
        }
    }
}

prop_compose! {
    fn buckets()(offset: i32, counts in vec((any::<u64>(), 0..64), 0..20)) -> Buckets {
        Buckets { offset, bucket_counts: counts.into_iter().map(|(count, shift)| count >> shift).collect() }
    }
}

prop_compose! {
    fn exponential_point(numbers: Numbers)(
        common in histogram_point(numbers),
        scale in -20..20,
        zero_count: u64,
        zero_threshold in double(numbers),
        positive in option::of(buckets()),
        negative in option::of(buckets()),
    ) -> ExponentialHistogramDataPoint {
        ExponentialHistogramDataPoint {
            attributes: common.attributes,
            start_time_unix_nano: common.start_time_unix_nano,
            time_unix_nano: common.time_unix_nano,
            exemplars: common.exemplars,
            flags: common.flags,
            count: common.count,
            sum: common.sum,
            min: common.min,
            max: common.max,
            scale,
            zero_count,
            zero_threshold,
            positive,
            negative,
        }
    }
}

prop_compose! {
    fn summary_point(numbers: Numbers)(
        common in number_point(numbers),
        count: u64,
        sum in double(numbers),
        quantiles in vec((double(numbers), double(numbers)), 0..3),
    ) -> SummaryDataPoint {
        SummaryDataPoint {
            attributes: common.attributes,
            start_time_unix_nano: common.start_time_unix_nano,
            time_unix_nano: common.time_unix_nano,
            flags: common.flags,
            quantile_values: quantiles.into_iter().map(|(quantile, value)| ValueAtQuantile { quantile, value }).collect(),
            count,
            sum,
        }
    }
}

fn data(numbers: Numbers) -> BoxedStrategy<Data> {
    prop_oneof![
        vec(number_point(numbers), 0..5).prop_map(|data_points| Data::Gauge(Gauge { data_points })),
        (vec(number_point(numbers), 0..5), 0..3, any::<bool>()).prop_map(
            |(data_points, aggregation_temporality, is_monotonic)| {
                Data::Sum(Sum { data_points, aggregation_temporality, is_monotonic })
            }
        ),
        (vec(histogram_point(numbers), 0..4), 0..3).prop_map(|(data_points, aggregation_temporality)| {
            Data::Histogram(Histogram { data_points, aggregation_temporality })
        }),
        (vec(exponential_point(numbers), 0..4), 0..3).prop_map(|(data_points, aggregation_temporality)| {
            Data::ExponentialHistogram(ExponentialHistogram { data_points, aggregation_temporality })
        }),
        vec(summary_point(numbers), 0..4).prop_map(|data_points| Data::Summary(Summary { data_points })),
    ]
    .boxed()
}

/// Half of them differ in nothing but their data, which must still not be mixed up.
fn metric(numbers: Numbers) -> impl Strategy<Value = Metric> {
    let plain = Metric { name: "m".into(), ..Default::default() };
    let varied = ("[a-z.]{1,17}", text(), text(), attributes())
        .prop_map(|(name, description, unit, metadata)| Metric { name, description, unit, metadata, data: None });
    (prop_oneof![Just(plain), varied], data(numbers)).prop_map(|(metric, data)| Metric { data: Some(data), ..metric })
}
