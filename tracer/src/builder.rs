use std::sync::Arc;
use std::time::Duration;

use opentelemetry::KeyValue;
use opentelemetry_sdk::trace::{IdGenerator, SdkTracerProvider, TracerProviderBuilder};
use spanferry_schema::Storer;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::util::SubscriberInitExt;

use crate::environment::Environment;
use crate::propagation::{Format, Propagator};
use crate::tracer::has_subscriber;
use crate::{Error, Logs, Processor, QueueSettings, Sampler, Tracer, storers};

/// Configures a [`Tracer`]. What is not set here comes from the standard `OTEL_*` variables.
///
/// ```
/// use std::time::Duration;
///
/// use spanferry_tracer::propagation::Format;
/// use spanferry_tracer::{Sampler, SnowflakeIds, Tracer, storers};
///
/// let tracer = Tracer::builder("checkout")
///     .storer(storers::Log)
///     .resource("deployment.environment.name", "staging")
///     .sampler(Sampler::header("x-force-trace").or(Sampler::probability(0.01)))
///     .propagation([Format::TraceContext, Format::Baggage, Format::Jaeger])
///     .id_generator(SnowflakeIds::new(7)?)
///     .flush_interval(Duration::from_secs(1))
///     .install()?;
/// # Ok::<(), spanferry_tracer::Error>(())
/// ```
#[must_use]
pub struct Builder {
    service: String,
    environment: Environment,
    provider: TracerProviderBuilder,
    attributes: Vec<KeyValue>,
    storer: Option<Arc<dyn Storer>>,
    sampler: Option<Sampler>,
    formats: Option<Vec<Format>>,
    queue: QueueSettings,
    span_filter: String,
    logs: Logs,
}

impl Builder {
    pub(crate) fn new(service: String, environment: Environment) -> Self {
        Self {
            service,
            queue: environment.queue(),
            environment,
            provider: SdkTracerProvider::builder(),
            attributes: Vec::new(),
            storer: None,
            sampler: None,
            formats: None,
            span_filter: "info".into(),
            logs: Logs::default(),
        }
    }

    /// Where spans go. Without it, the environment decides.
    pub fn storer(mut self, storer: impl Storer) -> Self {
        self.storer = Some(Arc::new(storer));
        self
    }

    /// Which traces that begin here are kept. All, by default.
    pub fn sampler(mut self, sampler: Sampler) -> Self {
        self.sampler = Some(sampler);
        self
    }

    /// How IDs are made. At random, by default.
    pub fn id_generator(mut self, ids: impl IdGenerator + 'static) -> Self {
        self.provider = self.provider.with_id_generator(ids);
        self
    }

    /// The headers that carry contexts. W3C's trace context and baggage, by default.
    pub fn propagation(mut self, formats: impl IntoIterator<Item = Format>) -> Self {
        self.formats = Some(formats.into_iter().collect());
        self
    }

    /// Adds an attribute that describes the service.
    pub fn resource(mut self, key: impl Into<opentelemetry::Key>, value: impl Into<opentelemetry::Value>) -> Self {
        self.attributes.push(KeyValue::new(key, value));
        self
    }

    /// See [`QueueSettings::spans`].
    pub fn queue_size(mut self, spans: usize) -> Self {
        self.queue.spans = spans;
        self
    }

    /// See [`QueueSettings::bytes`].
    pub fn queue_bytes(mut self, bytes: usize) -> Self {
        self.queue.bytes = bytes;
        self
    }

    /// See [`QueueSettings::batch_spans`].
    pub fn batch_size(mut self, spans: usize) -> Self {
        self.queue.batch_spans = spans;
        self
    }

    /// See [`QueueSettings::flush_interval`].
    pub fn flush_interval(mut self, interval: Duration) -> Self {
        self.queue.flush_interval = interval;
        self
    }

    /// See [`QueueSettings::shutdown_timeout`].
    pub fn shutdown_timeout(mut self, timeout: Duration) -> Self {
        self.queue.shutdown_timeout = timeout;
        self
    }

    /// Which `tracing` spans and events are traced, such as `info,checkout=debug`. `info` by default.
    /// The integrations' spans are traced unless it names `spanferry_tracer`.
    pub fn span_filter(mut self, filter: impl Into<String>) -> Self {
        self.span_filter = filter.into();
        self
    }

    /// The format of the normal log.
    pub fn logs(mut self, logs: Logs) -> Self {
        self.logs = logs;
        self
    }

    /// Makes a private tracer, which sees only what runs under its [`Tracer::dispatch`], [`Tracer::layer`] or
    /// [`Tracer::provider`].
    pub fn build(self) -> Result<Tracer, Error> {
        let (tracer, warnings) = self.start()?;
        warnings.iter().for_each(|warning| tracer.log(|| tracing::warn!("{warning}")));
        Ok(tracer)
    }

    /// Makes the global tracer, of both `tracing` and `opentelemetry`.
    pub fn install(self) -> Result<Tracer, Error> {
        if has_subscriber() {
            return Err(Error::AlreadyInstalled);
        }
        let (tracer, warnings) = self.start()?;
        // This also fails if only the `log` crate has its logger already, which may stay.
        let _ = tracer.dispatch().try_init();
        tracer.register();
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(tracer)
    }

    /// Also returns what is wrong with the environment, which cannot be logged before there is a log.
    fn start(self) -> Result<(Tracer, Vec<String>), Error> {
        let environment = self.environment;
        let filter: Targets = self.span_filter.parse().map_err(|error| Error::setting("span filter", error))?;
        let filter = Targets::new()
            .with_target(env!("CARGO_CRATE_NAME"), LevelFilter::INFO)
            .with_targets(&filter)
            .with_default(filter.default_level().unwrap_or(LevelFilter::OFF));
        let (service, resource) = environment.resource(self.service, self.attributes);
        let is_disabled = environment.is_disabled();
        let (storer, sampler): (Arc<dyn Storer>, _) = match is_disabled {
            true => (Arc::new(storers::Null), Sampler::never()),
            false => (
                self.storer.map_or_else(|| environment.storer(), Ok)?,
                self.sampler.unwrap_or_else(|| environment.sampler(&service)),
            ),
        };
        let processor = Processor::new(storer, self.queue)?;
        let queue = Arc::clone(&processor.0);
        let provider = self
            .provider
            .with_resource(resource)
            .with_sampler(sampler.counting(Arc::clone(&queue.traces)))
            .with_span_processor(processor)
            .build();
        if is_disabled {
            let _ = provider.shutdown();
        }
        let propagator = Propagator::new(self.formats.unwrap_or_else(|| environment.formats()));
        Ok((Tracer::new(provider, queue, propagator, filter, self.logs), environment.warnings()))
    }
}
