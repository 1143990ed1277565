use std::time::Duration;

/// Where a backend is, and how to talk to it. It has no `Debug`, since a URL may hold a password.
#[derive(Clone)]
#[non_exhaustive]
pub struct BackendSettings {
    /// `http(s)://` for OTLP/HTTP, where a bare host gets `/v1/traces`; `grpc(s)://` for OTLP/gRPC.
    pub url: String,
    /// How long one request may take.
    pub timeout: Duration,
    /// How requests are compressed.
    pub compression: Compression,
}

impl BackendSettings {
    /// Settings with the defaults: 30 seconds, uncompressed.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), timeout: Duration::from_secs(30), compression: Compression::None }
    }
}

/// How requests to a backend are compressed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// The least CPU.
    None,
    /// Every OTLP server takes it.
    Gzip,
    /// Smaller and faster than gzip; the Collector and Jaeger take it.
    Zstd,
}

/// Why a backend's settings cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum BackendError {
    #[error("invalid backend URL: {0}; write it like http://jaeger:4318 or grpc://jaeger:4317")]
    Url(String),
    #[error("cannot set up the backend's client: {0}")]
    Client(String),
}
