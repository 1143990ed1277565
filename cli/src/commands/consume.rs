use std::sync::Arc;
use std::time::Duration;

use metrics::gauge;
use spanferry_consumer::{Consumer, Settings, Status};

use crate::admin::{self, Admin};
use crate::args::{BackendArgs, DeliveryArgs, GroupArgs, address, duration, size};
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: GroupArgs,
    /// How the group shares partitions; `consumer` is KIP-848, for Kafka 4 or later
    #[arg(long, value_name = "PROTOCOL", default_value = "classic", value_parser = ["classic", "consumer"])]
    group_protocol: String,

    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    /// How long a request may wait to fill up
    #[arg(long, value_name = "DURATION", default_value = "25ms", value_parser = duration)]
    linger: Duration,
    /// Reading stops while this much awaits the backend
    #[arg(long, value_name = "SIZE", default_value = "24MiB", value_parser = size)]
    max_pending: usize,

    /// Address for /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9465", value_parser = address, help_heading = "General")]
    admin: String,
    /// How long stopping may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration, help_heading = "General")]
    shutdown_timeout: Duration,
}

impl admin::Process for Status {
    /// A backend outage is what the consumer is for, so it leaves it ready.
    fn readiness(&self) -> Result<(), String> {
        self.snapshot().kafka_error.map_or(Ok(()), Err)
    }

    fn record_gauges(&self) {
        let snapshot = self.snapshot();
        gauge!("spanferry_kafka_up").set(u8::from(snapshot.kafka_error.is_none()));
        gauge!("spanferry_backend_up").set(u8::from(!snapshot.backend.down));
        for lag in &snapshot.partitions {
            gauge!("spanferry_consumer_lag_records", "partition" => lag.partition.to_string())
                .set(lag.records() as f64);
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install()?;
    let mut kafka = args.source.kafka.settings()?;
    if kafka.get("group.protocol").is_none() {
        kafka = kafka.set("group.protocol", &args.group_protocol)?;
    }
    let mut settings = Settings::new(kafka, &args.source.kafka.topic, &args.source.group);
    settings.delivery = args.delivery.settings()?;
    settings.linger = args.linger;
    settings.max_pending_bytes = args.max_pending;
    settings.shutdown_timeout = args.shutdown_timeout;
    let consumer = Consumer::start(settings, args.backend.open()?)?;
    admin.serve(&args.admin, Arc::new(consumer.status()), stop.clone()).await?;
    Ok(consumer.run_until(stop.cancelled()).await?)
}
