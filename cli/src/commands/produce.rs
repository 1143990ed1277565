use std::sync::Arc;

use tokio::time::Instant;

use crate::admin::{Admin, Site};
use crate::args::{KafkaArgs, ReceiverArgs, RecordArgs, ServiceArgs, WriterArgs, state_dir};
use crate::receivers::Receivers;
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    kafka: KafkaArgs,
    #[command(flatten)]
    writer: WriterArgs,
    #[command(flatten)]
    receivers: ReceiverArgs,
    #[command(flatten)]
    records: RecordArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.service.access)?;
    let receivers = Receivers::bind(&args.receivers).await?;
    let spool = args
        .writer
        .spool_dir
        .clone()
        .map_or_else(|| state_dir(&format!("spool/{}", args.kafka.topic), "spool-dir"), Ok)?;
    let storer =
        Arc::new(args.writer.start(&args.kafka, &args.records, &spool, args.receivers.limits().in_flight_bytes)?);
    let serving = receivers.serve(storer.clone(), &args.records, &stop)?;
    let site = Site { subject: format!("topic {}", args.kafka.topic), process: storer.clone(), store: None };
    admin.serve("admin", &args.service.admin, site, stop.clone()).await?;
    stop.cancelled().await;
    serving.finish(Some(&storer), Instant::now() + args.service.shutdown_timeout).await;
    Ok(())
}
