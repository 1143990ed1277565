use std::sync::Arc;
use std::time::Duration;

use spanferry_consumer::Consumer;

use crate::admin::{Admin, Site};
use crate::args::{AdminArgs, BackendArgs, DeliveryArgs, GroupArgs, ReaderArgs, RetentionArgs, address, duration};
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    reader: ReaderArgs,
    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    /// Address for the web pages, /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9465", value_parser = address, help_heading = "General")]
    admin: String,
    #[command(flatten)]
    access: AdminArgs,
    /// How long stopping may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration, help_heading = "General")]
    shutdown_timeout: Duration,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.access)?;
    let mut settings = args.reader.settings(&args.source, args.delivery.settings()?)?;
    settings.delivery.shutdown_timeout = args.shutdown_timeout;
    let backend = args.backend.open()?;
    let consumer = Consumer::start(settings, backend.storer)?;
    args.retention.enforce(backend.store.clone());
    let site = Site { subject: args.source.describe(), process: Arc::new(consumer.status()), store: backend.store };
    admin.serve("admin", &args.admin, site, stop.clone()).await?;
    Ok(consumer.run_until(stop.cancelled()).await?)
}
