//! Storers that send spans, logs and metrics to a backend.
#![warn(missing_docs)]

mod answer;
mod exhaustion;
mod headers;
mod lines;
mod proxy;
mod refusals;
mod remote;
mod settings;
mod success;
mod tls;
mod transport;
mod url;

use std::sync::Arc;

use spanferry_schema::{Outage, StoreError, Storer};

use self::lines::Lines;
pub use self::refusals::{MetricsRefusal, is_not_served, may_have_been_stored};
pub use self::settings::{BackendError, BackendSettings, Compression};
use self::url::Destination;
pub use self::url::{BackendUrl, StoreUrl};

/// The storer for a backend's URL. It connects at the first batch.
pub fn open(settings: &BackendSettings) -> Result<Arc<dyn Storer>, BackendError> {
    Ok(match BackendUrl::parse(&settings.url).destination(settings.signal)? {
        Destination::File(path) => Arc::new(Lines::File(path)),
        Destination::Stdout => Arc::new(Lines::Stdout),
        Destination::Remote(url, protocol) => Arc::new(remote::Remote::new(url, protocol, settings)?),
    })
}

/// Work on this machine, whose failure says nothing against the spans.
async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> std::io::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    let done = tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(error.into()));
    done.map_err(|error| StoreError::unavailable(Outage::Unreachable, error.to_string()))
}
