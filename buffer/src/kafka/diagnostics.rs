use parking_lot::Mutex;
use rdkafka::ClientContext;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};

/// Remembers why a client last failed. A call only says "transport failure"; the cause arrives as an event.
#[derive(Debug, Default)]
pub struct Diagnostics {
    cause: Mutex<Option<String>>,
}

impl Diagnostics {
    /// The cause reported since the last call, or else `error` itself. Poll the client first.
    pub fn explain(&self, error: impl ToString) -> String {
        self.cause.lock().take().unwrap_or_else(|| error.to_string())
    }
}

impl ClientContext for Diagnostics {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // Failures come again as errors, which callers report once per outage instead of once per attempt.
        tracing::debug!(target: "librdkafka", ?level, facility, "{message:?}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        use RDKafkaErrorCode::{AllBrokersDown, PartitionEOF};
        if !matches!(error.rdkafka_error_code(), Some(AllBrokersDown | PartitionEOF)) {
            *self.cause.lock() = Some(reason.replace(char::is_control, " "));
        }
    }
}

impl ConsumerContext for Diagnostics {}
