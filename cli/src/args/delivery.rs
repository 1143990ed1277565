use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use spanferry_buffer::Backoff;
use spanferry_consumer::DeliverySettings;

use super::{Backend, duration, size};

#[derive(Args)]
#[command(next_help_heading = "Delivery")]
pub struct DeliveryArgs {
    #[command(flatten)]
    pub batching: Batching,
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
}

/// The flags whose defaults depend on the backend.
#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Delivery")]
pub struct Batching {
    /// The size to which records are merged; it shrinks by itself if the backend finds it too large [default: 1MiB, or
    /// 8MiB for ClickHouse]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    batch_size: Option<usize>,
    /// The most requests in flight; fewer are used while the backend's latency rises, and one for metrics [default: 8,
    /// or 3 for ClickHouse]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: Option<u16>,
    /// How long a request may wait to fill up, unless the backend is busy anyway [default: 25ms, or 1s for ClickHouse]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    linger: Option<Duration>,
    /// Reading stops while this much of one topic awaits the backend [default: 24MiB, or 48MiB for ClickHouse]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_pending: Option<usize>,
}

impl Batching {
    /// Each insert becomes a part that has to be merged, so there should be few and large ones.
    const CLICKHOUSE: Self = Self {
        batch_size: Some(8 << 20),
        concurrency: Some(3),
        linger: Some(Duration::from_secs(1)),
        max_pending: Some(48 << 20),
    };

    /// Gives the flags that were left out the backend's own defaults.
    pub fn fit(&self, backend: &Backend, settings: &mut DeliverySettings) {
        if backend.clickhouse.is_some() {
            Self::CLICKHOUSE.apply(settings);
            self.apply(settings);
        }
    }

    fn apply(&self, settings: &mut DeliverySettings) {
        settings.batch_bytes = self.batch_size.unwrap_or(settings.batch_bytes);
        settings.concurrency = self.concurrency.map_or(settings.concurrency, Into::into);
        settings.linger = self.linger.unwrap_or(settings.linger);
        settings.max_pending_bytes = self.max_pending.unwrap_or(settings.max_pending_bytes);
    }
}

impl DeliveryArgs {
    pub fn settings(&self) -> anyhow::Result<DeliverySettings> {
        let mut settings = DeliverySettings::default();
        self.batching.apply(&mut settings);
        ensure!(settings.batch_bytes <= 256 << 20, "--batch-size may be up to 256MiB");
        settings.backoff = Backoff::new(self.backoff_initial, self.backoff_max)?;
        settings.max_rate = self.max_rate;
        settings.poison_after = self.poison_after;
        Ok(settings)
    }
}
