//! The items of a request of any signal, each with an identity and a hash of its content.
//! They are decoded with `prost`, so this shares no code with what it checks.

use std::hash::{DefaultHasher, Hash, Hasher};

use opentelemetry_proto::tonic::common::v1::{InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::logs::v1::LogRecord;
use opentelemetry_proto::tonic::metrics::v1::Metric;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::{DecodeError, Message};

use crate::{LogsRequest, MetricsRequest, Request, Signal, audit};

/// The attribute that identifies a log record.
pub const LOG_UID: &str = "log.record.uid";

/// For a span, its trace ID and span ID. For a data point, a hash of its series, and its time. For a log record, its
/// trace ID or 0, and a hash of its [`LOG_UID`] or, if it has none, of all of it.
pub type Key = (u128, u64);

#[derive(Clone, Copy)]
pub struct Item {
    pub key: Key,
    /// A hash of it with its resource and scope, and for a data point with its metric.
    pub content: u64,
}

/// Evaluates `$body` with the data points of a metric's data, whose type differs with its kind.
#[macro_export]
macro_rules! with_points {
    ($data:expr, |$points:ident| $body:expr) => {{
        use opentelemetry_proto::tonic::metrics::v1 as kinds;
        match $data {
            kinds::metric::Data::Gauge(kinds::Gauge { data_points: $points }) => $body,
            kinds::metric::Data::Sum(kinds::Sum { data_points: $points, .. }) => $body,
            kinds::metric::Data::Histogram(kinds::Histogram { data_points: $points, .. }) => $body,
            kinds::metric::Data::ExponentialHistogram(kinds::ExponentialHistogram { data_points: $points, .. }) => {
                $body
            }
            kinds::metric::Data::Summary(kinds::Summary { data_points: $points }) => $body,
        }
    }};
}

/// An OTLP request.
pub trait Export: Message + Default + Clone + serde::Serialize + 'static {
    const SIGNAL: Signal;

    /// How many items it has.
    fn count(&self) -> usize;

    /// In their order. An absent resource, scope or status counts as an empty one, as it does in OTLP.
    fn into_items(self) -> Vec<Item>;
}

pub fn decode(signal: Signal, request: &[u8]) -> Result<Vec<Item>, DecodeError> {
    match signal {
        Signal::Logs => LogsRequest::decode(request).map(Export::into_items),
        Signal::Metrics => MetricsRequest::decode(request).map(Export::into_items),
        _ => Request::decode(request).map(Export::into_items),
    }
}

pub fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn hash_resource(resource: Option<Resource>, schema_url: &str) -> u64 {
    hash((resource.unwrap_or_default().encode_to_vec(), schema_url))
}

fn hash_scope(of_resource: u64, scope: Option<InstrumentationScope>, schema_url: &str) -> u64 {
    hash((of_resource, scope.unwrap_or_default().encode_to_vec(), schema_url))
}

impl Export for Request {
    const SIGNAL: Signal = Signal::Traces;

    fn count(&self) -> usize {
        audit::spans(self).count()
    }

    fn into_items(self) -> Vec<Item> {
        let mut items = Vec::new();
        for resource in self.resource_spans {
            let of_resource = hash_resource(resource.resource, &resource.schema_url);
            for scope in resource.scope_spans {
                let of_scope = hash_scope(of_resource, scope.scope, &scope.schema_url);
                for mut span in scope.spans {
                    span.status.get_or_insert_default();
                    items.push(Item { key: audit::key(&span), content: hash((of_scope, span.encode_to_vec())) });
                }
            }
        }
        items
    }
}

impl Export for LogsRequest {
    const SIGNAL: Signal = Signal::Logs;

    fn count(&self) -> usize {
        let scopes = self.resource_logs.iter().flat_map(|resource| &resource.scope_logs);
        scopes.map(|scope| scope.log_records.len()).sum()
    }

    fn into_items(self) -> Vec<Item> {
        let mut items = Vec::new();
        for resource in self.resource_logs {
            let of_resource = hash_resource(resource.resource, &resource.schema_url);
            for scope in resource.scope_logs {
                let of_scope = hash_scope(of_resource, scope.scope, &scope.schema_url);
                items.extend(scope.log_records.into_iter().map(|record| log_item(of_scope, record)));
            }
        }
        items
    }
}

fn log_item(of_scope: u64, mut record: LogRecord) -> Item {
    record.body.get_or_insert_default();
    let content = hash((of_scope, record.encode_to_vec()));
    let trace = record.trace_id[..].try_into().map_or(0, u128::from_be_bytes);
    let uid = record.attributes.iter().find(|attribute| attribute.key == LOG_UID);
    let id = uid.map_or(content, |uid| hash(uid.encode_to_vec()));
    Item { key: (trace, id), content }
}

impl Export for MetricsRequest {
    const SIGNAL: Signal = Signal::Metrics;

    fn count(&self) -> usize {
        let scopes = self.resource_metrics.iter().flat_map(|resource| &resource.scope_metrics);
        let all_data = scopes.flat_map(|scope| &scope.metrics).filter_map(|metric| metric.data.as_ref());
        all_data.map(|data| with_points!(data, |points| points.len())).sum()
    }

    fn into_items(self) -> Vec<Item> {
        let mut items = Vec::new();
        for resource in self.resource_metrics {
            let of_resource = hash_resource(resource.resource, &resource.schema_url);
            for scope in resource.scope_metrics {
                let of_scope = hash_scope(of_resource, scope.scope, &scope.schema_url);
                items.extend(scope.metrics.into_iter().flat_map(|metric| point_items(of_scope, metric)));
            }
        }
        items
    }
}

/// A data point of any kind.
struct Point {
    attributes: Vec<KeyValue>,
    time: u64,
    encoded: Vec<u8>,
}

fn take_points(data: &mut Data) -> Vec<Point> {
    if let Data::ExponentialHistogram(histogram) = data {
        for point in &mut histogram.data_points {
            point.positive.get_or_insert_default();
            point.negative.get_or_insert_default();
        }
    }
    with_points!(data, |points| {
        let taken = points.drain(..);
        taken
            .map(|point| Point {
                encoded: point.encode_to_vec(),
                time: point.time_unix_nano,
                attributes: point.attributes,
            })
            .collect()
    })
}

fn point_items(of_scope: u64, mut metric: Metric) -> Vec<Item> {
    let points = metric.data.as_mut().map(take_points).unwrap_or_default();
    let of_metric = hash((of_scope, metric.encode_to_vec()));
    let item = |point: Point| {
        let mut labels = Vec::from_iter(point.attributes.iter().map(Message::encode_to_vec));
        labels.sort();
        let series = hash((of_scope, &metric.name, labels));
        Item { key: (series.into(), point.time), content: hash((of_metric, point.encoded)) }
    };
    points.into_iter().map(item).collect()
}
