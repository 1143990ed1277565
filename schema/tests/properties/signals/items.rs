//! The items of a request as `prost` reads them, and the batch that they are compared with.

use opentelemetry_proto::tonic::logs::v1::*;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::*;
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::Message;
use spanferry_schema::{Batch, Encoding, Parsed, Signal};

pub const LOGS: &[u8] = include_bytes!("../../../../integration-tests/fixtures/signals/logs.json");
pub const METRICS: &[u8] = include_bytes!("../../../../integration-tests/fixtures/signals/metrics.json");

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    /// What decides its key: a log record's trace unless that is zeros, or a point's sorted resource attributes.
    pub owner: Vec<u8>,
    pub time: u64,
    /// A request with nothing but this item.
    pub alone: Vec<u8>,
}

/// In their order.
pub fn items(signal: Signal, request: &[u8]) -> Vec<Item> {
    if signal == Signal::Logs { log_records(request) } else { points(request) }
}

pub fn items_of(batch: &Batch) -> Vec<Item> {
    let items = items(batch.signal(), batch.otlp());
    assert_eq!(items.len(), batch.len());
    items
}

pub fn sorted(mut items: Vec<Item>) -> Vec<Item> {
    items.sort();
    items
}

/// Sorts items whose order is not promised.
pub fn comparable(signal: Signal, items: Vec<Item>) -> Vec<Item> {
    if signal.is_ordered() { items } else { sorted(items) }
}

/// The batch, if nothing was refused or repaired.
#[track_caller]
pub fn flawless(parsed: Parsed) -> Batch {
    assert_eq!((parsed.refused, parsed.repairs.any()), (None, false));
    parsed.batch
}

#[track_caller]
pub fn parse(signal: Signal, request: &[u8]) -> Batch {
    flawless(Batch::parse_as(signal, request.to_vec()).unwrap())
}

pub struct Cut {
    pub key: Option<Vec<u8>>,
    pub value: Vec<u8>,
    pub indexes: Vec<usize>,
}

pub fn cut(batch: &Batch, max_bytes: usize) -> Vec<Cut> {
    let mut records = batch.records(max_bytes);
    let next = || {
        let record = records.next_record()?;
        let key = record.key(Encoding::OtlpProto).map(|key| key.to_vec());
        Some(Cut { key, value: record.value.to_vec(), indexes: record.indexes().collect() })
    };
    std::iter::from_fn(next).collect()
}

fn log_records(request: &[u8]) -> Vec<Item> {
    let mut items = Vec::new();
    for mut resource in LogsData::decode(request).unwrap().resource_logs {
        for mut scope in std::mem::take(&mut resource.scope_logs) {
            for record in std::mem::take(&mut scope.log_records) {
                let has_trace = record.trace_id.iter().any(|byte| *byte != 0);
                let owner = if has_trace { record.trace_id.clone() } else { Vec::new() };
                let time = record.time_unix_nano;
                let scope_logs = vec![ScopeLogs { log_records: vec![record], ..scope.clone() }];
                let resource_logs = vec![ResourceLogs { scope_logs, ..resource.clone() }];
                items.push(Item { owner, time, alone: LogsData { resource_logs }.encode_to_vec() });
            }
        }
    }
    items
}

fn points(request: &[u8]) -> Vec<Item> {
    let mut items = Vec::new();
    for mut resource in MetricsData::decode(request).unwrap().resource_metrics {
        let mut attributes = resource.resource.clone().unwrap_or_default().attributes;
        attributes.sort_by(|a, b| a.key.cmp(&b.key));
        let owner = Resource { attributes, ..Default::default() }.encode_to_vec();
        for mut scope in std::mem::take(&mut resource.scope_metrics) {
            for mut metric in std::mem::take(&mut scope.metrics) {
                for (time, data) in metric.data.take().into_iter().flat_map(single_points) {
                    let metrics = vec![Metric { data: Some(data), ..metric.clone() }];
                    let scope_metrics = vec![ScopeMetrics { metrics, ..scope.clone() }];
                    let resource_metrics = vec![ResourceMetrics { scope_metrics, ..resource.clone() }];
                    items.push(Item {
                        owner: owner.clone(),
                        time,
                        alone: MetricsData { resource_metrics }.encode_to_vec(),
                    });
                }
            }
        }
    }
    items
}

/// The data once for each of its points, with that point's time.
fn single_points(data: Data) -> Vec<(u64, Data)> {
    macro_rules! split {
        ($($kind:ident),*) => {
            match data {
                $(Data::$kind(mut data) => {
                    let points = std::mem::take(&mut data.data_points);
                    let alone = points.into_iter().map(|point| {
                        let time = point.time_unix_nano;
                        let mut data = data.clone();
                        data.data_points.push(point);
                        (time, Data::$kind(data))
                    });
                    alone.collect()
                })*
            }
        };
    }
    split!(Gauge, Sum, Histogram, ExponentialHistogram, Summary)
}
