//! A client span for each `reqwest` request, until the answer's headers arrive.
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = spanferry_tracer::reqwest::client(reqwest::Client::new());
//! client.get("http://127.0.0.1:8080/stock/7").send().await?;
//! # Ok(())
//! # }
//! ```

use http::Extensions;
use opentelemetry::KeyValue;
use reqwest::{Client, Request, Response};
pub use reqwest_middleware::ClientWithMiddleware;
use reqwest_middleware::{ClientBuilder, Error, Middleware, Next};
use spanferry_schema::async_trait;
use tracing::{Instrument, Span};

use super::http::{inject, method, record_cancellation, record_status};
use super::spans;
use crate::error::root_cause;

/// `client` with [`Tracing`] as its only middleware.
pub fn client(client: Client) -> ClientWithMiddleware {
    ClientBuilder::new(client).with(Tracing).build()
}

/// The middleware. An answer of 400 or above is an error. A URL's query and credentials are left out of the span.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tracing;

#[async_trait]
impl Middleware for Tracing {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        let ((name, mut attributes), url) = (method(request.method()), request.url());
        attributes.push(KeyValue::new("url.full", url.origin().ascii_serialization() + url.path()));
        attributes.extend(url.host_str().map(|host| KeyValue::new("server.address", host.to_owned())));
        attributes.extend(url.port_or_known_default().map(|port| KeyValue::new("server.port", i64::from(port))));
        let span = spans::outgoing("client", name, attributes);
        span.in_scope(|| inject(request.headers_mut()));
        let mut unanswered = Unanswered(Some(&span));
        let outcome = next.run(request, extensions).instrument(span.clone()).await;
        unanswered.0 = None;
        match &outcome {
            Ok(response) => record_status(&span, response.status(), 400),
            Err(Error::Reqwest(error)) => {
                let kinds = [(error.is_timeout(), "timeout"), (error.is_connect(), "connect")];
                let kind = kinds.into_iter().find(|(is_it, _)| *is_it).map_or("_OTHER", |(_, kind)| kind);
                // Only the innermost cause, since the error itself repeats the URL. So may another middleware's.
                spans::fail(&span, kind, std::error::Error::source(error).map(root_cause).unwrap_or_default());
            }
            Err(Error::Middleware(_)) => spans::fail(&span, "middleware", String::new()),
        }
        outcome
    }
}

/// Marks the span of a request whose future is dropped, as by a time-out around it.
struct Unanswered<'a>(Option<&'a Span>);

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        self.0.into_iter().for_each(record_cancellation);
    }
}
