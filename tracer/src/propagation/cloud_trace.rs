//! `X-Cloud-Trace-Context: TRACE/SPAN;o=1`, in which the span is decimal, and it and the option may be missing.

use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::SpanContext;

use super::parts::{Found, Malformed, Read, header, hex, span_number};

pub const HEADER: &str = "x-cloud-trace-context";
/// OpenTelemetry continues a trace only under some span, so this one stands in where the header names none.
const UNKNOWN_SPAN: u64 = u64::MAX;

fn decimal(text: &str) -> Result<u64, Malformed> {
    text.parse().ok().filter(|_| !text.starts_with('+')).ok_or(Malformed)
}

pub fn read(headers: &dyn Extractor) -> Read {
    let Some(value) = header(headers, HEADER)? else { return Ok(None) };
    let (ids, option) = value.split_once(";o=").map_or((value, None), |(ids, option)| (ids, Some(option)));
    let (trace, span) = ids.split_once('/').unwrap_or((ids, "0"));
    if trace.len() != 32 {
        return Err(Malformed);
    }
    let span = Some(decimal(span)?).filter(|&span| span != 0).unwrap_or(UNKNOWN_SPAN);
    Found::new(hex(trace, 32)?, span, option.map(decimal).transpose()?.map(|bits| bits & 1 == 1)).map(Some)
}

pub fn write(ids: &SpanContext, headers: &mut dyn Injector) {
    headers.set(HEADER, format!("{}/{};o={}", ids.trace_id(), span_number(ids.span_id()), u8::from(ids.is_sampled())));
}
