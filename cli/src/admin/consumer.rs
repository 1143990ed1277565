//! What `consume` shows.

use metrics::gauge;
use spanferry_consumer::{BackendStatus, Snapshot, Status};

use super::page::{Counters, Figure, Notice, Overview};
use super::{Process, backlog};
use crate::output::{count, span_of_time};

impl Process for Status {
    /// A backend outage is what the consumer is for, so it leaves it ready.
    fn readiness(&self) -> Result<(), String> {
        self.snapshot().buffer_error.map_or(Ok(()), Err)
    }

    fn record_gauges(&self) {
        let snapshot = self.snapshot();
        gauge!("spanferry_kafka_up").set(u8::from(snapshot.buffer_error.is_none()));
        record_gauges(&snapshot);
    }

    fn overview(&self, counters: &Counters) -> Overview {
        let snapshot = self.snapshot();
        let mut overview = backlog::overview("consumer", &snapshot.backlog, snapshot.buffer_error.as_deref());
        overview.notices.push(backend_notice(&snapshot.backend));
        let expired = counters.total("records_expired_total");
        if expired > 0.0 {
            overview
                .notices
                .push(Notice::bad("Spans were lost.", format!("{} records expired before delivery.", count(expired))));
        }
        overview.flow.push(counters.figure("Delivered", "spans_delivered_total", "spans"));
        overview.figures.push(backend_figure(&snapshot.backend));
        overview.figures.push(Figure::new(
            "Dead letters",
            count(counters.total("dead_letters_total")),
            "since this process started",
        ));
        let columns = [("dead_letters_total", "Letters"), ("spans_dead_lettered_total", "Spans")];
        overview.tables.push(("Dead letters", counters.by_reason(&columns)));
        overview
    }
}

pub fn record_gauges(snapshot: &Snapshot) {
    backlog::record_gauges(&snapshot.backlog);
    gauge!("spanferry_backend_up").set(u8::from(!snapshot.backend.down));
    gauge!("spanferry_backend_backoff_seconds").set(snapshot.backend.backoff);
    gauge!("spanferry_backend_concurrency").set(snapshot.backend.concurrency as f64);
    if let Some(limit) = snapshot.backend.rate_limit {
        gauge!("spanferry_backend_rate_limit").set(limit);
    }
}

fn backend_notice(backend: &BackendStatus) -> Notice {
    let last_error = backend
        .last_error
        .as_ref()
        .map(|(error, at)| format!("Last error, {} ago: {error}", span_of_time(at.elapsed())));
    match backend.down {
        true => Notice::warning("The backend is down. Spans wait in the buffer.", last_error.unwrap_or_default()),
        false => Notice { detail: last_error.unwrap_or_default(), ..Notice::good("The backend is up.") },
    }
}

fn backend_figure(backend: &BackendStatus) -> Figure {
    match (backend.down, backend.rate_limit) {
        (true, _) => Figure::new("Backend", "down", format!("probed every {:.1}s", backend.backoff.as_secs_f64())),
        (false, Some(limit)) => Figure::new("Backend", "up", format!("limited to {} spans a second", count(limit))),
        (false, None) => Figure::new("Backend", "up", format!("requests in flight: up to {}", backend.concurrency)),
    }
}
