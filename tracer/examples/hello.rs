//! One service with a global tracer, which the environment configures. It prints its trace's ID.
//!
//!     OTEL_TRACES_EXPORTER=console cargo run -p spanferry-tracer --example hello
//!     SPANFERRY_BROKERS=127.0.0.1:9092 cargo run -p spanferry-tracer --example hello

use spanferry_tracer::opentelemetry::global;
use spanferry_tracer::opentelemetry::trace::Tracer as _;
use spanferry_tracer::{Logs, Tracer};

#[tracing::instrument]
fn order(items: i64) {
    println!("{}", spanferry_tracer::trace_id().map(|id| id.to_string()).unwrap_or_default());
    // A library that knows only OpenTelemetry joins the same trace.
    global::tracer("library").in_span("lookup", |_| ());
    charge(250 * items);
    tracing::info!("ordered");
}

#[tracing::instrument]
fn charge(cents: i64) {
    tracing::error!(bank = "closed", "declined");
}

fn main() -> anyhow::Result<()> {
    let logs = if std::env::args().any(|argument| argument == "--json") { Logs::Json } else { Logs::Text };
    let _tracer = Tracer::builder("hello").logs(logs).install()?;
    order(3);
    Ok(())
}
