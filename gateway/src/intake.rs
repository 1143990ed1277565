//! The steps that every receiver shares: read, decompress, parse, store, count.

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_ENCODING;
use spanferry_rules::{Applied, Dropped, Rules};
use spanferry_schema::{
    Batch, DecodeError, ForwardError, Forwarded, Outage, Parsed, PerSignal, Refusal, Signal, StoreError, Stored,
    Storer, async_trait,
};
use tokio::sync::Semaphore;

use crate::body;
use crate::budget::{Budget, Reservation};
use crate::compression::{self, Encoding};
use crate::failure::Failure;
use crate::report::Reporter;
use crate::{Origin, SpanMetrics, Strategies, Tokens};

const ACCEPTED: &str = "spanferry_spans_accepted_total";
const LATENCY: &str = "spanferry_acknowledgement_duration_seconds";
const SAMPLED_OUT: &str = "spanferry_spans_sampled_out_total";
const DROPPED: &str = "spanferry_spans_dropped_total";
/// What is logged in place of a cause that may quote data which the rules never saw.
const WITHHELD: &str = "it is invalid; the details may quote a secret, so with rules only the sender's answer has them";
/// Work on more bytes than this would hold up other connections, so it moves to a blocking thread.
const INLINE_BYTES: usize = 2 << 20;
/// What a datagram is charged beyond its bytes, for the task that waits until it is stored.
const DATAGRAM_OVERHEAD: usize = 4 << 10;

/// What senders may ask of a [`Gateway`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Limits {
    /// The largest request after decompression. 64 MiB by default.
    pub request_bytes: usize,
    /// What all requests together may hold, before and after decompression. 256 MiB by default,
    /// and never less than the largest request needs.
    pub in_flight_bytes: usize,
    /// The most connections to one [`Server`](crate::Server). 10,000 by default.
    pub connections: usize,
    /// How long a body, or a connection's first request, may take to arrive. 30 seconds by default.
    pub read_timeout: Duration,
    /// The age at which a connection is closed gracefully, so that its sender chooses a gateway anew. 5 minutes by
    /// default.
    pub connection_age: Option<Duration>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: 64 << 20,
            in_flight_bytes: 256 << 20,
            connections: 10_000,
            read_timeout: Duration::from_secs(30),
            connection_age: Some(Duration::from_secs(300)),
        }
    }
}

/// Receivers that share one storer and one set of limits.
#[derive(Clone)]
pub struct Gateway {
    storer: Arc<dyn Storer>,
    limits: Limits,
    /// That of the request that is being served.
    signal: Signal,
    shares: Arc<PerSignal<Share>>,
    tokens: Option<Tokens>,
    forward_headers: Arc<[String]>,
    sample_ratio: f64,
    span_metrics: Option<SpanMetrics>,
    rules: Option<Rules>,
    /// For what belongs to no signal.
    pub(crate) reporter: Reporter,
    pub(crate) origins: Arc<[Origin]>,
    pub(crate) strategies: Strategies,
}

/// What each signal has to itself, so that a flood of one holds up no other.
struct Share {
    budget: Budget,
    /// One per core. More would be no faster, and each thread keeps memory of its own.
    heavy_work: Arc<Semaphore>,
    reporter: Reporter,
}

/// A request's bytes, and the memory that they are allowed.
pub(crate) struct Payload {
    pub bytes: Bytes,
    reservation: Reservation,
    forwarded: Forwarded,
}

#[derive(Clone, Copy)]
pub(crate) enum Parser {
    Otlp(fn(Signal, Bytes) -> Result<Parsed, DecodeError>),
    /// It builds a tree, which takes many times as long.
    Foreign(fn(Bytes) -> Result<Parsed, DecodeError>),
}

