use std::sync::Arc;

use crate::admin::{Admin, Site};
use crate::args::{BackendArgs, DeliveryArgs, GroupArgs, ReaderArgs, RecordArgs, RetentionArgs, ServiceArgs};
use crate::consumers::Consumers;
use crate::shutdown;

#[derive(clap::Args)]
#[command(mut_arg("admin", |flag| flag.default_value("127.0.0.1:9465")))]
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
    #[command(flatten)]
    records: RecordArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.service.access)?;
    let mut settings = args.reader.settings(&args.source, args.delivery.settings()?)?;
    settings.delivery.shutdown_timeout = args.service.shutdown_timeout;
    settings.records = args.records.reading();
    let backends = args.backend.open_all(&args.source.group)?;
    let consumers = Consumers::start(&settings, &backends)?;
    let store = args.retention.enforce(&backends);
    let site = Site { subject: consumers.describe(&settings.topic), process: Arc::new(consumers.groups()), store };
    admin.serve("admin", &args.service.admin, site, stop.clone()).await?;
    Ok(consumers.run_until(&stop).await?)
}
