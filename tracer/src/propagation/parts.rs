//! What the formats have in common.

use opentelemetry::Context;
use opentelemetry::baggage::Baggage;
use opentelemetry::propagation::Extractor;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// A longer header is malformed.
pub const MAX_HEADER_BYTES: usize = 32 << 10;
/// What W3C has everyone pass on. More could make a server refuse the request that carries it.
const MAX_BAGGAGE_BYTES: usize = 8192;
/// What W3C requires, and `+` and `=`, which some readers misread.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b',').add(b';').add(b'\\').add(b'%').add(b'+').add(b'=');

/// What a caller said about sampling beyond what a span context can hold. The sampler finds it in the context.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wish {
    /// It sent a decision, perhaps without IDs.
    Sampled(bool),
    /// It sent IDs, and left the decision to us.
    Deferred,
}

/// What one format's headers say. The parent is invalid if they hold a decision alone.
pub struct Found {
    pub parent: SpanContext,
    pub wish: Wish,
}

pub struct Malformed;

pub type Read = Result<Option<Found>, Malformed>;

impl Found {
    pub fn new(trace: u128, span: u64, is_sampled: Option<bool>) -> Result<Self, Malformed> {
        let flags = TraceFlags::default().with_sampled(is_sampled == Some(true));
        let parent = SpanContext::new(trace.into(), span.into(), flags, true, TraceState::NONE);
        let wish = is_sampled.map_or(Wish::Deferred, Wish::Sampled);
        if parent.is_valid() { Ok(Self { parent, wish }) } else { Err(Malformed) }
    }

    pub fn add_to(self, context: &Context) -> Context {
        context.with_remote_span_context(self.parent).with_value(self.wish)
    }
}

/// A header's value, unless it is missing or blank.
pub fn header<'a>(headers: &'a dyn Extractor, name: &str) -> Result<Option<&'a str>, Malformed> {
    let value = headers.get(name).map(str::trim).filter(|value| !value.is_empty());
    if value.is_some_and(|value| value.len() > MAX_HEADER_BYTES) { Err(Malformed) } else { Ok(value) }
}

/// Up to `digits` hex digits, and no sign.
pub fn hex<T: TryFrom<u128>>(text: &str, digits: usize) -> Result<T, Malformed> {
    let is_hex = text.len() <= digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u128::from_str_radix(text, 16).ok().filter(|_| is_hex).and_then(|number| number.try_into().ok()).ok_or(Malformed)
}

/// A 64-bit ID keeps its 16 digits, since the client that made it may read no more.
pub fn short_hex(id: TraceId) -> String {
    let id = u128::from_be_bytes(id.to_bytes());
    if id >> 64 == 0 { format!("{id:016x}") } else { format!("{id:032x}") }
}

/// Each key with its escaped value and its properties, in order, as far as they fit.
pub fn escaped_items(baggage: &Baggage) -> Vec<(&str, String, &str)> {
    let escape = |value| utf8_percent_encode(value, ESCAPED).to_string();
    let items =
        baggage.iter().map(|(key, (value, properties))| (key.as_str(), escape(value.as_str()), properties.as_str()));
    let (mut items, mut room) = (Vec::from_iter(items), MAX_BAGGAGE_BYTES + 1);
    items.sort_unstable();
    items.retain(|(key, value, properties)| {
        let size = key.len() + value.len() + properties.len() + if properties.is_empty() { 2 } else { 3 };
        room.checked_sub(size).map(|left| room = left).is_some()
    });
    items
}

pub fn span_number(id: SpanId) -> u64 {
    u64::from_be_bytes(id.to_bytes())
}
