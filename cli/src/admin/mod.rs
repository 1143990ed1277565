//! The admin address: metrics and probes.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use tokio_util::sync::CancellationToken;

use crate::commands::listen;

/// What the admin server asks the running command.
pub trait Process: Send + Sync + 'static {
    /// Why it cannot do its job just now, if it cannot.
    fn readiness(&self) -> Result<(), String>;

    /// Sets the gauges of one scrape. Each scrape starts with none, so no series goes stale.
    fn record_gauges(&self);
}

pub struct Admin {
    counters: PrometheusHandle,
}

#[derive(Clone)]
struct Shared {
    counters: PrometheusHandle,
    process: Arc<dyn Process>,
    stopping: CancellationToken,
}

impl Admin {
    /// Starts collecting metrics. Call it before anything counts.
    pub fn install() -> anyhow::Result<Self> {
        let counters = PrometheusBuilder::new().install_recorder()?;
        let upkeep = counters.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_secs(5)).await;
                upkeep.run_upkeep();
            }
        });
        Ok(Self { counters })
    }

    /// Serves in the background until the process ends.
    pub async fn serve(
        self,
        address: &str,
        process: Arc<dyn Process>,
        stopping: CancellationToken,
    ) -> anyhow::Result<()> {
        let Some(server) = listen("admin", address).await? else { return Ok(()) };
        let router = Router::new()
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readiness))
            .with_state(Shared { counters: self.counters, process, stopping });
        tokio::spawn(server.serve(router, CancellationToken::new()));
        Ok(())
    }
}

async fn metrics(State(shared): State<Shared>) -> impl IntoResponse {
    let gauges = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&gauges, || shared.process.record_gauges());
    let text = shared.counters.render() + &gauges.handle().render();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn readiness(State(shared): State<Shared>) -> impl IntoResponse {
    match shared.process.readiness() {
        _ if shared.stopping.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause + "\n"),
    }
}
