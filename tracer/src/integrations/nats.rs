//! Spans for NATS: publish and subscribe, and request and reply.
//!
//! ```no_run
//! use futures_util::StreamExt;
//! use spanferry_tracer::nats::{Carrier, Traced};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let nats = Traced::new(async_nats::connect("127.0.0.1:4222").await?, Carrier::Headers);
//! let mut orders = nats.client().subscribe("orders").await?;
//! nats.publish("orders", "7".into()).await?;
//! while let Some(mut message) = orders.next().await {
//!     nats.process(&mut message).in_scope(|| tracing::info!(bytes = message.payload.len(), "got an order"));
//! }
//! # Ok(())
//! # }
//! ```

use async_nats::client::{PublishError, RequestError};
use async_nats::{Client, HeaderMap, HeaderName, HeaderValue, Message};
use bytes::Bytes;
use tracing::{Instrument, Span};

use super::{messaging, spans};
use crate::propagation::{self, Replacement};
use crate::{child_of, follows_from};

/// Where in a message its context travels. Both ends must agree, since the prefix is not marked:
/// a payload that has none, and happens to start like one, loses that start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Carrier {
    /// In its headers, in the tracer's formats.
    #[default]
    Headers,
    /// Before its payload, in Jaeger's binary form, as `nats-io/not.go` has it. A reply has none.
    Prefix,
}

/// A NATS client that traces what it sends.
#[derive(Debug, Clone)]
pub struct Traced {
    client: Client,
    carrier: Carrier,
}

impl Traced {
    /// Wraps a connected client.
    pub fn new(client: Client, carrier: Carrier) -> Self {
        Self { client, carrier }
    }

    /// The client itself, for subscribing.
    pub fn client(&self) -> &Client {
        &self.client
    }

    /// Publishes in a producer span.
    pub async fn publish(&self, subject: &str, payload: Bytes) -> Result<(), PublishError> {
        self.publish_with_headers(subject, HeaderMap::new(), payload).await
    }

    /// The same, with headers of your own.
    pub async fn publish_with_headers(
        &self,
        subject: &str,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<(), PublishError> {
        let (span, headers, payload) = self.start(("producer", "publish"), subject, headers, payload);
        let sent =
            self.client.publish_with_headers(subject.to_owned(), headers, payload).instrument(span.clone()).await;
        sent.inspect_err(|error| spans::fail(&span, format!("{:?}", error.kind()), error.to_string()))
    }

    /// Asks in a client span, which lasts until the reply.
    pub async fn request(&self, subject: &str, payload: Bytes) -> Result<Message, RequestError> {
        self.request_with_headers(subject, HeaderMap::new(), payload).await
    }

    /// The same, with headers of your own.
    pub async fn request_with_headers(
        &self,
        subject: &str,
        headers: HeaderMap,
        payload: Bytes,
    ) -> Result<Message, RequestError> {
        let (span, headers, payload) = self.start(("client", "request"), subject, headers, payload);
        let reply =
            self.client.request_with_headers(subject.to_owned(), headers, payload).instrument(span.clone()).await;
        reply.inspect_err(|error| spans::fail(&span, format!("{:?}", error.kind()), error.to_string()))
    }

    /// Answers `request`, if it expects that. A reply has neither a span nor a context of its own.
    pub async fn reply(&self, request: &Message, payload: Bytes) -> Result<(), PublishError> {
        let Some(inbox) = request.reply.clone() else { return Ok(()) };
        self.client.publish(inbox, payload).await
    }

    /// A span to handle `message` in, whose prefix this removes. One that expects a reply gets a server span, as the
    /// child of its request. Any other, and one from JetStream, gets a consumer span that follows from its sender's.
    pub fn process(&self, message: &mut Message) -> Span {
        let cause = match self.carrier {
            Carrier::Headers => {
                let headers = message.headers.iter().flat_map(HeaderMap::iter);
                messaging::extract(headers.filter_map(|(name, values)| Some((name.as_ref(), values.last()?.as_ref()))))
            }
            Carrier::Prefix => {
                let (cause, prefix) = propagation::extract_binary(&message.payload);
                message.payload = message.payload.slice(prefix..);
                cause
            }
        };
        let (name, attributes) =
            messaging::describe("nats", ("process", "process"), &message.subject, message.payload.len());
        match message.reply.as_ref().is_some_and(|reply| !reply.starts_with("$JS.ACK.")) {
            true => child_of(spans::incoming("server", &name, attributes), cause),
            false => follows_from(spans::incoming("consumer", &name, attributes), cause),
        }
    }

    fn start(
        &self,
        (kind, operation): (&'static str, &'static str),
        subject: &str,
        headers: HeaderMap,
        payload: Bytes,
    ) -> (Span, HeaderMap, Bytes) {
        let (name, attributes) = messaging::describe("nats", (operation, "send"), subject, payload.len());
        let span = spans::outgoing(kind, &name, attributes);
        let (headers, payload) = span.in_scope(|| match self.carrier {
            Carrier::Headers => (with_context(&headers), payload),
            Carrier::Prefix => (headers, [&propagation::inject_binary(), &*payload].concat().into()),
        });
        (span, headers, payload)
    }
}

/// `headers` with the current context in place of any earlier one, for JetStream and other ways of sending.
pub fn with_context(headers: &HeaderMap) -> HeaderMap {
    let (replacement, mut all) = (Replacement::current(), HeaderMap::new());
    for (name, values) in headers.iter().filter(|(name, _)| replacement.keeps(name.as_ref())) {
        values.iter().for_each(|value| all.append(name.clone(), value.clone()));
    }
    for (name, value) in replacement.ours {
        // Parsed, since inserting invalid text would panic.
        if let (Ok(name), Ok(value)) = (name.parse::<HeaderName>(), value.parse::<HeaderValue>()) {
            all.insert(name, value);
        }
    }
    all
}
