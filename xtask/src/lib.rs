//! Real servers for tests: fetched at pinned versions, cached outside the checkout, and run on loopback.

pub mod clickhouse;
pub mod database;
pub mod jaeger;
pub mod kafka;
pub mod nats;
pub mod net;
pub mod postgres;
pub mod process;
pub mod prometheus;
pub mod prometheus_otlp;
pub mod sdk;
pub mod tools;
pub mod zipkin;

use std::path::Path;

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap_or(Path::new("."))
}
