//! Storers that send spans to a tracing backend.

mod answer;
mod headers;
mod otlp;
mod settings;
mod tls;

use std::sync::Arc;

use spanferry_schema::Storer;

pub use self::settings::{BackendError, BackendSettings, Compression};

/// The storer for a backend's URL. It connects at the first batch.
pub fn open(settings: &BackendSettings) -> Result<Arc<dyn Storer>, BackendError> {
    Ok(Arc::new(otlp::OtlpBackend::new(settings)?))
}
