//! What `serve` shows.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spanferry_schema::TraceId;
use spanferry_store::Store;
use spanferry_web::format::count;
use spanferry_web::page::{Chart, Counters, Figure, Notice, Overview};

use super::Process;

const CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// Long enough for a check that waits behind slow queries.
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);

/// A process that only answers queries.
pub struct StoreReader {
    /// The outcome of the last check.
    health: Mutex<Result<(), String>>,
}

impl StoreReader {
    /// Keeps checking in the background that the store answers.
    pub fn watch(store: Store) -> Arc<Self> {
        let reader = Arc::new(Self { health: Mutex::new(Err("the store has not answered yet".into())) });
        let watched = Arc::clone(&reader);
        tokio::spawn(async move {
            let mut last_cause = None;
            loop {
                let health = check(&store).await;
                let cause = health.clone().err();
                match &cause {
                    _ if cause == last_cause => {}
                    Some(cause) => tracing::warn!("cannot read the store: {cause}"),
                    None => tracing::info!("the store answers again"),
                }
                last_cause = cause;
                *watched.health.lock() = health;
                tokio::time::sleep(CHECK_INTERVAL).await;
            }
        });
        reader
    }
}

/// Looks for a trace that cannot exist, which costs a database next to nothing.
async fn check(store: &Store) -> Result<(), String> {
    match tokio::time::timeout(CHECK_TIMEOUT, store.trace(TraceId::from_bytes([0; 16]))).await {
        Ok(found) => found.map(drop).map_err(|error| error.to_string()),
        Err(_) => Err(format!("the store gave no answer within {CHECK_TIMEOUT:?}")),
    }
}

impl Process for StoreReader {
    fn readiness(&self) -> Result<(), String> {
        self.health.lock().clone()
    }

    fn record_gauges(&self) {}

    fn overview(&self, counters: &Counters) -> Overview {
        let notice = match self.readiness() {
            Ok(()) => Notice::good("The store answers."),
            Err(cause) => Notice::bad("The store cannot be read.", cause),
        };
        let running = counters.total("admin_queries_running");
        Overview {
            role: "viewer",
            notices: vec![notice],
            flow: Vec::new(),
            figures: vec![
                Figure::new("Queries", count(counters.total("admin_queries_total")), "since the start"),
                Figure::new("Running", count(running), "just now"),
                Figure::new("Refused", count(counters.total("admin_queries_refused_total")), "by a limit"),
            ],
            chart: Chart { title: "Running queries", value: running },
            tables: vec![("Refused queries", counters.by_reason(&[("admin_queries_refused_total", "Queries")]))],
        }
    }
}
