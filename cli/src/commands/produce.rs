use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::admin::{Admin, Site};
use crate::args::{AdminArgs, KafkaArgs, ReceiverArgs, WriterArgs, address, duration, state_dir};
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
    /// Address for the web pages, /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address, help_heading = "General")]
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
    let receivers = Receivers::bind(&args.receivers).await?;
    let spool = args
        .writer
        .spool_dir
        .clone()
        .map_or_else(|| state_dir(&format!("spool/{}", args.kafka.topic), "spool-dir"), Ok)?;
    let storer = Arc::new(args.writer.start(&args.kafka, &spool, args.receivers.limits().in_flight_bytes)?);
    let serving = receivers.serve(storer.clone(), &stop);
    let site = Site { subject: format!("topic {}", args.kafka.topic), process: storer.clone(), store: None };
    admin.serve("admin", &args.admin, site, stop.clone()).await?;
    stop.cancelled().await;
    serving.finish(Some(&storer), Instant::now() + args.shutdown_timeout).await;
    Ok(())
}
