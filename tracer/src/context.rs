//! The current trace, its baggage, and references between spans.

use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::context::FutureExt;
use opentelemetry::trace::{TraceContextExt, TraceId};
use opentelemetry::{Context, KeyValue};
use spanferry_schema::tags::REFERENCE_TYPE;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// The ID of the trace that the caller is in.
pub fn trace_id() -> Option<TraceId> {
    Context::map_current(|context| Some(context.span().span_context().trace_id()).filter(|id| *id != TraceId::INVALID))
}

/// An item of the current baggage.
pub fn baggage(key: &str) -> Option<String> {
    Context::map_current(|context| context.baggage().get(key).map(ToString::to_string))
}

/// Runs `work` with one more item of baggage, which travels to every service that it calls. Spans that were made before
/// do not get it. An item is left out if its key is no HTTP token, or beyond 64 items and 8,192 bytes.
///
/// ```
/// use spanferry_tracer::{baggage, under_baggage};
///
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let basket = under_baggage("basket", "42", async { baggage("basket") }).await;
/// assert_eq!(basket.as_deref(), Some("42"));
/// # });
/// ```
pub async fn under_baggage<F: Future>(key: impl Into<String>, value: impl Into<String>, work: F) -> F::Output {
    work.with_context(with_baggage(key, value)).await
}

/// The current context with such an item, to `attach` in code that is not async, or to give to [`child_of`].
pub fn with_baggage(key: impl Into<String>, value: impl Into<String>) -> Context {
    Context::map_current(|context| {
        let mut all = copy_baggage(context);
        all.insert(key.into(), value.into());
        context.with_baggage(all)
    })
}

pub(crate) fn copy_baggage(context: &Context) -> Baggage {
    context.baggage().iter().map(|(key, item)| (key.clone(), item.clone())).collect()
}

/// Makes a span, which must not have been entered yet, the child of one that waits for it.
pub fn child_of(span: tracing::Span, parent: Context) -> tracing::Span {
    // It fails only for a span that is not traced, or has started.
    let _ = span.set_parent(parent);
    span
}

/// Like [`child_of`], for a span whose cause does not wait for it. It stays in the same trace, and Jaeger shows the
/// reference as `FOLLOWS_FROM`.
pub fn follows_from(span: tracing::Span, cause: Context) -> tracing::Span {
    let reference = vec![KeyValue::new(REFERENCE_TYPE, "follows_from")];
    span.add_link_with_attributes(cause.span().span_context().clone(), reference);
    child_of(span, cause)
}
