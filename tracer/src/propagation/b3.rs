//! Zipkin's `b3: TRACE-SPAN-STATE-PARENT`, or a header for each part.

use opentelemetry::propagation::{Extractor, Injector};
use opentelemetry::trace::SpanContext;

use super::parts::{Found, Malformed, Read, Wish, header, hex, short_hex};

const SINGLE: &str = "b3";
const TRACE: &str = "x-b3-traceid";
const SPAN: &str = "x-b3-spanid";
const SAMPLED: &str = "x-b3-sampled";
const FLAGS: &str = "x-b3-flags";
pub const HEADERS: [&str; 6] = [SINGLE, TRACE, SPAN, SAMPLED, FLAGS, "x-b3-parentspanid"];

pub fn read(headers: &dyn Extractor) -> Read {
    let Some(single) = header(headers, SINGLE)? else {
        let state = if header(headers, FLAGS)? == Some("1") { Some("d") } else { header(headers, SAMPLED)? };
        return assemble(header(headers, TRACE)?, header(headers, SPAN)?, state);
    };
    match single.splitn(4, '-').collect::<Vec<_>>()[..] {
        [state] => assemble(None, None, Some(state)),
        [trace, span] => assemble(Some(trace), Some(span), None),
        [trace, span, state] => assemble(Some(trace), Some(span), Some(state)),
        [trace, span, state, parent] => hex::<u64>(parent, 16).and(assemble(Some(trace), Some(span), Some(state))),
        _ => Err(Malformed),
    }
}

fn assemble(trace: Option<&str>, span: Option<&str>, state: Option<&str>) -> Read {
    let is_sampled = match state.map(str::to_ascii_lowercase).as_deref() {
        Some("1" | "d" | "true") => Some(true),
        Some("0" | "false") => Some(false),
        Some(_) => return Err(Malformed),
        None => None,
    };
    match (trace, span) {
        (Some(trace), Some(span)) if matches!(trace.len(), 16 | 32) && span.len() == 16 => {
            Found::new(hex(trace, 32)?, hex(span, 16)?, is_sampled).map(Some)
        }
        (None, None) => {
            Ok(is_sampled.map(|is_sampled| Found { parent: SpanContext::NONE, wish: Wish::Sampled(is_sampled) }))
        }
        _ => Err(Malformed),
    }
}

pub fn write_single(ids: &SpanContext, headers: &mut dyn Injector) {
    headers.set(SINGLE, format!("{}-{}-{}", short_hex(ids.trace_id()), ids.span_id(), u8::from(ids.is_sampled())));
}

pub fn write_multiple(ids: &SpanContext, headers: &mut dyn Injector) {
    headers.set(TRACE, short_hex(ids.trace_id()));
    headers.set(SPAN, ids.span_id().to_string());
    headers.set(SAMPLED, u8::from(ids.is_sampled()).to_string());
}
