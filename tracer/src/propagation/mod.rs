//! Carrying a context from one process to the next.
//!
//! The integrations do this themselves. For a transport of your own:
//!
//! ```
//! use std::collections::HashMap;
//!
//! use spanferry_tracer::{child_of, propagation};
//!
//! let mut headers = HashMap::new();
//! propagation::inject(&mut headers);
//! // In the other process:
//! let span = child_of(tracing::info_span!("job"), propagation::extract(&headers));
//! ```

mod b3;
mod binary;
mod cloud_trace;
mod jaeger;
mod w3c;

use std::collections::HashMap;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::propagation::text_map_propagator::FieldIter;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use opentelemetry::{Context, global};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::Error;
use crate::context::copy_baggage;
use crate::stats::BAD_CONTEXTS;

/// A longer header is malformed.
const MAX_HEADER_BYTES: usize = 32 << 10;
/// What W3C has everyone pass on. More could make a server refuse the request that carries it.
const MAX_BAGGAGE_BYTES: usize = 8192;
/// What W3C requires, and `+` and `=`, which some readers misread.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b',').add(b';').add(b'\\').add(b'%').add(b'+').add(b'=');

/// A set of headers. It parses from its name in `OTEL_PROPAGATORS`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `tracecontext`: W3C's `traceparent` and `tracestate`.
    TraceContext,
    /// `baggage`: W3C's header of that name. B3 and Cloud Trace have no baggage of their own.
    Baggage,
    /// `jaeger`: `uber-trace-id`, with baggage in `uberctx-KEY`.
    Jaeger,
    /// `b3`: writes Zipkin's single header, and reads both of its forms.
    B3,
    /// `b3multi`: writes `X-B3-TraceId` and its kin, and reads both forms.
    B3Multi,
    /// `gcp_trace`: Google's `X-Cloud-Trace-Context`.
    CloudTrace,
}

const NAMES: [(&str, Format); 6] = [
    ("tracecontext", Format::TraceContext),
    ("baggage", Format::Baggage),
    ("jaeger", Format::Jaeger),
    ("b3", Format::B3),
    ("b3multi", Format::B3Multi),
    ("gcp_trace", Format::CloudTrace),
];

impl Format {
    pub(crate) const DEFAULT: [Self; 2] = [Self::TraceContext, Self::Baggage];

    fn headers(self) -> &'static [&'static str] {
        match self {
            Self::TraceContext => &[w3c::PARENT, w3c::STATE],
            Self::Baggage => &[w3c::BAGGAGE],
            Self::Jaeger => &[jaeger::HEADER],
            Self::B3 | Self::B3Multi => &b3::HEADERS,
            Self::CloudTrace => &[cloud_trace::HEADER],
        }
    }

    fn read(self, headers: &dyn Extractor) -> Read {
        match self {
            Self::TraceContext => w3c::read(headers),
            Self::Baggage => Ok(None),
            Self::Jaeger => jaeger::read(headers),
            Self::B3 | Self::B3Multi => b3::read(headers),
            Self::CloudTrace => cloud_trace::read(headers),
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, format)| format);
        let known = || NAMES.map(|(known, _)| known).join(", ");
        found.ok_or_else(|| Error::setting("propagation format", format!("{name:?} is none of {}", known())))
    }
}

/// What a caller said about sampling beyond what a span context can hold. The sampler finds it in the context.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Wish {
    /// It sent a decision, perhaps without IDs.
    Sampled(bool),
    /// It sent IDs, and left the decision to us.
    Deferred,
}

/// What one format's headers say. The parent is invalid if they hold a decision alone.
struct Found {
    parent: SpanContext,
    wish: Wish,
}

struct Malformed;

type Read = Result<Option<Found>, Malformed>;

impl Found {
    fn new(trace: u128, span: u64, is_sampled: Option<bool>) -> Result<Self, Malformed> {
        let flags = TraceFlags::default().with_sampled(is_sampled == Some(true));
        let parent = SpanContext::new(trace.into(), span.into(), flags, true, TraceState::NONE);
        let wish = is_sampled.map_or(Wish::Deferred, Wish::Sampled);
        if parent.is_valid() { Ok(Self { parent, wish }) } else { Err(Malformed) }
    }

    fn add_to(self, context: &Context) -> Context {
        context.with_remote_span_context(self.parent).with_value(self.wish)
    }
}

/// A header's value, unless it is missing or blank.
fn header<'a>(headers: &'a dyn Extractor, name: &str) -> Result<Option<&'a str>, Malformed> {
    let value = headers.get(name).map(str::trim).filter(|value| !value.is_empty());
    if value.is_some_and(|value| value.len() > MAX_HEADER_BYTES) { Err(Malformed) } else { Ok(value) }
}

/// Up to `digits` hex digits, and no sign.
fn hex<T: TryFrom<u128>>(text: &str, digits: usize) -> Result<T, Malformed> {
    let is_hex = text.len() <= digits && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u128::from_str_radix(text, 16).ok().filter(|_| is_hex).and_then(|number| number.try_into().ok()).ok_or(Malformed)
}

/// A 64-bit ID keeps its 16 digits, since the client that made it may read no more.
fn short_hex(id: TraceId) -> String {
    let id = u128::from_be_bytes(id.to_bytes());
    if id >> 64 == 0 { format!("{id:016x}") } else { format!("{id:032x}") }
}

