use std::path::PathBuf;
use std::time::Duration;

use spanferry_schema::Signal;
use spanferry_support::{FileError, Secret};

/// Where a backend is, and how to talk to it. It has no `Debug`, since a URL may hold a password.
#[derive(Clone)]
#[non_exhaustive]
pub struct BackendSettings {
    /// `http(s)://` for OTLP/HTTP, `grpc(s)://` for OTLP/gRPC, `zipkin+http(s)://` for Zipkin and `jaeger+http(s)://`
    /// for Jaeger's Thrift, where a bare host gets the usual path; `file:PATH` or `stdout` for lines of OTLP JSON.
    pub url: String,
    /// What is sent there, traces by default. Logs and metrics need OTLP, a file or `stdout`.
    pub signal: Signal,
    /// How long one request may take.
    pub timeout: Duration,
    /// How requests are compressed.
    pub compression: Compression,
    /// Sent with every request, unless its batch forwards a header of the same name.
    pub headers: Vec<(String, Secret)>,
    /// Sent as `Authorization: Bearer`.
    pub bearer_token: Option<Secret>,
    /// An authority (PEM) to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// A certificate and its key (PEM), for mutual TLS.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// Whether every 2xx means that the spans are stored, even from a server that accepts a malformed request.
    pub trusts_any_2xx: bool,
}

impl BackendSettings {
    /// Settings with the defaults: 30 seconds, uncompressed.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            signal: Signal::Traces,
            timeout: Duration::from_secs(30),
            compression: Compression::None,
            headers: Vec::new(),
            bearer_token: None,
            ca: None,
            identity: None,
            trusts_any_2xx: false,
        }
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
    #[error(transparent)]
    File(#[from] FileError),
}
