use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use spanferry_buffer::Backoff;
use spanferry_consumer::DeliverySettings;

use super::{duration, size};

#[derive(Args)]
#[command(next_help_heading = "Delivery")]
pub struct DeliveryArgs {
    /// The size to which records are merged; it shrinks by itself if the backend finds it too large
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = size)]
    batch_size: usize,
    /// The most requests in flight; fewer are used while the backend's latency rises, and one for metrics
    #[arg(long, value_name = "N", default_value = "8", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,
    /// The most spans, log records or data points per second that this process sends from each topic
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_rate: Option<u32>,
    /// The first delay after a failure; it doubles with each further one
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = duration)]
    backoff_initial: Duration,
    /// The longest delay between attempts, unless the backend asks for more
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = duration)]
    backoff_max: Duration,
    /// How long a span alone may draw retryable answers, while new traces pass, before it is dead-lettered. A span
    /// that is refused for good waits for a minute, or for this long if that is less
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    poison_after: Duration,
    /// How long a request may wait to fill up, unless the backend is busy anyway
    #[arg(long, value_name = "DURATION", default_value = "25ms", value_parser = duration)]
    linger: Duration,
    /// Reading stops while this much of one topic awaits the backend
    #[arg(long, value_name = "SIZE", default_value = "24MiB", value_parser = size)]
    max_pending: usize,
}

impl DeliveryArgs {
    pub fn settings(&self) -> anyhow::Result<DeliverySettings> {
        ensure!(self.batch_size <= 256 << 20, "--batch-size may be up to 256MiB");
        let mut settings = DeliverySettings::default();
        settings.batch_bytes = self.batch_size;
        settings.concurrency = self.concurrency.into();
        settings.backoff = Backoff::new(self.backoff_initial, self.backoff_max)?;
        settings.max_rate = self.max_rate;
        settings.poison_after = self.poison_after;
        (settings.linger, settings.max_pending_bytes) = (self.linger, self.max_pending);
        Ok(settings)
    }
}
