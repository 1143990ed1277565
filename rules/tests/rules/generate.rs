//! Random rules and requests, from so few words that they often meet.

use fastrand::Rng;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, ArrayValue, InstrumentationScope, KeyValue, KeyValueList};
use spanferry_schema::otlp::logs::v1::{LogRecord, LogsData, ResourceLogs, ScopeLogs};
use spanferry_schema::otlp::metrics::v1::metric::Data;
use spanferry_schema::otlp::metrics::v1::{
    Exemplar, Histogram, HistogramDataPoint, Metric, MetricsData, NumberDataPoint, ResourceMetrics, ScopeMetrics, Sum,
};
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::span::{Event, Link};
use spanferry_schema::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span, Status, TracesData};

use crate::model::{Action, Change, DropRule, Model, Text};

const KEYS: &[Text] = &["service.name", "user.id", "User.ID", "token", "path"];
const KEY_GLOBS: &[Text] = &["service.name", "USER.*", "*e*", "token", "absent"];
const WORDS: &[Text] = &["", "a", "ab", "42", "é", "日本", " ", "true"];
const GLOBS: &[Text] = &["a*", "*b", "42", "true", "*", "-7", "0.5"];
const PATTERNS: &[Text] = &["[0-9]+", "a.", "é|本", "^a", r"\bab\b", "xx"];

pub struct Generator(pub Rng);

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())]
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        (self.0.u8(..3) > 0).then(|| make(self))
    }

    fn some<T>(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.0.usize(..=most)).map(|_| make(self)).collect()
    }

    pub fn model(&mut self) -> Model {
        Model {
            drops: self.some(2, Self::drop_rule),
            changes: self.some(5, Self::change),
            addition: (self.0.u8(..4) == 0).then(|| (self.pick(KEYS), self.0.bool())),
        }
    }

    fn drop_rule(&mut self) -> DropRule {
        let conditions = self.0.u8(1..8);
        DropRule {
            signal: self.pick(&[None, Some("traces"), Some("logs")]),
            service: (conditions & 1 != 0).then(|| self.pick(GLOBS)),
            name: (conditions & 2 != 0).then(|| self.pick(GLOBS)),
            attribute: (conditions & 4 != 0).then(|| (self.pick(KEYS), self.pick(GLOBS))),
        }
    }

    fn change(&mut self) -> Change {
        let action = match self.0.u8(..7) {
            0 => Action::Delete,
            1 => Action::Hash,
            2 => Action::Truncate(self.0.usize(..8)),
            _ => Action::Mask(self.pick(PATTERNS), self.pick(&["", "xx", "$0", "7"])),
        };
        let key = self.0.bool().then(|| self.pick(KEY_GLOBS));
        let parts = ["attributes", "bodies", "names", "status_messages"];
        let part = self.pick(if key.is_some() { &parts[..2] } else { &parts });
        let needs_part = key.is_none() && matches!(action, Action::Delete | Action::Hash);
        Change { action, key, part: (needs_part || self.0.bool()).then_some(part) }
    }

    fn text(&mut self) -> String {
        self.some(3, |random| random.pick(WORDS)).concat()
    }

    fn value(&mut self, depth: u32) -> AnyValue {
        let value = match self.0.u8(..if depth < 3 { 12 } else { 10 }) {
            0 => None,
            1 => Some(Value::BoolValue(self.0.bool())),
            2 => Some(Value::IntValue(self.pick(&[42, -7, 0]))),
            3 => Some(Value::DoubleValue(0.5)),
            4 => Some(Value::BytesValue([self.text().as_bytes(), &[0x80, 0xff], self.text().as_bytes()].concat())),
            10 => Some(Value::ArrayValue(ArrayValue { values: self.some(3, |random| random.value(depth + 1)) })),
            11 => Some(Value::KvlistValue(KeyValueList { values: self.entries(depth + 1) })),
            _ => Some(Value::StringValue(self.text())),
        };
        AnyValue { value }
    }

    fn entries(&mut self, depth: u32) -> Vec<KeyValue> {
        self.some(4, |random| KeyValue {
            key: random.pick(KEYS).into(),
            value: random.maybe(|random| random.value(depth)),
            ..KeyValue::default()
        })
    }

    fn resource(&mut self) -> Option<Resource> {
        self.maybe(|random| Resource { attributes: random.entries(0), ..Resource::default() })
    }

    fn scope(&mut self) -> Option<InstrumentationScope> {
        self.maybe(|random| InstrumentationScope {
            name: random.text(),
            attributes: random.entries(0),
            ..Default::default()
        })
    }

    fn span(&mut self) -> Span {
        Span {
            trace_id: self.0.u128(1..).to_be_bytes().into(),
            span_id: self.0.u64(1..).to_be_bytes().into(),
            name: self.text(),
            attributes: self.entries(0),
            events: self.some(2, |random| Event {
                name: random.text(),
                attributes: random.entries(0),
                ..Event::default()
            }),
            links: self.some(1, |random| Link { attributes: random.entries(0), ..Link::default() }),
            status: self.maybe(|random| Status { message: random.text(), code: 2 }),
            ..Span::default()
        }
    }

    pub fn traces(&mut self) -> TracesData {
        let scope = |random: &mut Self| ScopeSpans {
            scope: random.scope(),
            spans: random.some(4, Self::span),
            ..Default::default()
        };
        let resource = |random: &mut Self| ResourceSpans {
            resource: random.resource(),
            scope_spans: random.some(2, scope),
            ..Default::default()
        };
        TracesData { resource_spans: self.some(3, resource) }
    }

    fn log(&mut self) -> LogRecord {
        LogRecord {
            event_name: self.text(),
            body: self.maybe(|random| random.value(0)),
            attributes: self.entries(0),
            ..LogRecord::default()
        }
    }

    pub fn logs(&mut self) -> LogsData {
        let scope = |random: &mut Self| ScopeLogs {
            scope: random.scope(),
            log_records: random.some(4, Self::log),
            ..Default::default()
        };
        let resource = |random: &mut Self| ResourceLogs {
            resource: random.resource(),
            scope_logs: random.some(2, scope),
            ..Default::default()
        };
        LogsData { resource_logs: self.some(3, resource) }
    }

    fn metric(&mut self) -> Metric {
        let attributes = self.entries(0);
        let exemplars =
            self.some(2, |random| Exemplar { filtered_attributes: random.entries(0), ..Exemplar::default() });
        let data = if self.0.bool() {
            Data::Sum(Sum {
                data_points: vec![NumberDataPoint { attributes, exemplars, ..Default::default() }],
                ..Sum::default()
            })
        } else {
            let point = HistogramDataPoint { attributes, exemplars, bucket_counts: vec![1, 2], ..Default::default() };
            Data::Histogram(Histogram { data_points: vec![point], ..Histogram::default() })
        };
        Metric { name: self.text(), metadata: self.entries(0), data: self.maybe(|_| data), ..Metric::default() }
    }

    pub fn metrics(&mut self) -> MetricsData {
        let scope = |random: &mut Self| ScopeMetrics {
            scope: random.scope(),
            metrics: random.some(3, Self::metric),
            ..Default::default()
        };
        let resource = |random: &mut Self| ResourceMetrics {
            resource: random.resource(),
            scope_metrics: random.some(2, scope),
            ..Default::default()
        };
        MetricsData { resource_metrics: self.some(3, resource) }
    }
}
