use std::sync::{Arc, OnceLock};

use opentelemetry::InstrumentationScope;
use opentelemetry::trace::TracerProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use tracing::{Dispatch, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;

use crate::environment::Environment;
use crate::export::Queue;
use crate::propagation::{Propagator, PropagatorLayer};
use crate::{Builder, Error, Logs, Stats};

/// A running tracer, and its guard: dropping it stores what is queued, within the shutdown timeout.
/// Spans that are still open then are lost, and `std::process::exit` drops nothing.
///
/// A private tracer suits tests:
///
/// ```
/// use spanferry_tracer::{Tracer, storers::Memory};
///
/// #[tracing::instrument]
/// fn charge(cents: i64) {}
///
/// let memory = Memory::default();
/// let tracer = Tracer::builder("checkout").storer(memory.clone()).build()?;
/// tracer.in_scope(|| charge(250));
/// tracer.flush()?;
/// assert_eq!(memory.spans()[0].name, "charge");
/// # Ok::<(), spanferry_tracer::Error>(())
/// ```
#[must_use = "dropping the tracer stops it; bind it to a name such as `_tracer`"]
pub struct Tracer {
    provider: SdkTracerProvider,
    queue: Arc<Queue>,
    propagator: Propagator,
    filter: Targets,
    logs: Logs,
    dispatch: OnceLock<Dispatch>,
}

impl Tracer {
    /// Starts from the defaults and the environment, in which `OTEL_SERVICE_NAME` overrides `service`.
    pub fn builder(service: impl Into<String>) -> Builder {
        Builder::new(service.into(), Environment::of_process())
    }

    pub(crate) fn new(
        provider: SdkTracerProvider,
        queue: Arc<Queue>,
        propagator: Propagator,
        filter: Targets,
        logs: Logs,
    ) -> Self {
        Self { provider, queue, propagator, filter, logs, dispatch: OnceLock::new() }
    }

    /// Turns `tracing`'s spans and events into this tracer's, in a subscriber of your own.
    pub fn layer<S>(&self) -> impl Layer<S> + Send + Sync + use<S>
    where
        S: Subscriber + Send + Sync + for<'a> LookupSpan<'a>,
    {
        let scope = InstrumentationScope::builder(env!("CARGO_PKG_NAME")).with_version(env!("CARGO_PKG_VERSION"));
        let spans = tracing_opentelemetry::layer().with_tracer(self.provider.tracer_with_scope(scope.build()));
        spans.and_then(PropagatorLayer(self.propagator.clone())).with_filter(self.filter.clone())
    }

    /// A subscriber with that layer and the log. It must be the default on every thread on which one of its spans ends,
    /// since `tracing` closes a span's parent through the thread's subscriber.
    pub fn dispatch(&self) -> Dispatch {
        let subscriber =
            || tracing_subscriber::registry().with(self.layer()).with(self.logs.layer(self.filter.clone()));
        self.dispatch.get_or_init(|| subscriber().into()).clone()
    }

    /// Runs `work` under [`Tracer::dispatch`], on this thread.
    pub fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        tracing::dispatcher::with_default(&self.dispatch(), work)
    }

    /// For code that uses OpenTelemetry's API.
    pub fn provider(&self) -> &SdkTracerProvider {
        &self.provider
    }

    /// What reads and writes its contexts.
    pub fn propagator(&self) -> &Propagator {
        &self.propagator
    }

    /// Makes those two the ones in `opentelemetry::global`, as [`Builder::install`] does.
    pub fn register(&self) {
        opentelemetry::global::set_tracer_provider(self.provider.clone());
        opentelemetry::global::set_text_map_propagator(self.propagator.clone());
    }

    /// Its figures now. The `metrics` recorder gets them once a second.
    pub fn stats(&self) -> Stats {
        Stats { bad_contexts: self.propagator.bad_contexts(), ..self.queue.stats() }
    }

    /// Blocks until the storer has confirmed the spans that ended before, or for the shutdown timeout.
    pub fn flush(&self) -> Result<(), Error> {
        self.queue.flush()
    }

    /// As dropping it does, but returns the last figures, or what could not be stored.
    pub fn shutdown(self) -> Result<Stats, Error> {
        self.close().map(|()| self.stats())
    }

    /// To the program's subscriber, or to our own if it has none.
    pub(crate) fn log(&self, write: impl FnOnce()) {
        if has_subscriber() { write() } else { self.in_scope(write) }
    }

    fn close(&self) -> Result<(), Error> {
        let closed = self.queue.close(self.queue.settings.shutdown_timeout);
        // The queue is closed, so this only stops new spans from being recorded.
        let _ = self.provider.shutdown_with_timeout(std::time::Duration::ZERO);
        closed
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            self.log(|| tracing::error!("{error}"));
        }
    }
}

impl std::fmt::Debug for Tracer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Tracer").field(&self.stats()).finish()
    }
}

pub(crate) fn has_subscriber() -> bool {
    tracing::dispatcher::get_default(|dispatch| !dispatch.is::<tracing::subscriber::NoSubscriber>())
}
