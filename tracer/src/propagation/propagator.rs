use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use opentelemetry::Context;
use opentelemetry::baggage::BaggageExt;
use opentelemetry::propagation::text_map_propagator::FieldIter;
use opentelemetry::propagation::{Extractor, Injector, TextMapPropagator};
use opentelemetry::trace::TraceContextExt;

use super::parts::{Found, Malformed};
use super::{Format, b3, cloud_trace, jaeger, w3c};
use crate::context::copy_baggage;
use crate::stats::BAD_CONTEXTS;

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

    pub(super) fn count_bad(&self) {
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
