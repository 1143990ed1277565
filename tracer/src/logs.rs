//! The normal log, with the IDs that lead from a line to its trace.

use std::fmt;
use std::io::{IsTerminal, stderr};

use opentelemetry::Context;
use opentelemetry::trace::TraceContextExt;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber, dispatcher};
use tracing_subscriber::filter::{FilterExt, Targets, filter_fn};
use tracing_subscriber::fmt::format::{self, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{EnvFilter, Layer};

/// How a [`Tracer`](crate::Tracer) logs to standard error. `RUST_LOG` filters the log, and not the spans.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Logs {
    /// Lines for people.
    #[default]
    Text,
    /// An object on each line.
    Json,
    /// Not at all.
    Off,
}

impl Logs {
    pub(crate) fn layer<S>(self, traced: Targets) -> Option<Box<dyn Layer<S> + Send + Sync>>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        let filter = EnvFilter::builder().with_default_directive(LevelFilter::INFO.into()).from_env_lossy();
        // A span that only the log knew would hide the traced one above it from `Span::current`.
        let is_traced = filter_fn(move |what| what.is_event() || traced.would_enable(what.target(), what.level()));
        let filter = filter.and(is_traced.with_max_level_hint(LevelFilter::TRACE));
        let has_colour = self == Self::Text && stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let layer =
            tracing_subscriber::fmt::layer().with_writer(stderr).with_ansi(has_colour).log_internal_errors(false);
        let (text, json) = (format::format().with_ansi(has_colour), format::json().flatten_event(true));
        match self {
            Self::Text => Some(layer.event_format(WithIds::text(text)).with_filter(filter).boxed()),
            Self::Json => Some(layer.json().event_format(WithIds::json(json)).with_filter(filter).boxed()),
            Self::Off => None,
        }
    }
}

/// Adds `trace_id` and `span_id` to the lines of a log layer of your own.
///
/// ```
/// use spanferry_tracer::{Tracer, WithIds, storers};
/// use tracing_subscriber::{fmt, prelude::*};
///
/// let tracer = Tracer::builder("checkout").storer(storers::Null).build()?;
/// let log = fmt::layer().event_format(WithIds::text(fmt::format().compact()));
/// tracing_subscriber::registry().with(tracer.layer()).with(log).init();
/// tracer.register();
/// # Ok::<(), spanferry_tracer::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct WithIds<F> {
    format: F,
    is_json: bool,
}

impl<F> WithIds<F> {
    /// For a format that writes text.
    pub fn text(format: F) -> Self {
        Self { format, is_json: false }
    }

    /// For a format that writes a JSON object.
    pub fn json(format: F) -> Self {
        Self { format, is_json: true }
    }
}

impl<S, N, F> FormatEvent<S, N> for WithIds<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(&self, spans: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let context = match event.parent() {
            // The line for a new span. Asking for its IDs would start it before it is given its parent.
            Some(_) if event.metadata().is_span() => None,
            Some(id) if spans.lookup_current().is_some_and(|current| current.id() == *id) => Some(Context::current()),
            Some(id) => dispatcher::get_default(|dispatch| tracing_opentelemetry::get_otel_context(id, dispatch)),
            None => event.is_contextual().then(Context::current),
        };
        let Some(ids) = context.map(|context| context.span().span_context().clone()).filter(|ids| ids.is_valid())
        else {
            return self.format.format_event(spans, writer, event);
        };
        let mut line = String::new();
        self.format.format_event(spans, Writer::new(&mut line), event)?;
        let (line, trace, span) = (line.trim_end(), ids.trace_id(), ids.span_id());
        match line.strip_suffix('}').filter(|_| self.is_json) {
            Some(open) => writeln!(writer, r#"{open},"trace_id":"{trace}","span_id":"{span}"}}"#),
            None => writeln!(writer, "{line} trace_id={trace} span_id={span}"),
        }
    }
}
