//! What became of the group's commits. They are not awaited, so a failure is only heard of afterwards.

use std::time::{Duration, Instant};

use spanferry_schema::LogThrottle;

use crate::Settings;

pub const FAILURES: &str = "spanferry_commit_failures_total";
/// A rebalance or a change of coordinator fails a few commits, but not for this long.
const STALLED: Duration = Duration::from_secs(10);
/// A commit that failed is sent again within seconds, so this much silence means that one has passed.
const OVER: Duration = Duration::from_secs(10);
/// librdkafka's words for OFFSET_METADATA_TOO_LARGE. It passes on no code.
const METADATA_TOO_LARGE: &str = "metadata string too large";

#[derive(Default)]
pub struct CommitFailures {
    /// When the current run of failures began, when the last one was, and its cause.
    run: Option<(Instant, Instant, String)>,
    pub refuses_metadata: bool,
    warnings: LogThrottle,
}

impl CommitFailures {
    pub fn note(&mut self, settings: &Settings, cause: &str) {
        settings.delivery.meter().counter(FAILURES).increment(1);
        let cause = cause.replace(char::is_control, " ");
        if cause.contains(METADATA_TOO_LARGE) && !std::mem::replace(&mut self.refuses_metadata, true) {
            tracing::warn!(
                "commits go without metadata from now on, so a log that is cut while no consumer runs can go \
                 unnoticed; set the brokers' offset.metadata.max.bytes to 4096"
            );
        } else if self.warnings.is_due() {
            tracing::warn!("cannot commit, and will try again: {cause}");
        }
        let now = Instant::now();
        let began = self.run.take().filter(|(_, last, _)| now - *last < OVER).map_or(now, |(began, ..)| began);
        self.run = Some((began, now, cause));
    }

    /// The cause, while they keep failing.
    pub fn stall(&self) -> Option<&str> {
        let (began, last, cause) = self.run.as_ref()?;
        (*last - *began >= STALLED && last.elapsed() < OVER).then_some(cause)
    }
}
