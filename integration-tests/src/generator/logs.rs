//! Seeded logs of the shop.

use opentelemetry_proto::tonic::common::v1::AnyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::logs::v1::{LogRecord, ResourceLogs, ScopeLogs, SeverityNumber};

use super::{Generator, SERVICES, attribute, now_nanos, resource, scope, text};
use crate::LogsRequest;
use crate::items::LOG_UID;

const WORDS: [&str; 16] = [
    "request",
    "completed",
    "for",
    "customer",
    "order",
    "cache",
    "miss",
    "retrying",
    "upstream",
    "after",
    "reserved",
    "items",
    "in",
    "warehouse",
    "payment",
    "authorized",
];

/// A request of `records` new log records from two services. About half are in traces of four.
pub fn logs(records: usize) -> LogsRequest {
    let mut generator = Generator::new(fastrand::u64(..), 4);
    let mut request = generator.logs(records / 2);
    request.resource_logs.extend(generator.logs(records - records / 2).resource_logs);
    request
}

/// A request of one log record with this body, by which a scripted backend can tell it.
pub fn log_saying(body: &str) -> LogsRequest {
    let mut request = logs(1);
    request.resource_logs[0].scope_logs[0].log_records[0].body = Some(string(body.into()));
    request
}

fn string(text: String) -> AnyValue {
    AnyValue { value: Some(Value::StringValue(text)) }
}

impl Generator {
    /// A batch of one service, as its SDK would send it. Runs of records are in a trace and outside any in turn.
    pub fn logs(&mut self, records: usize) -> LogsRequest {
        if records == 0 {
            return LogsRequest::default();
        }
        let (service, route) = SERVICES[self.rng.usize(..SERVICES.len())];
        let now = now_nanos();
        let mut log_records = Vec::new();
        let mut trace_id = [0; 16];
        for index in 0..records {
            if index % self.spans_per_trace == 0 {
                trace_id = self.rng.u128(1..).to_be_bytes();
            }
            let mut record = self.log_record(route, now + index as u64 * 1000);
            if (index / self.spans_per_trace).is_multiple_of(2) {
                record.trace_id = trace_id.into();
                record.span_id = self.rng.u64(1..).to_be_bytes().into();
                record.flags = 1;
            }
            log_records.push(record);
        }
        let scope_logs = vec![ScopeLogs { scope: Some(scope()), log_records, ..Default::default() }];
        let part = ResourceLogs { resource: Some(resource(service)), scope_logs, ..Default::default() };
        LogsRequest { resource_logs: vec![part] }
    }

    fn log_record(&mut self, route: &str, time: u64) -> LogRecord {
        let (severity, severity_text) = match self.rng.u8(..50) {
            0 => (SeverityNumber::Error, "ERROR"),
            1..5 => (SeverityNumber::Warn, "WARN"),
            _ => (SeverityNumber::Info, "INFO"),
        };
        LogRecord {
            time_unix_nano: time,
            observed_time_unix_nano: time + self.rng.u64(..50_000),
            severity_number: severity.into(),
            severity_text: severity_text.into(),
            body: Some(string(self.sentence())),
            attributes: vec![
                text(LOG_UID, format!("{:016x}", self.rng.u64(..))),
                text("http.route", route),
                text("thread.name", format!("worker-{}", self.rng.u8(..16))),
                attribute("code.line.number", Value::IntValue(self.rng.i64(1..900))),
            ],
            ..Default::default()
        }
    }

    /// Words and numbers, 100 to 300 bytes of them.
    fn sentence(&mut self) -> String {
        let bytes = self.rng.usize(100..=300);
        let mut sentence = String::new();
        while sentence.len() < bytes {
            match WORDS.get(self.rng.usize(..WORDS.len() + 3)) {
                Some(word) => sentence.push_str(word),
                None => sentence.push_str(&self.rng.u32(..).to_string()),
            }
            sentence.push(' ');
        }
        sentence.truncate(bytes);
        sentence
    }
}
