//! The admin address: metrics, probes and the status page.

mod backlog;
pub mod catalogue;
mod consumer;
mod gateway;
mod page;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{Html, IntoResponse};
use axum::routing::get;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

pub use self::backlog::Observed;
use self::page::{Counters, History, Overview};
use crate::commands::listen;

const LATENCY_BUCKETS: [f64; 13] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];
const DELAY_BUCKETS: [f64; 12] = [0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 15.0, 60.0, 300.0, 1800.0, 14_400.0, 86_400.0];

/// What the admin server asks the running command.
pub trait Process: Send + Sync + 'static {
    /// Why it cannot do its job just now, if it cannot.
    fn readiness(&self) -> Result<(), String>;

    /// Sets the gauges of one scrape. Each scrape starts with none, so no series goes stale.
    fn record_gauges(&self);

    /// What the status page shows.
    fn overview(&self, counters: &Counters) -> Overview;
}

pub struct Admin {
    recorder: PrometheusHandle,
}

struct Shared {
    recorder: PrometheusHandle,
    process: Arc<dyn Process>,
    /// What the process works on, for the page's heading.
    subject: String,
    counters: Mutex<Counters>,
    history: Mutex<History>,
    stopping: CancellationToken,
}

impl Admin {
    /// Starts collecting metrics. Call it before anything counts.
    pub fn install() -> anyhow::Result<Self> {
        let recorder = PrometheusBuilder::new()
            .set_buckets(&LATENCY_BUCKETS)?
            .set_buckets_for_metric(Matcher::Suffix("delay_seconds".into()), &DELAY_BUCKETS)?
            .install_recorder()?;
        catalogue::describe();
        Ok(Self { recorder })
    }

    /// Serves in the background until the process ends.
    pub async fn serve(
        self,
        flag: &str,
        address: &str,
        subject: String,
        process: Arc<dyn Process>,
        stopping: CancellationToken,
    ) -> anyhow::Result<()> {
        let shared = Arc::new(Shared {
            recorder: self.recorder,
            process,
            subject,
            counters: Mutex::default(),
            history: Mutex::default(),
            stopping,
        });
        // Even without an address, since rendering is also what empties the histograms' buffers.
        tokio::spawn(keep_history(Arc::clone(&shared)));
        let Some(server) = listen(flag, address).await? else { return Ok(()) };
        let router = Router::new()
            .route("/", get(status_page))
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(readiness))
            .with_state(shared);
        tokio::spawn(server.serve(router, CancellationToken::new()));
        Ok(())
    }
}

impl Shared {
    fn overview(&self) -> Overview {
        let mut counters = self.counters.lock();
        counters.update(&self.recorder.render());
        self.process.overview(&counters)
    }
}

async fn keep_history(shared: Arc<Shared>) {
    loop {
        let value = shared.overview().chart.value;
        shared.history.lock().push(value);
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

async fn status_page(State(shared): State<Arc<Shared>>, RawQuery(query): RawQuery) -> impl IntoResponse {
    let page =
        page::render(&shared.subject, &shared.overview(), &shared.history.lock(), query.as_deref() == Some("paused"));
    let policy = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";
    ([(header::CONTENT_SECURITY_POLICY, policy), (header::CACHE_CONTROL, "no-store")], Html(page))
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let gauges = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&gauges, || {
        catalogue::describe();
        shared.process.record_gauges();
    });
    let text = shared.recorder.render() + &gauges.handle().render();
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn readiness(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    match shared.process.readiness() {
        _ if shared.stopping.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause + "\n"),
    }
}
