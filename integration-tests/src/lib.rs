//! What tests, drills and benchmarks share. It panics on failure, as a test should.

pub mod audit;
pub mod backend;
pub mod browser;
pub mod certificates;
pub mod chaos;
pub mod clickhouse;
pub mod client;
pub mod collector;
pub mod corpus;
pub mod facts;
pub mod generator;
pub mod items;
pub mod jaeger;
pub mod legacy;
pub mod load;
pub mod pipeline;
pub mod proxy;
pub mod raw_record;
pub mod relay;
pub mod segment;
pub mod store;
pub mod strict;
pub mod switch;
pub mod topic;

use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use opentelemetry_proto::tonic::collector::logs::v1::ExportLogsServiceRequest as LogsRequest;
pub use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest as MetricsRequest;
pub use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest as Request;
pub use spanferry_schema::Signal;
use tokio::runtime::Runtime;

/// Lets the tests themselves be plain, blocking functions.
pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// Far more than anything needs: it only keeps a broken test from hanging.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Whether `condition` came true within [`PATIENCE`].
pub fn within_patience(mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while started.elapsed() < PATIENCE {
        if condition() {
            return true;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    false
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(within_patience(condition), "gave up waiting until {what}");
}

pub fn sleep(seconds: f64) {
    std::thread::sleep(Duration::from_secs_f64(seconds));
}

/// The path of a file in `integration-tests/fixtures`.
pub fn fixture(name: &str) -> String {
    format!("{}/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}