impl Gateway {
    /// A gateway that acknowledges what `storer` has stored, and refuses the signals that it does not
    /// [take](Storer::takes).
    pub fn new(storer: Arc<dyn Storer>, mut limits: Limits) -> Self {
        limits.request_bytes = limits.request_bytes.min(1 << 30);
        let signals = Vec::from_iter(Signal::ALL.iter().copied().filter(|&signal| storer.takes(signal)));
        let budgets = Budget::divide(limits.in_flight_bytes, 2 * limits.request_bytes + 16, &signals);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let reporter = Reporter::for_requests(Signal::Traces);
        reporter.meter.counter(SAMPLED_OUT).increment(0);
        let share = |signal| {
            let has_own_metrics = signal != Signal::Traces && signals.contains(&signal);
            let reporter = if has_own_metrics { Reporter::for_requests(signal) } else { reporter.clone() };
            reporter.meter.counter(ACCEPTED).increment(0);
            let _ = reporter.meter.histogram(LATENCY);
            Share { budget: budgets[signal].clone(), heavy_work: Arc::new(Semaphore::new(cores)), reporter }
        };
        Self {
            storer,
            limits,
            signal: Signal::Traces,
            shares: Arc::new(PerSignal::new(share)),
            tokens: None,
            forward_headers: Arc::default(),
            sample_ratio: 1.0,
            span_metrics: None,
            rules: None,
            reporter,
            origins: Arc::default(),
            strategies: Strategies::default(),
        }
    }

    /// Requires one of the bearer tokens, if they are given.
    #[must_use]
    pub fn with_tokens(self, tokens: Option<Tokens>) -> Self {
        Self { tokens, ..self }
    }

    /// Has these request headers travel with their spans to the backend.
    pub fn with_forwarded_headers(self, names: &[String]) -> Result<Self, ForwardError> {
        let names: std::collections::BTreeSet<_> =
            names.iter().map(|name| Forwarded::check_name(name)).collect::<Result<_, _>>()?;
        Forwarded::new(names.iter().map(|name| (&**name, &[][..])))?;
        Ok(Self { forward_headers: names.into_iter().collect(), ..self })
    }

    /// Keeps only this share of the traces, chosen by ID. The others are acknowledged and dropped.
    #[must_use]
    pub fn with_sample_ratio(self, sample_ratio: f64) -> Self {
        Self { sample_ratio, ..self }
    }

    /// Counts the spans of each acknowledged request there, as the rules leave them and before any sampling.
    #[must_use]
    pub fn with_span_metrics(self, span_metrics: Option<SpanMetrics>) -> Self {
        Self { span_metrics, ..self }
    }

    /// Applies the rules to every batch before anything else sees it. What they drop is acknowledged. Since invalid
    /// data never reaches them, the log then leaves out its description.
    #[must_use]
    pub fn with_rules(self, rules: Option<Rules>) -> Self {
        for &signal in Signal::ALL.iter().filter(|&&signal| self.takes(signal)) {
            for id in rules.iter().flat_map(|rules| rules.drop_ids(signal)) {
                self.count_dropped(signal, &id, 0);
            }
        }
        Self { rules, ..self }
    }

    /// The rules that it applies.
    pub fn rules(&self) -> Option<&Rules> {
        self.rules.as_ref()
    }

    /// Lets web pages of these origins send OTLP and Zipkin over HTTP.
    #[must_use]
    pub fn with_origins(self, origins: &[Origin]) -> Self {
        Self { origins: origins.into(), ..self }
    }

    /// Sets what services are told about sampling.
    #[must_use]
    pub fn with_strategies(self, strategies: Strategies) -> Self {
        Self { strategies, ..self }
    }

    /// The gateway for a request of this signal. Any other request is one of traces.
    pub(crate) fn for_signal(self, signal: Signal) -> Self {
        Self { signal, ..self }
    }

    fn share(&self) -> &Share {
        &self.shares[self.signal]
    }

    /// All steps, for a plain HTTP request.
    pub(crate) async fn receive(
        &self,
        headers: &HeaderMap,
        mut body: Body,
        parser: Result<Parser, Failure>,
    ) -> Result<Option<Refusal>, Failure> {
        let steps = async {
            let (parser, encoding) = (parser?, Encoding::from_header(headers.get(CONTENT_ENCODING))?);
            let payload = self.read(headers, &mut body, 0).await?;
            self.accept(self.decompress(payload, encoding).await?, parser).await
        };
        let outcome = steps.await;
        if let Err(failure) = &outcome {
            self.refuse(failure, &mut body).await;
        }
        outcome
    }

