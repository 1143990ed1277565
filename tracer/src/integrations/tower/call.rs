//! One call's span, from the request's head until its outcome.

use std::fmt::Display;
use std::net::SocketAddr;

use http::request::Parts;
use http::{HeaderMap, StatusCode};
use opentelemetry::{Context, KeyValue};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

use crate::integrations::http::{Headers, inject};
use crate::integrations::spans;
use crate::propagation::{self, Wish};
use crate::sampling;

/// One side of one protocol.
pub struct Rules {
    pub is_server: bool,
    pub describe: fn(&Parts) -> Description,
    /// Says whether the outcome is known now.
    pub record: fn(&Span, Step<'_>) -> bool,
}

pub struct Description {
    pub name: String,
    pub attributes: Vec<KeyValue>,
    pub peer: Option<SocketAddr>,
    pub route: Option<String>,
}

/// How a call went.
#[cfg_attr(not(feature = "tonic"), allow(dead_code))]
pub enum Step<'a> {
    Head(StatusCode, &'a HeaderMap),
    NoAnswer(&'a dyn Display),
    Trailers(&'a HeaderMap),
    /// The body failed, or the handler panicked.
    Broken(&'a dyn Display),
    End,
    Dropped,
}

/// Ends its span when it is dropped.
#[derive(Default)]
pub struct Call {
    span: Option<Span>,
    /// The caller's, where no span of ours carries it.
    context: Option<Context>,
    /// Until the outcome is known.
    record: Option<fn(&Span, Step<'_>) -> bool>,
}

impl Call {
    pub fn start(rules: &Rules, request: &mut Parts, is_skipped: bool) -> Self {
        let (description, mut call) = ((!is_skipped).then(|| (rules.describe)(request)), Self::default());
        call.record = Some(rules.record);
        if !rules.is_server {
            call.span = description.map(|call| spans::outgoing("client", &call.name, call.attributes));
            call.in_scope(|| inject(&mut request.headers));
            return call;
        }
        let caller = propagation::extract(&Headers(&request.headers));
        let Some(Description { name, mut attributes, peer, route }) = description else {
            let has_decided = matches!(caller.get(), Some(Wish::Sampled(_)));
            call.context = Some(if has_decided { caller } else { caller.with_value(Wish::Sampled(false)) });
            return call;
        };
        let peer = peer.map(|peer| peer.ip().to_canonical());
        attributes.extend(peer.map(|peer| KeyValue::new("client.address", peer.to_string())));
        let caller = caller.with_value(sampling::Request { headers: request.headers.clone(), peer, route });
        let span = spans::incoming("server", &name, attributes);
        call.context = span.set_parent(caller.clone()).is_err().then_some(caller);
        call.span = Some(span);
        call
    }

    pub fn in_scope<T>(&self, work: impl FnOnce() -> T) -> T {
        let _scope = (self.span.as_ref().map(Span::enter), self.context.clone().map(Context::attach));
        work()
    }

    pub fn record(&mut self, step: Step<'_>) {
        let (Some(span), Some(record)) = (&self.span, self.record) else { return };
        self.record = (!record(span, step)).then_some(record);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.record(if std::thread::panicking() { Step::Broken(&"it panicked") } else { Step::Dropped });
        self.span.iter().for_each(spans::extend_to_now);
    }
}
