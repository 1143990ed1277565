//! `uber-trace-id: TRACE:SPAN:PARENT:FLAGS`, and a header for each item of baggage.

use opentelemetry::baggage::Baggage;
use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::SpanContext;
use percent_encoding::percent_decode_str;

use super::parts::{Found, Malformed, Read, escaped_items, header, hex, short_hex};

pub const HEADER: &str = "uber-trace-id";
const BAGGAGE_PREFIX: &str = "uberctx-";

/// Debug, the second bit, implies sampled.
pub fn is_sampled(flags: u8) -> bool {
    flags & 0b11 != 0
}

pub fn read(headers: &dyn Extractor) -> Read {
    let Some(value) = header(headers, HEADER)? else { return Ok(None) };
    let value = percent_decode_str(value).decode_utf8_lossy();
    let [trace, span, parent, flags] = value.splitn(4, ':').collect::<Vec<_>>()[..] else { return Err(Malformed) };
    hex::<u64>(parent, 16)?;
    Found::new(hex(trace, 32)?, hex(span, 16)?, Some(is_sampled(hex(flags, 2)?))).map(Some)
}

pub fn read_baggage(headers: &dyn Extractor, baggage: &mut Baggage) {
    for name in headers.keys() {
        let Some((prefix, key)) = name.split_at_checked(BAGGAGE_PREFIX.len()) else { continue };
        if prefix.eq_ignore_ascii_case(BAGGAGE_PREFIX)
            && let Ok(value) = header(headers, name)
        {
            // Go's client writes a space as a plus.
            let value = value.unwrap_or_default().replace('+', " ");
            baggage.insert(key.to_ascii_lowercase(), percent_decode_str(&value).decode_utf8_lossy().into_owned());
        }
    }
}

pub fn write(ids: &SpanContext, baggage: &Baggage, headers: &mut dyn Injector) {
    if ids.is_valid() {
        headers
            .set(HEADER, format!("{}:{}:0:{}", short_hex(ids.trace_id()), ids.span_id(), u8::from(ids.is_sampled())));
    }
    for (key, value, _) in escaped_items(baggage) {
        headers.set(&format!("{BAGGAGE_PREFIX}{key}"), value);
    }
}