    /// Reads an admitted sender's body, which may exceed the request limit by `framing` bytes.
    pub(crate) async fn read(&self, headers: &HeaderMap, body: &mut Body, framing: usize) -> Result<Payload, Failure> {
        if !self.takes(self.signal) {
            return Err(Failure::TurnedOff { signal: self.signal });
        }
        if self.tokens.as_ref().is_some_and(|tokens| !tokens.admit(headers)) {
            return Err(Failure::Unauthenticated);
        }
        let named = self
            .forward_headers
            .iter()
            .flat_map(|name| headers.get_all(name).into_iter().map(|value| (&**name, value.as_bytes())));
        let forwarded = Forwarded::new(named.filter(|(_, value)| !value.is_empty()))
            .map_err(|error| Failure::Malformed(error.to_string()))?;
        let mut reservation = self.share().budget.reservation();
        let reading = body::read(body, self.limits.request_bytes + framing, &mut reservation);
        let bytes =
            tokio::time::timeout(self.limits.read_timeout, reading).await.map_err(|_| Failure::Incomplete)??;
        Ok(Payload { bytes, reservation, forwarded })
    }

    /// Takes a datagram, if there is room for it.
    pub(crate) fn hold(&self, bytes: Bytes) -> Result<Payload, Failure> {
        let mut reservation = self.share().budget.reservation();
        reservation.grow(bytes.len() + DATAGRAM_OVERHEAD)?;
        Ok(Payload { bytes, reservation, forwarded: Forwarded::default() })
    }

    pub(crate) async fn decompress(&self, mut payload: Payload, encoding: Encoding) -> Result<Payload, Failure> {
        let limit = self.limits.request_bytes;
        self.compute(if encoding == Encoding::Identity { 0 } else { payload.bytes.len() * 8 }, move || {
            payload.bytes = compression::decompress(payload.bytes, encoding, limit, &mut payload.reservation)?;
            Ok(payload)
        })
        .await
    }

    /// Returns once the spans are stored, with those that never will be.
    pub(crate) async fn accept(&self, payload: Payload, parser: Parser) -> Result<Option<Refusal>, Failure> {
        let started = Instant::now();
        let Payload { bytes, mut reservation, forwarded } = payload;
        let received = bytes.len();
        let signal = self.signal;
        let parsed = match parser {
            Parser::Otlp(parse) => self.compute(received, move || Ok(parse(signal, bytes)?)).await?,
            Parser::Foreign(parse) => self.compute(received * 16, move || Ok(parse(bytes)?)).await?,
        };
        let Parsed { batch, refused: invalid, repairs, .. } = parsed;
        // Conversion can grow a request. Charging more than the limit would have it refused for good.
        reservation.grow(batch.otlp().len().min(self.limits.request_bytes).saturating_sub(received))?;
        let oversized = self.store(batch.with_forwarded(forwarded)).await?;
        let reporter = &self.share().reporter;
        if let Some(refusal) = &invalid {
            let reason = self.loggable(&refusal.reason).to_owned();
            reporter.refused_spans("invalid", &Refusal { spans: refusal.spans, reason });
        }
        reporter.repaired(repairs);
        reporter.meter.histogram(LATENCY).record(started.elapsed());
        Ok(Refusal::join(invalid, oversized.refused))
    }

