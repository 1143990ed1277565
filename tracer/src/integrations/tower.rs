//! The layer that the `axum` and `tonic` modules make. Its span lasts until the response's body ends.

use std::fmt::Display;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::request::Parts;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use opentelemetry::KeyValue;
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;
use tracing::Span;

use super::http::Headers;
use super::spans;
use crate::{child_of, propagation, sampling};

/// How a call went.
#[cfg_attr(not(feature = "tonic"), allow(dead_code))]
pub(super) enum Step<'a> {
    Head(StatusCode, &'a HeaderMap),
    Trailers(&'a HeaderMap),
    /// The body ended, or was dropped if not `is_whole`.
    End {
        is_whole: bool,
    },
}

/// One side of one protocol.
pub(super) struct Rules {
    pub start: fn(&mut Parts) -> Span,
    /// Says whether the outcome is known now.
    pub record: fn(&Span, Step<'_>) -> bool,
}

type Filter = Arc<dyn Fn(&Parts) -> bool + Send + Sync>;

/// Traces the calls that pass through it.
#[derive(Clone)]
pub struct TraceLayer {
    rules: &'static Rules,
    skip: Filter,
}

impl TraceLayer {
    pub(super) fn new(rules: &'static Rules, skip: fn(&Parts) -> bool) -> Self {
        Self { rules, skip: Arc::new(skip) }
    }

    /// Makes no span for the requests that `skip` picks. This replaces the default.
    #[must_use]
    pub fn skip(self, skip: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        Self { skip: Arc::new(skip), ..self }
    }

    /// Wraps a service, such as a `tonic` channel.
    pub fn wrap<S>(&self, inner: S) -> Traced<S> {
        Traced { inner, layer: self.clone() }
    }
}

impl<S> Layer<S> for TraceLayer {
    type Service = Traced<S>;

    fn layer(&self, inner: S) -> Traced<S> {
        self.wrap(inner)
    }
}

/// A server's span, under the caller's context. The sampler gets to see the request.
pub(super) fn server_span(
    request: &Parts,
    name: &str,
    (peer, route): (Option<SocketAddr>, Option<&str>),
    mut attributes: Vec<KeyValue>,
) -> Span {
    let peer = peer.map(|peer| peer.ip().to_canonical());
    attributes.extend(peer.map(|peer| KeyValue::new("client.address", peer.to_string())));
    let seen = sampling::Request { headers: request.headers.clone(), peer, route: route.map(String::from) };
    let parent = propagation::extract(&Headers(&request.headers)).with_value(seen);
    child_of(spans::incoming("server", name, attributes), parent)
}

/// A service under a [`TraceLayer`].
#[derive(Clone)]
pub struct Traced<S> {
    inner: S,
    layer: TraceLayer,
}

impl<S, B, R> Service<Request<B>> for Traced<S>
where
    S: Service<Request<B>, Response = Response<R>, Error: Display>,
    R: Body,
{
    type Response = Response<TracedBody<R>>;
    type Error = S::Error;
    type Future = ResponseFuture<S::Future>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let ((mut head, body), TraceLayer { rules, skip }) = (request.into_parts(), &self.layer);
        let span = if skip(&head) { Span::none() } else { (rules.start)(&mut head) };
        let inner = span.in_scope(|| self.inner.call(Request::from_parts(head, body)));
        ResponseFuture { inner, call: Call { span, rules, is_decided: false } }
    }
}

/// Ends its span when it is dropped.
struct Call {
    span: Span,
    rules: &'static Rules,
    is_decided: bool,
}

impl Call {
    fn record(&mut self, step: Step<'_>) {
        self.is_decided = self.is_decided || (self.rules.record)(&self.span, step);
    }

    /// Leaves a call without a span behind.
    fn take(&mut self) -> Self {
        std::mem::replace(self, Self { span: Span::none(), rules: self.rules, is_decided: true })
    }

    fn fail(mut self, error: &dyn Display) {
        self.is_decided = true;
        spans::fail(&self.span, "_OTHER", error.to_string());
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.record(Step::End { is_whole: false });
        // A span ends when it was last left.
        self.span.in_scope(|| ());
    }
}

pin_project! {
    /// The future of a [`Traced`] service.
    pub struct ResponseFuture<F> {
        #[pin]
        inner: F,
        call: Call,
    }
}

impl<F, R: Body, E: Display> Future for ResponseFuture<F>
where
    F: Future<Output = Result<Response<R>, E>>,
{
    type Output = Result<Response<TracedBody<R>>, E>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let outcome = ready!(this.call.span.in_scope(|| this.inner.poll(context)));
        let mut call = this.call.take();
        Poll::Ready(match outcome {
            Ok(response) => {
                call.record(Step::Head(response.status(), response.headers()));
                Ok(response.map(|inner| TracedBody { inner, call }))
            }
            Err(error) => {
                call.fail(&error);
                Err(error)
            }
        })
    }
}

pin_project! {
    /// The body of a [`Traced`] service's response.
    pub struct TracedBody<B> {
        #[pin]
        inner: B,
        call: Call,
    }
}

impl<B: Body<Error: Display>> Body for TracedBody<B> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        let this = self.project();
        let frame = ready!(this.call.span.in_scope(|| this.inner.poll_frame(context)));
        match frame.as_ref().map(|frame| frame.as_ref().map(Frame::trailers_ref)) {
            Some(Ok(None)) => {}
            Some(Ok(Some(trailers))) => this.call.take().record(Step::Trailers(trailers)),
            Some(Err(error)) => this.call.take().fail(error),
            None => this.call.take().record(Step::End { is_whole: true }),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
