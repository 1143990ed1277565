use std::time::Duration;

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use humantime::format_duration;
use spanferry_store::Error;

use super::Format;

/// Why a query has no whole answer.
#[derive(Debug, Clone, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(&'static str),
    #[error(transparent)]
    Store(#[from] Error),
    #[error("cannot write the answer: {0}")]
    Encoding(String),
    #[error("too many queries are running; try again, or raise --max-queries")]
    TooMany,
    #[error("other queries are using the memory that this one needs; try again, or raise --query-memory")]
    MemoryInUse,
    #[error("this query needs more memory than all queries together may use; raise --query-memory")]
    TooLarge,
    #[error("the query took longer than {}; narrow it, or raise --query-timeout", format_duration(*.0))]
    TimedOut(Duration),
    #[error("the search ended early; narrow it by time or operation")]
    EndedEarly,
    #[error("the client stopped reading the answer")]
    SlowClient,
    #[error("the client has gone")]
    ClientGone,
}

impl Failure {
    /// The labels of the metric that counts what the limits ended.
    pub const REASONS: [&str; 4] = ["too_many", "memory", "timeout", "slow_client"];

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Self::Invalid(_) | Self::Store(Error::Query(_)) => StatusCode::BAD_REQUEST,
            Self::NotFound(_) => StatusCode::NOT_FOUND,
            Self::Store(_) | Self::Encoding(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Self::TooMany | Self::MemoryInUse => StatusCode::SERVICE_UNAVAILABLE,
            Self::TooLarge => StatusCode::INSUFFICIENT_STORAGE,
            Self::TimedOut(_) | Self::EndedEarly => StatusCode::GATEWAY_TIMEOUT,
            Self::SlowClient | Self::ClientGone => StatusCode::REQUEST_TIMEOUT,
        }
    }

    pub(super) fn count(&self) {
        let reason = match self {
            Self::TooMany => "too_many",
            Self::MemoryInUse | Self::TooLarge => "memory",
            Self::TimedOut(_) => "timeout",
            Self::SlowClient => "slow_client",
            _ => return,
        };
        metrics::counter!("spanferry_admin_queries_refused_total", "reason" => reason).increment(1);
    }

    pub(super) fn respond(&self, format: Format) -> Response {
        let mut response = (format.failure)(self);
        *response.status_mut() = self.status();
        if self.status() == StatusCode::SERVICE_UNAVAILABLE {
            response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        response
    }
}

impl From<serde_json::Error> for Failure {
    fn from(error: serde_json::Error) -> Self {
        Self::Encoding(error.to_string())
    }
}
