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
mod format;
mod jaeger;
mod parts;
mod propagator;
mod w3c;

use std::collections::HashMap;

use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::{TraceContextExt, TraceId};
use opentelemetry::{Context, global};

pub use self::format::Format;
use self::parts::Malformed;
pub(crate) use self::parts::Wish;
pub use self::propagator::Propagator;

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
        let context = Context::current();
        let has_ids = context.span().span_context().trace_id() != TraceId::INVALID;
        with_current(|propagator| {
            let mut ours = HashMap::new();
            propagator.inject_context(&context, &mut ours);
            let stale = propagator.fields().filter(|name| has_ids && *name != w3c::BAGGAGE);
            Self { ours, stale: stale.map(str::to_ascii_lowercase).collect() }
        })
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