/// Each key with its escaped value and its properties, in order, as far as they fit.
fn escaped_items(baggage: &Baggage) -> Vec<(&str, String, &str)> {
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

fn span_number(id: SpanId) -> u64 {
    u64::from_be_bytes(id.to_bytes())
}

/// Writes every one of its formats, and reads the first that a request has. A malformed context is counted and passed
/// over. Clones share the count.
#[derive(Debug, Clone)]
pub struct Propagator(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    formats: Vec<Format>,
    fields: Vec<String>,
    bad_contexts: AtomicU64,
}

impl Propagator {
    /// For these formats, in order of precedence.
    pub fn new(formats: impl IntoIterator<Item = Format>) -> Self {
        let formats: Vec<Format> = formats.into_iter().collect();
        let fields = formats.iter().flat_map(|format| format.headers()).map(ToString::to_string).collect();
        Self(Arc::new(Shared { formats, fields, bad_contexts: AtomicU64::new(0) }))
    }

    /// How many malformed contexts it has met.
    pub fn bad_contexts(&self) -> u64 {
        self.0.bad_contexts.load(Ordering::Relaxed)
    }

    fn count_bad(&self) {
        self.0.bad_contexts.fetch_add(1, Ordering::Relaxed);
        metrics::counter!(BAD_CONTEXTS).increment(1);
    }
}

impl TextMapPropagator for Propagator {
    fn inject_context(&self, context: &Context, headers: &mut dyn Injector) {
        let span = context.span();
        let ids = span.span_context();
        for format in &self.0.formats {
            match format {
                Format::Baggage => w3c::write_baggage(context.baggage(), headers),
                Format::Jaeger => jaeger::write(ids, context.baggage(), headers),
                _ if !ids.is_valid() => {}
                Format::TraceContext => w3c::write(context, headers),
                Format::B3 => b3::write_single(ids, headers),
                Format::B3Multi => b3::write_multiple(ids, headers),
                Format::CloudTrace => cloud_trace::write(ids, headers),
            }
        }
    }

    fn extract_with_context(&self, context: &Context, headers: &dyn Extractor) -> Context {
        let (mut best, mut is_bad, mut baggage) = (None::<Found>, false, copy_baggage(context));
        for format in &self.0.formats {
            match format.read(headers) {
                Ok(Some(found)) if best.as_ref().is_none_or(|best| !best.parent.is_valid()) => best = Some(found),
                Ok(_) => {}
                Err(Malformed) => is_bad = true,
            }
            match format {
                Format::Baggage => w3c::read_baggage(headers, &mut baggage),
                Format::Jaeger => jaeger::read_baggage(headers, &mut baggage),
                _ => {}
            }
        }
        if is_bad {
            self.count_bad();
        }
        let context = if baggage.is_empty() { context.clone() } else { context.with_baggage(baggage) };
        best.map(|found| found.add_to(&context)).unwrap_or(context)
    }

    fn fields(&self) -> FieldIter<'_> {
        FieldIter::new(&self.0.fields)
    }
}

/// Lets the integrations find a private tracer's propagator, through the subscriber that they run under.
pub(crate) struct PropagatorLayer(pub Propagator);

impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for PropagatorLayer {}

fn of_current_tracer() -> Option<Propagator> {
    tracing::dispatcher::get_default(|dispatch| dispatch.downcast_ref().map(|PropagatorLayer(one)| one.clone()))
}

fn with_current<T>(mut work: impl FnMut(&dyn TextMapPropagator) -> T) -> T {
    match of_current_tracer() {
        Some(propagator) => work(&propagator),
        None => global::get_text_map_propagator(work),
    }
}

/// Writes the current context, in the formats of the current tracer, or else of OpenTelemetry's global propagator.
pub fn inject(headers: &mut dyn Injector) {
    let context = Context::current();
    with_current(|propagator| propagator.inject_context(&context, headers));
}

/// The current context's headers, and those of an earlier context that would contradict them. Names are in lower case.
#[allow(dead_code, reason = "unused without integrations")]
pub(crate) struct Replacement {
    pub ours: HashMap<String, String>,
    pub stale: Vec<String>,
}

#[allow(dead_code, reason = "unused without integrations")]
impl Replacement {
    pub fn current() -> Self {
        let mut ours = HashMap::new();
        inject(&mut ours);
        let is_stale = |name: &&str| *name != w3c::BAGGAGE && crate::trace_id().is_some();
        let stale =
            with_current(|propagator| propagator.fields().filter(is_stale).map(str::to_ascii_lowercase).collect());
        Self { ours, stale }
    }

    pub fn keeps(&self, name: &str) -> bool {
        !self.ours.keys().chain(&self.stale).any(|replaced| replaced.eq_ignore_ascii_case(name))
    }
}

/// Reads a context in those formats. If there is none, a span under it starts a new trace.
pub fn extract(headers: &dyn Extractor) -> Context {
    with_current(|propagator| propagator.extract_with_context(&Context::new(), headers))
}

/// The current context in the binary form of Jaeger's clients: 37 bytes, and the baggage.
pub fn inject_binary() -> Vec<u8> {
    Context::map_current(binary::write)
}

/// The context at the start of `bytes` in that form, and how many bytes it takes.
/// Bytes that do not start with one are counted as malformed, and give an empty context and 0.
pub fn extract_binary(bytes: &[u8]) -> (Context, usize) {
    binary::read(bytes).unwrap_or_else(|Malformed| {
        of_current_tracer().unwrap_or_else(|| Propagator::new([])).count_bad();
        (Context::new(), 0)
    })
}
