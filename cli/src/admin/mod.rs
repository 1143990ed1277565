//! The admin address: metrics, probes, the status page, and with an own store, the viewer and the query API.

mod access;
mod backlog;
pub mod catalogue;
mod combined_process;
mod consumer;
mod faults;
mod gateway;
pub mod host;
mod process;
mod store_reader;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};
use parking_lot::Mutex;
use spanferry_gateway::{SpanMetrics, Tls, Tokens};
use spanferry_schema::{PerSignal, Signal};
use spanferry_web::page::{self, Counters, Frame, History, Overview};
use spanferry_web::queries::{Limits, Queries};
use spanferry_web::{query_api, viewer};
use tokio_util::sync::CancellationToken;

pub use self::backlog::{Observation, Observed};
pub use self::combined_process::CombinedProcess;
pub use self::consumer::{Groups, Member};
pub use self::process::Process;
pub use self::store_reader::StoreReader;
use crate::args::AdminArgs;
use crate::receivers::listen;
use crate::search;

const LATENCY_BUCKETS: [f64; 13] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0];
const DELAY_BUCKETS: [f64; 12] = [0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 15.0, 60.0, 300.0, 1800.0, 14_400.0, 86_400.0];

pub struct Admin {
    recorder: PrometheusHandle,
    tls: Option<Tls>,
    tokens: Option<Tokens>,
    host_names: Vec<String>,
    span_metrics: Option<SpanMetrics>,
}

/// What an admin address is about.
pub struct Site {
    /// What the process works on, for the page's heading.
    pub subject: String,
    /// One for each signal that is on. The first alone decides readiness, so that the others cannot hold it up.
    pub processes: Vec<(Signal, Arc<dyn Process>)>,
    pub store: Option<Queries>,
}

struct Shared {
    recorder: PrometheusHandle,
    span_metrics: Option<SpanMetrics>,
    site: Site,
    counters: Mutex<PerSignal<Counters>>,
    history: Mutex<History>,
    stopping: CancellationToken,
}

impl Admin {
    /// Starts collecting metrics. Call it before anything counts.
    pub fn install(access: &AdminArgs) -> anyhow::Result<Self> {
        let recorder = PrometheusBuilder::new()
            .set_buckets(&LATENCY_BUCKETS)?
            .set_buckets_for_metric(Matcher::Suffix("delay_seconds".into()), &DELAY_BUCKETS)?
            .install_recorder()?;
        catalogue::describe();
        Limits::register_metrics();
        Ok(Self {
            recorder,
            tls: access.tls()?,
            tokens: access.tokens()?,
            host_names: access.admin_host.clone(),
            span_metrics: None,
        })
    }

    /// Adds these to `/metrics`.
    pub fn with_span_metrics(self, span_metrics: Option<SpanMetrics>) -> Self {
        Self { span_metrics, ..self }
    }

    /// Serves in the background until the process ends.
    pub async fn serve(self, flag: &str, address: &str, site: Site, stopping: CancellationToken) -> anyhow::Result<()> {
        let shared = Arc::new(Shared {
            recorder: self.recorder,
            span_metrics: self.span_metrics,
            site,
            counters: Mutex::new(PerSignal::new(Counters::new)),
            history: Mutex::default(),
            stopping,
        });
        // Even without an address, since rendering is also what empties the histograms' buffers.
        tokio::spawn(keep_history(Arc::clone(&shared)));
        if address == "off" {
            return Ok(());
        }
        let server = listen(flag, address).await?;
        let mut router =
            Router::new().route("/", get(status_page)).route("/metrics", get(metrics)).with_state(Arc::clone(&shared));
        if let Some(store) = &shared.site.store {
            router = router
                .merge(viewer::router(store.clone(), search::parse_query))
                .merge(query_api::router(store.clone()));
        }
        // A web page that poses as this address has neither its token nor its certificate.
        let is_exposed = server.local_addr()?.ip().is_loopback() && self.tokens.is_none() && self.tls.is_none();
        if is_exposed || !self.host_names.is_empty() {
            let names = self.host_names.into_iter().chain(host::name_of(address.as_bytes())).collect();
            router = router.layer(axum::middleware::from_fn_with_state(host::Hosts::new(names), host::guard));
        }
        if let Some(tokens) = self.tokens {
            router = router.layer(axum::middleware::from_fn_with_state(tokens, access::guard));
        }
        // Added after the guards, since an orchestrator's probes carry no token.
        let probes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readiness)).with_state(shared);
        tokio::spawn(server.with_tls(self.tls).serve(router.merge(probes), CancellationToken::new()));
        Ok(())
    }
}

impl Shared {
    fn overviews(&self) -> Vec<(Signal, Overview)> {
        let mut counters = self.counters.lock();
        let metrics = self.recorder.render();
        let overview = |(signal, process): &(Signal, Arc<dyn Process>)| {
            let counters = &mut counters[*signal];
            counters.update(&metrics);
            let mut overview = process.overview(counters);
            overview.notices.splice(..0, faults::notices(&process.stalls().unwrap_or_default(), counters));
            (*signal, overview)
        };
        self.site.processes.iter().map(overview).collect()
    }
}

async fn keep_history(shared: Arc<Shared>) {
    loop {
        let value = shared.overviews().first().map_or(0.0, |(_, overview)| overview.chart.value);
        shared.history.lock().push(value);
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

async fn status_page(State(shared): State<Arc<Shared>>, RawQuery(query): RawQuery) -> impl IntoResponse {
    let Site { subject, store, .. } = &shared.site;
    let overviews = shared.overviews();
    let Some(((_, overview), others)) = overviews.split_first() else { return StatusCode::NOT_FOUND.into_response() };
    let frame = Frame {
        title: overview.role,
        subject,
        has_traces: store.is_some(),
        reloads: Some(query.as_deref() != Some("paused")),
    };
    frame.around(page::render(overview, &shared.history.lock(), others))
}

async fn metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let gauges = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&gauges, || {
        catalogue::describe();
        for (signal, process) in &shared.site.processes {
            process.record_gauges();
            process.stalls().inspect(|stalls| faults::record_stall_gauges(*signal, stalls));
        }
    });
    let mut text = shared.recorder.render() + &gauges.handle().render();
    if let Some(span_metrics) = shared.span_metrics.clone() {
        // They can run to megabytes, which would hold up the receivers.
        text += &tokio::task::spawn_blocking(move || span_metrics.scrape()).await.unwrap_or_default();
    }
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn readiness(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    match shared.site.processes.first().map_or(Ok(()), |(_, process)| process.readiness()) {
        _ if shared.stopping.is_cancelled() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, cause + "\n"),
    }
}
