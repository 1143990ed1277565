use spanferry_schema::Signal;
use tokio::time::Instant;

use crate::admin::{Admin, Site};
use crate::args::{
    KafkaArgs, ReceiverArgs, RecordArgs, RouteArgs, ServiceArgs, SignalsArgs, SpanMetricsArgs, WriterArgs, state_dir,
};
use crate::receivers::Receivers;
use crate::shutdown;
use crate::writers::{self, Buffer, Buffers, Spool};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    kafka: KafkaArgs,
    #[command(flatten)]
    signals: SignalsArgs,
    #[command(flatten)]
    writer: WriterArgs,
    #[command(flatten)]
    routes: RouteArgs,
    #[command(flatten)]
    receivers: ReceiverArgs,
    #[command(flatten)]
    records: RecordArgs,
    #[command(flatten)]
    span_metrics: SpanMetricsArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let span_metrics = args.span_metrics.create(&args.service)?;
    let admin = Admin::install(&args.service.access)?.with_span_metrics(span_metrics.clone());
    let receivers = Receivers::bind(&args.receivers).await?;
    let signals = args.signals.signals();
    let selection = args.signals.select(&args.kafka, &signals)?;
    let default_folder =
        || state_dir(&format!("spool/{}", writers::topic_to_write(&selection, Signal::Traces)?), "spool-dir");
    let folder = args.writer.spool_dir.clone().map_or_else(default_folder, Ok)?;
    let spool =
        (folder.as_os_str() != "off").then_some(Spool { folder: &folder, bytes: args.writer.spool_size as u64 });
    let buffers = Buffers::in_kafka(&selection, &args.routes, spool, |signal, topic| {
        let builder = args.writer.builder(&args.kafka, &args.records, signal, topic)?;
        Ok(builder.max_pending_bytes(args.receivers.limits().in_flight_bytes))
    })?;
    let forward_headers = args.routes.forwarded_with(&args.records.forward_header);
    let serving = receivers.serve(buffers.storer(), &forward_headers, span_metrics, &stop)?;
    let process = |(signal, buffer): &(Signal, Buffer)| match buffer {
        Buffer::Kafka(writers) => Some((*signal, writers.clone() as _)),
        Buffer::Disk(_) => None,
    };
    let site =
        Site { subject: selection.to_string(), processes: buffers.0.iter().filter_map(process).collect(), store: None };
    admin.serve("admin", &args.service.admin, site, stop.clone()).await?;
    stop.cancelled().await;
    serving.finish(&buffers.kafka_storers(), Instant::now() + args.service.shutdown_timeout).await;
    Ok(())
}
