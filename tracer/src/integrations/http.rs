//! What HTTP's clients and servers share.
#![cfg_attr(not(all(feature = "axum", feature = "reqwest")), allow(dead_code))]

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use opentelemetry::KeyValue;
use opentelemetry::propagation::Extractor;
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::spans;
use crate::propagation::Replacement;

pub struct Headers<'a>(pub &'a HeaderMap);

/// A value that is no text still counts as there, and so as malformed.
fn text(value: &HeaderValue) -> &str {
    str::from_utf8(value.as_bytes()).unwrap_or("\u{fffd}")
}

impl Extractor for Headers<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(text)
    }

    fn keys(&self) -> Vec<&str> {
        self.0.keys().map(HeaderName::as_str).collect()
    }

    fn get_all(&self, name: &str) -> Option<Vec<&str>> {
        self.0.contains_key(name).then(|| self.0.get_all(name).iter().map(text).collect())
    }
}

/// Puts the current context in place of any earlier one.
pub fn inject(headers: &mut HeaderMap) {
    let Replacement { ours, stale } = Replacement::current();
    stale.into_iter().for_each(|name| _ = headers.remove(name));
    for (name, value) in ours {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            let _ = headers.try_insert(name, value);
        }
    }
}

/// The method as a span's name has it, and its attributes. A made-up one must not make up names.
pub fn method(method: &Method) -> (&'static str, Vec<KeyValue>) {
    let known = ["GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS", "CONNECT", "TRACE", "QUERY"];
    let known = known.into_iter().find(|name| *name == method.as_str());
    let mut attributes = vec![KeyValue::new("http.request.method", known.unwrap_or("_OTHER"))];
    attributes.extend(known.is_none().then(|| KeyValue::new("http.request.method_original", method.to_string())));
    (known.unwrap_or("HTTP"), attributes)
}

pub fn record_status(span: &Span, status: StatusCode, errors_from: u16) {
    span.set_attribute("http.response.status_code", i64::from(status.as_u16()));
    if status.as_u16() >= errors_from {
        spans::fail(span, status.as_str().to_owned(), String::new());
    }
}

pub fn record_cancellation(span: &Span) {
    spans::fail(span, "cancelled", "the request was given up before its answer".into());
}