    /// What may be logged of a cause that can quote what was sent.
    pub(crate) fn loggable<'a>(&self, cause: &'a str) -> &'a str {
        if self.rules.is_some() { WITHHELD } else { cause }
    }

    /// What may be logged of a failure.
    pub(crate) fn loggable_failure<'a>(&self, failure: &'a Failure) -> &'a dyn Display {
        if self.rules.is_some() && matches!(failure, Failure::Malformed(_)) { &WITHHELD } else { failure }
    }

    async fn apply_rules(&self, batch: Batch) -> Result<(Batch, Vec<Dropped>), StoreError> {
        let Some(rules) = self.rules.clone() else { return Ok((batch, Vec::new())) };
        let gateway = self.clone().for_signal(batch.signal());
        let applied = gateway.compute(batch.otlp().len(), move || Ok(rules.apply(batch))).await;
        let applied = applied.map_err(|failure| StoreError::unavailable(Outage::Failing, failure.to_string()))?;
        let Applied { batch, dropped, .. } = applied?;
        Ok((batch, dropped))
    }

    fn count_dropped(&self, signal: Signal, rule: &str, items: u64) {
        self.shares[signal].reporter.meter.with("rule", rule).counter(DROPPED).increment(items);
    }

    /// The spans that are kept, and how many are not.
    fn sample(&self, batch: Batch) -> (Batch, u64) {
        if self.sample_ratio >= 1.0 || batch.signal() != Signal::Traces {
            return (batch, 0);
        }
        let is_kept: Vec<bool> = batch.ids().map(|(trace_id, _)| trace_id.is_sampled(self.sample_ratio)).collect();
        let kept = batch.filter(|index| is_kept[index]);
        let sampled_out = (batch.len() - kept.len()) as u64;
        (kept, sampled_out)
    }

    /// Reports a refused request, and lets its sender finish so that it sees the answer.
    pub(crate) async fn refuse(&self, failure: &Failure, body: &mut Body) {
        self.share().reporter.refused_request(failure.reason(), self.loggable_failure(failure));
        if !matches!(failure, Failure::Incomplete) {
            body::discard(body).await;
        }
    }

    async fn compute<T: Send + 'static>(
        &self,
        bytes: usize,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        if bytes <= INLINE_BYTES {
            return work();
        }
        let turn = Arc::clone(&self.share().heavy_work).acquire_owned().await;
        let interrupted =
            |_| Failure::Unavailable { reason: "the gateway is stopping; retry".into(), retry_after: None };
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(interrupted)?
    }
}

/// Takes spans that came some other way, and edits, samples and counts them as it does those of a request.
#[async_trait]
impl Storer for Gateway {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        let reporter = &self.shares[batch.signal()].reporter;
        if !self.takes(batch.signal()) {
            return Err(StoreError::not_taken(batch.signal()));
        }
        let signal = batch.signal();
        let received = batch.len() as u64;
        let (batch, dropped) =
            self.apply_rules(batch).await.inspect_err(|error| reporter.not_stored(received, error))?;
        // After the rules, since a span's name becomes a label.
        let unsampled = self.span_metrics.as_ref().map(|span_metrics| (span_metrics, batch.clone()));
        let (batch, sampled_out) = self.sample(batch);
        let spans = batch.len() as u64;
        let stored = if batch.is_empty() { Ok(Stored::ALL) } else { self.storer.store(batch).await };
        let stored = stored.inspect_err(|error| reporter.not_stored(spans, error))?;
        if let Some(refusal) = &stored.refused {
            reporter.refused_spans("too_large", refusal);
        }
        reporter
            .meter
            .counter(ACCEPTED)
            .increment(spans.saturating_sub(stored.refused.as_ref().map_or(0, |refused| refused.spans)));
        self.reporter.meter.counter(SAMPLED_OUT).increment(sampled_out);
        // Only now, since the sender of a refused request sends it again.
        if let Some((span_metrics, batch)) = unsampled {
            span_metrics.count(&batch);
        }
        for by_rule in &dropped {
            self.count_dropped(signal, &by_rule.rule, by_rule.items);
        }
        Ok(stored)
    }

    fn takes(&self, signal: Signal) -> bool {
        self.storer.takes(signal)
    }

    fn hurry(&self, until: Instant) {
        self.storer.hurry(until);
    }

    async fn flush(&self) {
        self.storer.flush().await;
    }
}
