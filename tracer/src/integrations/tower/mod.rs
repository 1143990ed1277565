//! The layer that the `axum` and `tonic` modules make. Its span lasts until the response's body ends.

mod call;

use std::fmt::{self, Display};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::request::Parts;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use self::call::Call;
pub(super) use self::call::{Description, Rules, Step};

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

    /// Makes no span for the requests that `skip` picks, in place of the default. Their contexts still pass through,
    /// and on a server, one that comes without a context starts no trace.
    #[must_use]
    pub fn skip(self, skip: impl Fn(&Parts) -> bool + Send + Sync + 'static) -> Self {
        Self { skip: Arc::new(skip), ..self }
    }

    /// Wraps a service, such as a `tonic` channel.
    pub fn wrap<S>(&self, inner: S) -> Traced<S> {
        Traced { inner, layer: self.clone() }
    }
}

impl fmt::Debug for TraceLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TraceLayer").finish_non_exhaustive()
    }
}

impl<S> Layer<S> for TraceLayer {
    type Service = Traced<S>;

    fn layer(&self, inner: S) -> Traced<S> {
        self.wrap(inner)
    }
}

/// A service under a [`TraceLayer`].
#[derive(Debug, Clone)]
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
        let (mut head, body) = request.into_parts();
        let is_skipped = (self.layer.skip)(&head);
        let call = Call::start(self.layer.rules, &mut head, is_skipped);
        ResponseFuture { inner: call.in_scope(|| self.inner.call(Request::from_parts(head, body))), call }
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
        let outcome = ready!(this.call.in_scope(|| this.inner.poll(context)));
        let mut call = std::mem::take(this.call);
        match &outcome {
            Ok(response) => call.record(Step::Head(response.status(), response.headers())),
            Err(error) => call.record(Step::NoAnswer(error)),
        }
        Poll::Ready(outcome.map(|response| response.map(|inner| TracedBody { inner, call })))
    }
}

pin_project! {
    /// The body of a [`Traced`] service's response.
    #[derive(Default)]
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
        let frame = ready!(this.call.in_scope(|| this.inner.poll_frame(context)));
        let last_step = match &frame {
            Some(Ok(frame)) => frame.trailers_ref().map(Step::Trailers),
            Some(Err(error)) => Some(Step::Broken(error)),
            None => Some(Step::End),
        };
        last_step.into_iter().for_each(|step| std::mem::take(this.call).record(step));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.inner.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.inner.size_hint()
    }
}
