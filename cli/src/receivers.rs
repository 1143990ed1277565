//! The listeners that take spans.

use std::sync::Arc;

use anyhow::Context;
use spanferry_gateway::{Gateway, Limits, Server, Tls, Tokens};
use spanferry_producer::KafkaStorer;
use spanferry_schema::Storer;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::args::ReceiverArgs;

/// Binds the address that `--flag` gave, unless it is `off`.
pub async fn listen(flag: &str, address: &str) -> anyhow::Result<Option<Server>> {
    if address == "off" {
        return Ok(None);
    }
    let server = Server::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another with --{flag}"))?;
    tracing::info!(address = %server.local_addr()?, "listening for {flag}");
    Ok(Some(server))
}

/// Bound, and not yet serving.
pub struct Receivers {
    http: Option<Server>,
    grpc: Option<Server>,
    limits: Limits,
    tls: Option<Tls>,
    tokens: Option<Tokens>,
}

impl Receivers {
    pub async fn bind(args: &ReceiverArgs) -> anyhow::Result<Self> {
        let (http, grpc) = (listen("otlp-http", &args.otlp_http).await?, listen("otlp-grpc", &args.otlp_grpc).await?);
        anyhow::ensure!(http.is_some() || grpc.is_some(), "every receiver is off, so no span could arrive");
        Ok(Self { http, grpc, limits: args.limits(), tls: args.tls()?, tokens: args.tokens()? })
    }

    /// Serves in the background until `stop`.
    pub fn serve(self, storer: Arc<dyn Storer>, stop: &CancellationToken) -> Serving {
        let (gateway, servers) =
            (Gateway::new(storer, self.limits.clone()).with_tokens(self.tokens), TaskTracker::new());
        for (server, router) in [(self.http, gateway.otlp_http()), (self.grpc, gateway.otlp_grpc())] {
            if let Some(server) = server {
                servers.spawn(
                    server.with_limits(self.limits.clone()).with_tls(self.tls.clone()).serve(router, stop.clone()),
                );
            }
        }
        servers.close();
        Serving(servers)
    }
}

pub struct Serving(TaskTracker);

impl Serving {
    /// After the stop: answers the requests under way, then empties the spool as far as time allows.
    pub async fn finish(self, kafka: Option<&KafkaStorer>, deadline: Instant) {
        if timeout_at(deadline, self.0.wait()).await.is_err() {
            tracing::warn!("some requests were not answered in time; their senders will retry");
        }
        let Some(storer) = kafka else { return };
        let spooled = || storer.spool_status().map_or(0, |spool| spool.bytes);
        if spooled() > 0 {
            let _ = timeout_at(deadline, storer.drain_spool()).await;
        }
        if spooled() > 0 {
            tracing::warn!(bytes = spooled(), "spans remain in the spool, and go to Kafka after the next start");
        }
    }
}
