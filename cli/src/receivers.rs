//! The listeners that take spans.

use std::sync::Arc;

use anyhow::Context;
use axum::Router;
use spanferry_buffer::disk::PickupDir;
use spanferry_gateway::{Agent, Gateway, Server, SpanMetrics};
use spanferry_producer::KafkaStorer;
use spanferry_rules::Rules;
use spanferry_schema::Storer;
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::args::{Listener, ReceiverArgs};
use crate::pickup;

fn cannot_listen(flag: &str, address: &str) -> String {
    format!("cannot listen on {address}; choose another with --{flag}")
}

/// Binds the address that `--flag` gave.
pub async fn listen(flag: &str, address: &str) -> anyhow::Result<Server> {
    let server = Server::bind(address).await.with_context(|| cannot_listen(flag, address))?;
    tracing::info!(address = %server.local_addr()?, "listening for {flag}");
    Ok(server)
}

enum Bound {
    Tcp(Server, fn(&Gateway) -> Router),
    Udp(Agent),
    Folder(PickupDir),
}

/// Bound, and not yet serving.
pub struct Receivers<'a> {
    args: &'a ReceiverArgs,
    bound: Vec<Bound>,
    rules: Option<Rules>,
}

impl<'a> Receivers<'a> {
    pub async fn bind(args: &'a ReceiverArgs) -> anyhow::Result<Self> {
        let rules = args.rules.follow()?;
        let (tls, mut bound) = (args.tls()?, Vec::new());
        for Listener { flag, address, routes } in args.listeners()? {
            bound.push(match routes {
                Some(routes) => {
                    Bound::Tcp(listen(flag, &address).await?.with_limits(args.limits()).with_tls(tls.clone()), routes)
                }
                None => {
                    let agent = Agent::bind(&address).await.with_context(|| cannot_listen(flag, &address))?;
                    let address = agent.local_addr()?;
                    tracing::info!(%address, "listening for {flag}; UDP acknowledges nothing, so it can lose spans");
                    Bound::Udp(agent)
                }
            });
        }
        if let Some(folder) = &args.pickup_dir {
            bound.push(Bound::Folder(PickupDir::open(folder, u64::MAX).context("cannot use --pickup-dir")?));
            tracing::info!(?folder, "picking up files");
        }
        Ok(Self { args, bound, rules })
    }

    /// Serves in the background until `stop`.
    pub fn serve(
        self,
        storer: Arc<dyn Storer>,
        forward_headers: &[String],
        span_metrics: Option<SpanMetrics>,
        stop: &CancellationToken,
    ) -> anyhow::Result<Serving> {
        let gateway = Gateway::new(storer, self.args.limits())
            .with_tokens(self.args.tokens()?)
            .with_forwarded_headers(forward_headers)?
            .with_rules(self.rules)
            .with_sample_ratio(self.args.sample_ratio)
            .with_span_metrics(span_metrics)
            .with_origins(&self.args.cors_origin)
            .with_strategies(self.args.strategies()?);
        let servers = TaskTracker::new();
        for bound in self.bound {
            match bound {
                Bound::Tcp(server, routes) => servers.spawn(server.serve(routes(&gateway), stop.clone())),
                Bound::Udp(agent) => servers.spawn(agent.serve(gateway.clone(), stop.clone())),
                Bound::Folder(pickup_dir) => servers.spawn(pickup::serve(pickup_dir, gateway.clone(), stop.clone())),
            };
        }
        servers.close();
        Ok(Serving(servers))
    }
}

pub struct Serving(TaskTracker);

impl Serving {
    /// After the stop: answers the requests under way, then empties the spool as far as time allows.
    pub async fn finish(self, kafka: &[&KafkaStorer], deadline: Instant) {
        if timeout_at(deadline, self.0.wait()).await.is_err() {
            tracing::warn!("some requests were not answered in time; their senders will retry");
        }
        futures_util::future::join_all(kafka.iter().map(|storer| drain(storer, deadline))).await;
    }
}

async fn drain(storer: &KafkaStorer, deadline: Instant) {
    let spooled = || storer.spool_status().map_or(0, |spool| spool.bytes);
    if spooled() > 0 {
        let _ = timeout_at(deadline, storer.drain_spool()).await;
    }
    if spooled() > 0 {
        let items = storer.signal().items();
        tracing::warn!(bytes = spooled(), "{items} remain in the spool, and go to Kafka after the next start");
    }
}
