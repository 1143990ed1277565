use std::sync::Arc;

use anyhow::ensure;
use spanferry_consumer::CatchUp;
use spanferry_schema::Signal;
use tokio::time::Instant;

use crate::admin::{Admin, CombinedProcess, Site};
use crate::args::{
    BackendArgs, DataArgs, DeliveryArgs, GroupArgs, QueryLimitArgs, ReaderArgs, ReceiverArgs, RecordArgs,
    RetentionArgs, RouteArgs, SamplingArgs, SamplingMemoryArgs, ServiceArgs, SignalsArgs, SpanMetricsArgs, WriterArgs,
    optional,
};
use crate::consumers::{Consumers, Plan};
use crate::receivers::Receivers;
use crate::shutdown;
use crate::writers::{self, Buffer, Buffers, Spool};

#[derive(clap::Args)]
#[command(mut_arg("brokers", optional), mut_arg("spool_dir", |flag| flag.hide(true)))]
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
    query_limits: QueryLimitArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    sampling: SamplingArgs,
    #[command(flatten)]
    sampling_memory: SamplingMemoryArgs,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signals: SignalsArgs,
    #[command(flatten)]
    writer: WriterArgs,
    #[command(flatten)]
    routes: RouteArgs,
    #[command(flatten)]
    reader: ReaderArgs,
    #[command(flatten)]
    records: RecordArgs,
    #[command(flatten)]
    span_metrics: SpanMetricsArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.writer.spool_dir.is_none(), "`run` keeps its spool in --data-dir; leave out --spool-dir");
    args.backend.check_no_loop(&args.receivers.listeners()?)?;
    let stop = shutdown::on_signal()?;
    let span_metrics = args.span_metrics.create(&args.service)?;
    let admin = Admin::install(&args.service.access)?.with_span_metrics(span_metrics.clone());
    let receivers = Receivers::bind(&args.receivers).await?;
    let data = args.data.create()?;
    let default: &[Signal] =
        if args.backend.are_own_stores() { &[Signal::Traces, Signal::Logs] } else { &[Signal::Traces] };
    let signals = args.signals.signals_or(default);
    args.backend.check_all_used(&signals)?;
    let backends = args.backend.open_all(&signals, &args.source.group, Some(&data), Some(&args.retention))?;
    let sampling = args.sampling.for_backends(&backends.by_signal[Signal::Traces], &args.sampling_memory)?;
    let store = args.retention.enforce(&backends)?;
    let store = store.map(|store| args.query_limits.around(store));
    let forward_headers = args.routes.forwarded_with(&args.records.forward_header);
    let mut settings = args.reader.settings(&args.source, args.delivery.settings()?)?;
    settings.delivery.shutdown_timeout = args.service.shutdown_timeout;
    settings.records.forward_headers.clone_from(&forward_headers);
    let selection = args.signals.select(&args.source.kafka, &signals)?;
    let plan = Plan {
        settings,
        selection: writers::with_routed(&selection, &args.routes)?,
        backends: backends.by_signal,
        sampling,
        batching: args.delivery.batching,
    };

    // One folder in both modes, so that what the buffer holds goes to Kafka as a spool once there are brokers.
    let spool = Spool { folder: &data.buffer(), bytes: args.writer.spool_size as u64 };
    let (buffers, subject, consumers) = if args.source.kafka.is_given() {
        let buffers = Buffers::in_kafka(&selection, &args.routes, Some(spool), |signal, topic| {
            let builder = args.writer.builder(&args.source.kafka, &args.records, signal, topic)?;
            Ok(builder.max_pending_bytes(args.receivers.limits().in_flight_bytes))
        })?;
        (buffers, plan.describe(), Consumers::of_kafka(plan, &stop)?)
    } else {
        ensure!(args.reader.catch_up() == CatchUp::Ordered, "--catch-up live-first needs --brokers");
        ensure!(args.routes.topic_header.is_none(), "--topic-header needs --brokers");
        let buffers = Buffers::on_disk(&signals, spool)?;
        let consumers = Consumers::of_disk(&plan, &buffers, &data, &stop)?;
        (buffers, data.0.display().to_string(), consumers)
    };
    let serving = receivers.serve(buffers.storer(), &forward_headers, span_metrics, &stop)?;
    let process = |&(signal, ref buffer): &(Signal, Buffer)| {
        (signal, Arc::new(CombinedProcess { buffer: buffer.clone(), groups: consumers.groups(signal) }) as _)
    };
    let site = Site { subject, processes: buffers.0.iter().map(process).collect(), store };
    admin.serve("admin", &args.service.admin, site, stop.clone()).await?;

    let receiving = async {
        stop.cancelled().await;
        serving.finish(&buffers.kafka_storers(), Instant::now() + args.service.shutdown_timeout).await;
        Ok(())
    };
    tokio::try_join!(receiving, consumers.run())?;
    Ok(())
}
