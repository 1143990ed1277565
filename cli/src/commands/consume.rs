use std::sync::Arc;
use std::time::Duration;

use spanferry_consumer::{CatchUp, Consumer, Settings};

use crate::admin::Admin;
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
    /// With a backlog, deliver the oldest spans first, or new ones at once and the backlog behind them
    #[arg(long, value_name = "MODE", default_value = "ordered", ignore_case = true)]
    catch_up: Order,
    /// How long a request may wait to fill up, unless the backend is busy anyway
    #[arg(long, value_name = "DURATION", default_value = "25ms", value_parser = duration)]
    linger: Duration,
    /// Reading stops while this much awaits the backend
    #[arg(long, value_name = "SIZE", default_value = "24MiB", value_parser = size)]
    max_pending: usize,

    /// Address for the status page, /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9465", value_parser = address, help_heading = "General")]
    admin: String,
    /// How long stopping may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration, help_heading = "General")]
    shutdown_timeout: Duration,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    Ordered,
    LiveFirst,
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
    settings.catch_up = match args.catch_up {
        Order::Ordered => CatchUp::Ordered,
        Order::LiveFirst => CatchUp::LiveFirst,
    };
    settings.linger = args.linger;
    settings.max_pending_bytes = args.max_pending;
    settings.shutdown_timeout = args.shutdown_timeout;
    let consumer = Consumer::start(settings, args.backend.open()?)?;
    admin.serve("admin", &args.admin, args.source.describe(), Arc::new(consumer.status()), stop.clone()).await?;
    Ok(consumer.run_until(stop.cancelled()).await?)
}
