//! Which traces are kept. That is decided once, at a trace's first span, and travels with its context.

mod bucket;
mod new_trace;
#[cfg(feature = "remote-sampler")]
mod remote;
#[cfg(feature = "remote-sampler")]
mod strategy;

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use opentelemetry::trace::{Link, SpanContext, SpanKind, TraceContextExt, TraceId};
use opentelemetry::{Context, KeyValue};
use opentelemetry_sdk::trace::{SamplingDecision, SamplingResult, ShouldSample};
use parking_lot::Mutex;

use self::bucket::Bucket;
pub use self::new_trace::NewTrace;
#[cfg(feature = "tower")]
pub(crate) use self::new_trace::Request;
#[cfg(feature = "remote-sampler")]
pub use self::remote::RemoteSettings;
use crate::propagation::Wish;
use crate::stats::TraceCounts;

/// What a sampler says about a new trace.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decision {
    /// Record it.
    Keep,
    /// Do not.
    Drop,
    /// Leave it to the next sampler. If there is none, the caller's decision holds, or else it is dropped.
    Pass,
}

/// A decision, with the `sampler.type` and `sampler.param` by which Jaeger adapts its strategies.
#[derive(Debug, Clone, Copy, PartialEq)]
struct Verdict(Decision, Option<(&'static str, f64)>);

impl Verdict {
    fn new(is_kept: bool, kind: &'static str, parameter: f64) -> Self {
        Self(if is_kept { Decision::Keep } else { Decision::Drop }, Some((kind, parameter)))
    }

    fn by_chance(id: TraceId, probability: f64) -> Self {
        let is_kept = spanferry_schema::TraceId::from_bytes(id.to_bytes()).is_sampled(probability);
        Self::new(is_kept, "probabilistic", probability)
    }
}

/// Decides about the traces that begin in this service. Every other span follows its parent.
/// It also fits a provider of your own.
///
/// ```
/// use spanferry_tracer::{Decision, Sampler};
///
/// let no_probes = Sampler::custom(|trace| match trace.route() {
///     Some("/healthz") => Decision::Drop,
///     _ => Decision::Pass,
/// });
/// let at_most_50 = Sampler::probability(0.1).and(Sampler::rate_limit(50.0));
/// let sampler = Sampler::header("x-force-trace").or(no_probes).or(at_most_50);
/// ```
#[derive(Clone)]
#[must_use]
pub struct Sampler {
    decide: Arc<dyn Fn(&NewTrace<'_>) -> Verdict + Send + Sync>,
    counts: Arc<TraceCounts>,
}

impl Sampler {
    fn new(decide: impl Fn(&NewTrace<'_>) -> Verdict + Send + Sync + 'static) -> Self {
        Self::always_asking(move |trace| if trace.is_decided { Verdict(Decision::Pass, None) } else { decide(trace) })
    }

    fn always_asking(decide: impl Fn(&NewTrace<'_>) -> Verdict + Send + Sync + 'static) -> Self {
        Self { decide: Arc::new(decide), counts: Arc::default() }
    }

    /// Keeps every trace.
    pub fn always() -> Self {
        Self::new(|_| Verdict(Decision::Keep, None))
    }

    /// Keeps none.
    pub fn never() -> Self {
        Self::new(|_| Verdict(Decision::Drop, None))
    }

    /// Keeps this share, from 0 to 1. It goes by a hash of the trace ID, so IDs need not be random.
    pub fn probability(probability: f64) -> Self {
        Self::new(move |trace| Verdict::by_chance(trace.id(), probability))
    }

    /// Keeps up to this many a second, in bursts of up to a second's worth.
    pub fn rate_limit(per_second: f64) -> Self {
        let bucket = Mutex::new(Bucket::new(per_second));
        Self::new(move |_| Verdict::new(bucket.lock().take(Instant::now()), "ratelimiting", per_second))
    }

    /// Keeps a trace whose request has this header, whatever its caller decided, and passes on any other.
    pub fn header(name: impl Into<String>) -> Self {
        let name = name.into();
        Self::custom(move |trace| if trace.header(&name).is_some() { Decision::Keep } else { Decision::Pass })
            .overruling_callers()
    }

    /// Asks `decide`, on the thread that starts the span. It is not traced itself, and if it panics, it passes.
    pub fn custom(decide: impl Fn(&NewTrace<'_>) -> Decision + Send + Sync + 'static) -> Self {
        Self::new(move |trace| {
            let _untraced = Context::enter_telemetry_suppressed_scope();
            Verdict(catch_unwind(AssertUnwindSafe(|| decide(trace))).unwrap_or(Decision::Pass), None)
        })
    }

    /// Asks `next` where this one passes.
    pub fn or(self, next: Self) -> Self {
        self.chain(next, |first, next| if first.0 == Decision::Pass { next() } else { first })
    }

    /// Keeps what this one keeps, unless `next` drops it.
    pub fn and(self, next: Self) -> Self {
        self.chain(next, |first, next| match first.0 == Decision::Keep && next().0 == Decision::Drop {
            true => Verdict(Decision::Drop, None),
            false => first,
        })
    }

    fn chain(self, next: Self, join: fn(Verdict, &dyn Fn() -> Verdict) -> Verdict) -> Self {
        Self::always_asking(move |trace| join((self.decide)(trace), &|| (next.decide)(trace)))
    }

    /// Also decides where a caller has decided already, as a service that strangers call may want.
    pub fn overruling_callers(self) -> Self {
        Self::always_asking(move |trace| (self.decide)(&NewTrace { is_decided: false, ..*trace }))
    }

    pub(crate) fn counting(self, counts: Arc<TraceCounts>) -> Self {
        Self { counts, ..self }
    }

    /// Counts a span that has no parent in this process, and returns what its caller decided.
    fn arrive(&self, parent: &SpanContext, wish: Option<Wish>) -> Option<bool> {
        if parent.is_valid() { &self.counts.joined } else { &self.counts.started }.fetch_add(1, Ordering::Relaxed);
        match wish {
            Some(Wish::Deferred) => None,
            _ if parent.is_valid() => Some(parent.is_sampled()),
            Some(Wish::Sampled(is_sampled)) => Some(is_sampled),
            None => None,
        }
    }
}

impl ShouldSample for Sampler {
    fn should_sample(
        &self,
        context: Option<&Context>,
        id: TraceId,
        name: &str,
        kind: &SpanKind,
        attributes: &[KeyValue],
        _: &[Link],
    ) -> SamplingResult {
        let empty = Context::new();
        let context = context.unwrap_or(&empty);
        let span = context.span();
        let parent = span.span_context();
        let (is_kept, tags) = if parent.is_valid() && !parent.is_remote() {
            (parent.is_sampled(), None)
        } else {
            let caller = self.arrive(parent, context.get().copied());
            let trace = NewTrace { id, name, kind, attributes, request: context.get(), is_decided: caller.is_some() };
            match (self.decide)(&trace) {
                Verdict(Decision::Keep, tags) => (true, tags),
                Verdict(Decision::Drop, _) => (false, None),
                Verdict(Decision::Pass, _) => (caller == Some(true), None),
            }
        };
        let tag = |(kind, value)| vec![KeyValue::new("sampler.type", kind), KeyValue::new("sampler.param", value)];
        SamplingResult {
            decision: if is_kept { SamplingDecision::RecordAndSample } else { SamplingDecision::Drop },
            attributes: tags.map(tag).unwrap_or_default(),
            trace_state: parent.trace_state().clone(),
        }
    }
}

impl fmt::Debug for Sampler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sampler").finish_non_exhaustive()
    }
}
