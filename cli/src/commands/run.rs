use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use spanferry_buffer::disk::DiskStorer;
use spanferry_consumer::{CatchUp, Consumer};
use tokio::time::Instant;

use crate::admin::{Admin, Buffer, Site, Whole};
use crate::args::{
    AdminArgs, BackendArgs, DataArgs, DeliveryArgs, GroupArgs, ReaderArgs, ReceiverArgs, RetentionArgs, WriterArgs,
    address, duration, optional,
};
use crate::receivers::Receivers;
use crate::shutdown;

#[derive(clap::Args)]
#[command(mut_arg("brokers", optional), mut_arg("backend", optional), mut_arg("spool_dir", |flag| flag.hide(true)))]
pub struct Args {
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    receivers: ReceiverArgs,
    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    retention: RetentionArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    writer: WriterArgs,
    #[command(flatten)]
    reader: ReaderArgs,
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
    ensure!(args.writer.spool_dir.is_none(), "`run` keeps its spool in --data-dir; leave out --spool-dir");
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.access)?;
    let receivers = Receivers::bind(&args.receivers).await?;
    let data = args.data.create()?;
    let backend = args.backend.open_or_own(&data)?;
    let mut delivery = args.delivery.settings()?;
    delivery.shutdown_timeout = args.shutdown_timeout;

    // One folder in both modes, so that what the buffer holds goes to Kafka as a spool once there are brokers.
    let folder = data.buffer();
    let (buffer, consumer, subject) = if args.source.kafka.is_given() {
        let storer = args.writer.start(&args.source.kafka, &folder, args.receivers.limits().in_flight_bytes)?;
        let consumer = Consumer::start(args.reader.settings(&args.source, delivery)?, backend.storer)?;
        (Buffer::Kafka(Arc::new(storer)), consumer, args.source.describe())
    } else {
        ensure!(args.reader.catch_up() == CatchUp::Ordered, "--catch-up live-first needs --brokers");
        let disk = Arc::new(
            DiskStorer::open(&folder, args.writer.spool_size as u64)
                .context("cannot open the buffer (see --data-dir)")?,
        );
        let consumer = Consumer::start_on_disk(Arc::clone(&disk), &data.dead_letters(), delivery, backend.storer)?;
        (Buffer::Disk(disk), consumer, data.0.display().to_string())
    };
    args.retention.enforce(backend.store.clone());
    let serving = receivers.serve(buffer.storer(), &stop);
    let process = Arc::new(Whole { buffer: buffer.clone(), consumer: consumer.status() });
    admin.serve("admin", &args.admin, Site { subject, process, store: backend.store }, stop.clone()).await?;

    let receiving = async {
        stop.cancelled().await;
        serving.finish(buffer.kafka(), Instant::now() + args.shutdown_timeout).await;
        Ok(())
    };
    tokio::try_join!(receiving, consumer.run_until(stop.cancelled()))?;
    Ok(())
}
