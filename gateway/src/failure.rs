//! Why a request was refused, and how each protocol says so.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use spanferry_schema::{DecodeError, Signal, StoreError};
use tonic::Code;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("a valid bearer token is required; send the header `Authorization: Bearer TOKEN`")]
    Unauthenticated,
    #[error("{signal} are turned off here; add `{signal}` to Spanferry's --signals, or set OTEL_{}_EXPORTER=none in the sender", .signal.name().to_uppercase())]
    TurnedOff { signal: Signal },
    #[error("{0}")]
    Malformed(String),
    #[error("{0}")]
    Unsupported(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("the gateway holds as many bytes as it may; retry shortly")]
    Overloaded,
    #[error("the request's body did not arrive whole and in time; retry")]
    Incomplete,
    #[error("{reason}")]
    Unavailable { reason: String, retry_after: Option<Duration> },
}

impl Failure {
    pub const REASONS: [&str; 7] =
        ["unauthenticated", "malformed", "unsupported", "too_large", "overloaded", "incomplete", "unavailable"];

    pub fn over_limit(limit: usize) -> Self {
        Self::TooLarge(format!("the request exceeds {limit} bytes after decompression; send smaller batches"))
    }

    pub fn content_type(given: &str, wanted: &str) -> Self {
        Self::Unsupported(format!("the content type `{given:.60}` is not taken here; set Content-Type to {wanted}"))
    }

    /// A metric label.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Unauthenticated => "unauthenticated",
            Self::TurnedOff { signal: Signal::Traces } => "misdirected",
            Self::TurnedOff { .. } => "not_traces",
            Self::Malformed(_) => "malformed",
            Self::Unsupported(_) => "unsupported",
            Self::TooLarge(_) => "too_large",
            Self::Overloaded => "overloaded",
            Self::Incomplete => "incomplete",
            Self::Unavailable { .. } => "unavailable",
        }
    }

    /// Every passing failure is 503 or UNAVAILABLE, the one answer that all OTLP clients retry.
    pub fn status(&self) -> (StatusCode, Code) {
        match self {
            Self::Unauthenticated => (StatusCode::UNAUTHORIZED, Code::Unauthenticated),
            Self::TurnedOff { .. } => (StatusCode::NOT_FOUND, Code::Unimplemented),
            Self::Malformed(_) => (StatusCode::BAD_REQUEST, Code::InvalidArgument),
            Self::Unsupported(_) => (StatusCode::UNSUPPORTED_MEDIA_TYPE, Code::Unimplemented),
            Self::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, Code::ResourceExhausted),
            Self::Overloaded | Self::Incomplete | Self::Unavailable { .. } => {
                (StatusCode::SERVICE_UNAVAILABLE, Code::Unavailable)
            }
        }
    }

    /// An HTTP answer with this body.
    pub fn answer(&self, body: impl IntoResponse) -> Response {
        let mut response = (self.status().0, body).into_response();
        if let Self::Unauthenticated = self {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        if let Some(delay) = self.retry_after() {
            response.headers_mut().insert(RETRY_AFTER, delay.as_secs().max(1).into());
        }
        response
    }

    pub fn retry_after(&self) -> Option<Duration> {
        match self {
            Self::Overloaded => Some(Duration::from_secs(1)),
            Self::Unavailable { retry_after, .. } => *retry_after,
            _ => None,
        }
    }
}

impl From<DecodeError> for Failure {
    fn from(error: DecodeError) -> Self {
        Self::Malformed(error.to_string())
    }
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Unavailable { reason, retry_after, .. } => Self::Unavailable { reason, retry_after },
            StoreError::TooLarge(reason) => Self::TooLarge(reason),
            StoreError::Rejected(reason) => Self::Malformed(reason),
        }
    }
}
