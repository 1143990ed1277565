//! Traces, logs and metrics of a small web shop.

mod logs;
mod metrics;

use std::time::{SystemTime, UNIX_EPOCH};

use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::common::v1::{AnyValue, ArrayValue, InstrumentationScope, KeyValue};
use opentelemetry_proto::tonic::resource::v1::Resource;
use opentelemetry_proto::tonic::trace::v1::span::{Event, Link};
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};

pub use self::logs::{log_saying, logs};
pub use self::metrics::MetricsGenerator;
use crate::Request;

const SERVICES: [(&str, &str); 5] = [
    ("storefront", "/products/{id}"),
    ("cart", "/carts/{id}/items"),
    ("checkout", "/orders/{id}"),
    ("payment", "/charges/{id}"),
    ("inventory", "/stock/{id}"),
];

pub struct Generator {
    rng: fastrand::Rng,
    spans_per_trace: usize,
}

pub fn attribute(key: &str, value: Value) -> KeyValue {
    KeyValue { key: key.into(), value: Some(AnyValue { value: Some(value) }), ..Default::default() }
}

pub fn text(key: &str, value: impl Into<String>) -> KeyValue {
    attribute(key, Value::StringValue(value.into()))
}

/// Text that compresses badly.
pub fn noise(bytes: usize) -> String {
    std::iter::repeat_with(fastrand::alphanumeric).take(bytes).collect()
}

pub fn now_nanos() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_nanos() as u64
}

/// A request of `spans` new spans, four to a trace.
pub fn request(spans: usize) -> Request {
    Generator::new(fastrand::u64(..), 4).request(spans)
}

impl Generator {
    pub fn new(seed: u64, spans_per_trace: usize) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), spans_per_trace }
    }

    pub fn request(&mut self, spans: usize) -> Request {
        let mut by_service: [Vec<Span>; SERVICES.len()] = Default::default();
        let now = now_nanos();
        for first in (0..spans).step_by(self.spans_per_trace) {
            let trace_id = self.rng.u128(1..).to_be_bytes();
            let mut ids: Vec<Vec<u8>> = Vec::new();
            for position in 0..self.spans_per_trace.min(spans - first) {
                let service = if position == 0 { 0 } else { self.rng.usize(1..SERVICES.len()) };
                let mut span = self.span(SERVICES[service], now + position as u64 * 1000);
                span.trace_id = trace_id.into();
                span.parent_span_id = self.rng.choice(&ids).cloned().unwrap_or_default();
                ids.push(span.span_id.clone());
                by_service[service].push(span);
            }
        }
        let used = SERVICES.iter().zip(by_service).filter(|(_, spans)| !spans.is_empty());
        Request { resource_spans: used.map(|((service, _), spans)| resource_spans(service, spans)).collect() }
    }

    fn span(&mut self, (service, route): (&str, &str), start: u64) -> Span {
        let failed = self.rng.u8(..50) == 0;
        let event = Event { time_unix_nano: start, name: "exception".into(), ..Default::default() };
        Span {
            span_id: self.rng.u64(1..).to_be_bytes().into(),
            name: format!("GET {route}"),
            kind: 2,
            start_time_unix_nano: start,
            end_time_unix_nano: start + self.rng.u64(100..90_000) * 1000,
            attributes: vec![
                text("http.request.method", "GET"),
                text("http.route", route),
                text("url.path", route.replace("{id}", &self.rng.u32(..).to_string())),
                text("server.address", format!("{service}.shop.internal")),
                text("client.address", format!("192.0.2.{}", self.rng.u8(..))),
                attribute("http.response.status_code", Value::IntValue(if failed { 500 } else { 200 })),
                attribute("http.response.body.size", Value::IntValue(self.rng.i64(0..50_000))),
            ],
            events: if failed { vec![event] } else { vec![] },
            status: Some(Status { code: if failed { 2 } else { 0 }, ..Default::default() }),
            ..Default::default()
        }
    }
}

fn resource(service: &str) -> Resource {
    let attributes = vec![
        text("service.name", service),
        text("service.namespace", "shop"),
        text("service.version", "2.4.1"),
        text("deployment.environment.name", "production"),
        text("host.name", format!("{service}-7d9c5b6f4-x2k8p")),
        text("telemetry.sdk.name", "opentelemetry"),
        text("telemetry.sdk.language", "rust"),
    ];
    Resource { attributes, ..Default::default() }
}

fn scope() -> InstrumentationScope {
    InstrumentationScope { name: "shop.http".into(), version: "1.0.0".into(), ..Default::default() }
}

fn resource_spans(service: &str, spans: Vec<Span>) -> ResourceSpans {
    ResourceSpans {
        resource: Some(resource(service)),
        scope_spans: vec![ScopeSpans { scope: Some(scope()), spans, ..Default::default() }],
        ..Default::default()
    }
}

/// A request of one span with this name, by which a scripted backend can tell it.
pub fn named(name: &str) -> Request {
    let mut request = request(1);
    request.resource_spans[0].scope_spans[0].spans[0].name = name.into();
    request
}

/// A request of `spans` ordinary spans and those of `special`.
pub fn among(spans: usize, special: &Request) -> Request {
    Request { resource_spans: [request(spans).resource_spans, special.resource_spans.clone()].concat() }
}

/// Twelve spans with every kind, status and type of attribute, events, links, and a 64-bit trace ID.
pub fn varied() -> Request {
    let mut request = request(12);
    let short = crate::audit::spans(&request).next().unwrap().trace_id.clone();
    let list = Value::ArrayValue(ArrayValue { values: vec![AnyValue { value: Some(Value::IntValue(1)) }] });
    for (index, span) in (0..).zip(crate::audit::spans_mut(&mut request)) {
        if span.trace_id == short {
            span.trace_id[..8].fill(0);
        }
        // Whole microseconds, since some writers round and others cut.
        [&mut span.start_time_unix_nano, &mut span.end_time_unix_nano]
            .into_iter()
            .for_each(|time| *time -= *time % 1000);
        (span.name, span.kind) = (format!("größe {index}"), index % 6);
        span.status =
            Some(Status { code: index % 3, message: if index == 2 { "out of | stock".into() } else { String::new() } });
        span.attributes = vec![
            text("quote", "\"a\"\n🦀"),
            attribute("count", Value::IntValue(i64::MIN)),
            attribute("price", Value::DoubleValue(1.5)),
            attribute("paid", Value::BoolValue(false)),
            attribute("blob", Value::BytesValue(vec![0, 0xff])),
            attribute("list", list.clone()),
        ];
        let event = |attributes| Event {
            time_unix_nano: span.start_time_unix_nano,
            name: "retry".into(),
            attributes,
            ..Default::default()
        };
        span.events =
            [event(vec![]), event(vec![attribute("attempt", Value::IntValue(2))])][..index as usize % 3].into();
        let link = Link { trace_id: vec![7; 16], span_id: vec![8; 8], ..Default::default() };
        span.links = Vec::from_iter((index % 2 == 1).then_some(link));
        span.trace_state = if index % 4 == 0 { "shop=1".into() } else { String::new() };
    }
    request
}
