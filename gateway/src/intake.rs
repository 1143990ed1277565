//! The steps that every receiver shares: read, decompress, parse, store, count.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::Body;
use bytes::Bytes;
use http::HeaderMap;
use metrics::{counter, histogram};
use spanferry_schema::{DecodeError, Parsed, Refusal, Storer};
use tokio::sync::Semaphore;

use crate::body::{self, Encoding};
use crate::budget::{Budget, Reservation};
use crate::failure::Failure;
use crate::{Tokens, otlp};

const ACCEPTED: &str = "spanferry_spans_accepted_total";
const LATENCY: &str = "spanferry_acknowledgement_duration_seconds";
const REFUSED: &str = "spanferry_spans_refused_total";
const REQUESTS_REFUSED: &str = "spanferry_requests_refused_total";
/// Work on more bytes than this would hold up other connections, so it moves to a blocking thread.
const INLINE_BYTES: usize = 2 << 20;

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
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_bytes: 64 << 20,
            in_flight_bytes: 256 << 20,
            connections: 10_000,
            read_timeout: Duration::from_secs(30),
        }
    }
}

/// Receivers that share one storer and one set of limits.
#[derive(Clone)]
pub struct Gateway {
    storer: Arc<dyn Storer>,
    limits: Limits,
    budget: Budget,
    /// One per core. More would be no faster, and each thread keeps memory of its own.
    heavy_work: Arc<Semaphore>,
    tokens: Option<Tokens>,
}

/// A request's bytes, and the memory that they are allowed.
pub(crate) struct Payload {
    pub bytes: Bytes,
    reservation: Reservation,
}

impl Gateway {
    /// A gateway that acknowledges what `storer` has stored.
    pub fn new(storer: Arc<dyn Storer>, mut limits: Limits) -> Self {
        counter!(ACCEPTED).increment(0);
        let _ = histogram!(LATENCY);
        for reason in ["invalid", "too_large", "unavailable"] {
            counter!(REFUSED, "reason" => reason).increment(0);
        }
        for reason in Failure::REASONS {
            counter!(REQUESTS_REFUSED, "reason" => reason).increment(0);
        }
        limits.request_bytes = limits.request_bytes.min(1 << 30);
        let budget = Budget::new(limits.in_flight_bytes.max(2 * limits.request_bytes + 16));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { storer, limits, budget, heavy_work: Arc::new(Semaphore::new(cores)), tokens: None }
    }

    /// Requires one of the bearer tokens, if they are given.
    #[must_use]
    pub fn with_tokens(self, tokens: Option<Tokens>) -> Self {
        Self { tokens, ..self }
    }

    /// OTLP over HTTP, at `/v1/traces`.
    pub fn otlp_http(&self) -> Router {
        otlp::http::router(self.clone())
    }

    /// OTLP over gRPC.
    pub fn otlp_grpc(&self) -> Router {
        otlp::grpc::router(self.clone())
    }

    /// Reads an admitted sender's body, which may exceed the request limit by `framing` bytes.
    pub(crate) async fn read(&self, headers: &HeaderMap, body: &mut Body, framing: usize) -> Result<Payload, Failure> {
        if self.tokens.as_ref().is_some_and(|tokens| !tokens.admit(headers)) {
            return Err(Failure::Unauthenticated);
        }
        let mut reservation = self.budget.reservation();
        let reading = body::read(body, self.limits.request_bytes + framing, &mut reservation);
        let bytes =
            tokio::time::timeout(self.limits.read_timeout, reading).await.map_err(|_| Failure::Incomplete)??;
        Ok(Payload { bytes, reservation })
    }

    /// Returns once the spans are stored, with those that never will be.
    pub(crate) async fn accept(
        &self,
        payload: Payload,
        encoding: Encoding,
        parse: fn(Bytes) -> Result<Parsed, DecodeError>,
    ) -> Result<Option<Refusal>, Failure> {
        let (started, limit) = (Instant::now(), self.limits.request_bytes);
        let Payload { bytes, mut reservation } = payload;
        let (bytes, _reservation) = self
            .compute(if encoding == Encoding::Identity { 0 } else { bytes.len() * 8 }, move || {
                body::decompress(bytes, encoding, limit, &mut reservation).map(|bytes| (bytes, reservation))
            })
            .await?;
        let Parsed { batch, refused: invalid, .. } = self.compute(bytes.len(), move || Ok(parse(bytes)?)).await?;
        let spans = batch.len() as u64;
        let stored = if batch.is_empty() { Ok(Default::default()) } else { self.storer.store(batch).await };
        let oversized = stored.map_err(Failure::from).inspect_err(|failure| {
            let reason = if let Failure::Malformed(_) = failure { "invalid" } else { failure.reason() };
            counter!(REFUSED, "reason" => reason).increment(spans);
        })?;
        for (reason, refusal) in [("invalid", &invalid), ("too_large", &oversized.refused)] {
            if let Some(refusal) = refusal {
                tracing::debug!(spans = refusal.spans, reason = refusal.reason, "refused spans");
                counter!(REFUSED, "reason" => reason).increment(refusal.spans);
            }
        }
        counter!(ACCEPTED)
            .increment(spans.saturating_sub(oversized.refused.as_ref().map_or(0, |refused| refused.spans)));
        histogram!(LATENCY).record(started.elapsed());
        Ok(Refusal::join(invalid, oversized.refused))
    }

    /// Counts a refused request, and lets its sender finish so that it sees the answer.
    pub(crate) async fn refuse(&self, failure: &Failure, body: &mut Body) {
        tracing::debug!(reason = failure.to_string(), "refused a request");
        counter!(REQUESTS_REFUSED, "reason" => failure.reason()).increment(1);
        if !matches!(failure, Failure::Incomplete) {
            let _ = tokio::time::timeout(Duration::from_secs(5), body::discard(body)).await;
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
        let turn = Arc::clone(&self.heavy_work).acquire_owned().await;
        let interrupted =
            |_| Failure::Unavailable { reason: "the gateway is stopping; retry".into(), retry_after: None };
        tokio::task::spawn_blocking(move || (work(), turn).0).await.map_err(interrupted)?
    }
}
