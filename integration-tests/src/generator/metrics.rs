//! Cumulative metrics of the shop's servers.

use opentelemetry_proto::tonic::metrics::v1::exponential_histogram_data_point::Buckets;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use opentelemetry_proto::tonic::metrics::v1::summary_data_point::ValueAtQuantile;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, ExponentialHistogram, ExponentialHistogramDataPoint, Gauge, Histogram, HistogramDataPoint,
    Metric, NumberDataPoint, ResourceMetrics, ScopeMetrics, Sum, Summary, SummaryDataPoint,
};
use opentelemetry_proto::tonic::resource::v1::Resource;

use super::{SERVICES, now_nanos, resource, scope, text};
use crate::{MetricsRequest, with_points};

/// Prometheus cuts times to milliseconds, so requests are at least this far apart.
const LEAST_STEP_NANOS: u64 = 1_000_000;
const METHODS: [&str; 2] = ["GET", "POST"];

/// Some resources that no other generator has. Each request has a later point for every one of their series.
pub struct MetricsGenerator {
    resources: Vec<Resource>,
    started: u64,
    time: u64,
    requests: u64,
}

impl MetricsGenerator {
    /// In each request: two series of each of the five kinds of metric.
    pub const POINTS_PER_RESOURCE: usize = 5 * METHODS.len();

    pub fn new(resources: usize) -> Self {
        let instance = |index: usize| {
            let mut resource = resource(SERVICES[index % SERVICES.len()].0);
            resource.attributes.push(text("service.instance.id", format!("{:016x}", fastrand::u64(..))));
            resource
        };
        let started = now_nanos();
        Self { resources: (0..resources).map(instance).collect(), started, time: started, requests: 0 }
    }

    pub fn request(&mut self) -> MetricsRequest {
        self.time = now_nanos().max(self.time + LEAST_STEP_NANOS);
        self.requests += 1;
        let scope_metrics = vec![ScopeMetrics { scope: Some(scope()), metrics: self.metrics(), ..Default::default() }];
        let part = |resource: &Resource| ResourceMetrics {
            resource: Some(resource.clone()),
            scope_metrics: scope_metrics.clone(),
            ..Default::default()
        };
        MetricsRequest { resource_metrics: self.resources.iter().map(part).collect() }
    }

    /// The next request, in which the first resource's gauge has this name, by which a scripted backend can tell it.
    pub fn named(&mut self, name: &str) -> MetricsRequest {
        let mut request = self.request();
        request.resource_metrics[0].scope_metrics[0].metrics[0].name = name.into();
        request
    }

    fn metrics(&self) -> Vec<Metric> {
        let count = self.requests;
        let sum = count as f64 * 1.5;
        let aggregation_temporality = AggregationTemporality::Cumulative.into();
        let number = |value| vec![NumberDataPoint { value: Some(value), ..Default::default() }];
        let gauge = Gauge { data_points: number(Value::AsDouble(fastrand::f64())) };
        let total =
            Sum { data_points: number(Value::AsInt(count as i64)), aggregation_temporality, is_monotonic: true };
        let explicit = HistogramDataPoint {
            count,
            sum: Some(sum),
            bucket_counts: vec![0, count, 0],
            explicit_bounds: vec![1.0, 2.0],
            ..Default::default()
        };
        let histogram = Histogram { data_points: vec![explicit], aggregation_temporality };
        let positive = Some(Buckets { offset: 0, bucket_counts: vec![count] });
        let scaled = ExponentialHistogramDataPoint { count, sum: Some(sum), positive, ..Default::default() };
        let exponential = ExponentialHistogram { data_points: vec![scaled], aggregation_temporality };
        let quantile_values = vec![ValueAtQuantile { quantile: 0.5, value: 1.5 }];
        let summary =
            Summary { data_points: vec![SummaryDataPoint { count, sum, quantile_values, ..Default::default() }] };
        vec![
            self.metric("shop.load", Data::Gauge(gauge)),
            self.metric("shop.requests", Data::Sum(total)),
            self.metric("shop.duration", Data::Histogram(histogram)),
            self.metric("shop.size", Data::ExponentialHistogram(exponential)),
            self.metric("shop.pause", Data::Summary(summary)),
        ]
    }

    /// Makes a point for each series out of the one that `data` has.
    fn metric(&self, name: &str, mut data: Data) -> Metric {
        with_points!(&mut data, |points| {
            points.resize(METHODS.len(), points[0].clone());
            for (point, method) in points.iter_mut().zip(METHODS) {
                point.attributes = vec![text("http.request.method", method)];
                point.start_time_unix_nano = self.started;
                point.time_unix_nano = self.time;
            }
        });
        Metric { name: name.into(), description: "Made up".into(), data: Some(data), ..Default::default() }
    }
}
