//! W3C Trace Context, which the SDK reads once it is checked, and W3C Baggage.

use std::collections::HashMap;

use opentelemetry::Context;
use opentelemetry::baggage::Baggage;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use percent_encoding::percent_decode_str;

use super::parts::{Found, MAX_HEADER_BYTES, Malformed, Read, Wish, escaped_items, header, hex};

pub const PARENT: &str = "traceparent";
pub const STATE: &str = "tracestate";
pub const BAGGAGE: &str = "baggage";

/// A list may be spread over several headers.
fn list(headers: &dyn Extractor, name: &str) -> Option<String> {
    let all = headers.get_all(name)?;
    (all.iter().map(|one| one.len() + 1).sum::<usize>() <= MAX_HEADER_BYTES).then(|| all.join(","))
}

pub fn read(headers: &dyn Extractor) -> Read {
    let Some(parent) = header(headers, PARENT)? else { return Ok(None) };
    // The SDK would take short IDs, signs and a dash at the end.
    let parts: Vec<&str> = parent.splitn(5, '-').collect();
    let are_whole =
        parts.iter().zip([2, 32, 16, 2]).all(|(part, size)| part.len() == size && hex::<u128>(part, size).is_ok());
    let disagree = headers.get_all(PARENT).is_some_and(|all| all.iter().any(|other| other.trim() != parent));
    if !are_whole || disagree || (parts[0] == "00" && parts.len() != 4) {
        return Err(Malformed);
    }
    let mut checked = HashMap::from([(PARENT.to_owned(), parent.to_owned())]);
    checked.extend(list(headers, STATE).map(|state| (STATE.to_owned(), state)));
    let context = TraceContextPropagator::new().extract_with_context(&Context::new(), &checked);
    let parent = context.span().span_context().clone();
    parent.is_valid().then(|| Some(Found { wish: Wish::Sampled(parent.is_sampled()), parent })).ok_or(Malformed)
}

pub fn write(context: &Context, headers: &mut dyn Injector) {
    struct UnlessEmpty<'a>(&'a mut dyn Injector);

    impl Injector for UnlessEmpty<'_> {
        fn set(&mut self, name: &str, value: String) {
            if !value.is_empty() {
                self.0.set(name, value);
            }
        }
    }

    TraceContextPropagator::new().inject_context(context, &mut UnlessEmpty(headers));
}

/// The SDK's propagator cuts values at `=`, and leaves `%` unescaped. A member that cannot be read costs no other.
pub fn read_baggage(headers: &dyn Extractor, baggage: &mut Baggage) {
    for member in list(headers, BAGGAGE).iter().flat_map(|list| list.split(',')) {
        let (pair, properties) = member.split_once(';').unwrap_or((member, ""));
        let Some((key, value)) = pair.split_once('=') else { continue };
        let value = percent_decode_str(value.trim()).decode_utf8_lossy().into_owned();
        baggage.insert_with_metadata(key.trim().to_owned(), value, properties);
    }
}

pub fn write_baggage(baggage: &Baggage, headers: &mut dyn Injector) {
    let member = |(key, value, properties): (&str, String, &str)| {
        let are_safe = properties.bytes().all(|byte| matches!(byte, b' '..=b'~') && byte != b',');
        if are_safe && !properties.is_empty() {
            format!("{key}={value};{properties}")
        } else {
            format!("{key}={value}")
        }
    };
    let members: Vec<String> = escaped_items(baggage).into_iter().map(member).collect();
    if !members.is_empty() {
        headers.set(BAGGAGE, members.join(","));
    }
}
