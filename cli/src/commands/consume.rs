use spanferry_schema::Signal;

use crate::admin::{Admin, Site};
use crate::args::{
    BackendArgs, DeliveryArgs, GroupArgs, QueryLimitArgs, ReaderArgs, RecordArgs, RetentionArgs, SamplingArgs,
    SamplingMemoryArgs, ServiceArgs, SignalsArgs,
};
use crate::consumers::{Consumers, Plan};
use crate::shutdown;

#[derive(clap::Args)]
#[command(mut_arg("admin", |flag| flag.default_value("127.0.0.1:9465")))]
pub struct Args {
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signals: SignalsArgs,
    #[command(flatten)]
    reader: ReaderArgs,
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
    records: RecordArgs,
    #[command(flatten)]
    service: ServiceArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install(&args.service.access)?;
    let mut settings = args.reader.settings(&args.source, args.delivery.settings()?)?;
    settings.delivery.shutdown_timeout = args.service.shutdown_timeout;
    settings.records = args.records.reading(Signal::Traces);
    let signals = args.signals.signals();
    args.backend.check_all_used(&signals)?;
    let backends = args.backend.open_all(&signals, &args.source.group, None, Some(&args.retention))?;
    let selection = args.signals.select(&args.source.kafka, &signals)?;
    let sampling = args.sampling.for_backends(&backends.by_signal[Signal::Traces], &args.sampling_memory)?;
    let store = args.retention.enforce(&backends)?;
    let store = store.map(|store| args.query_limits.around(store));
    let plan = Plan { settings, selection, backends: backends.by_signal, sampling, batching: args.delivery.batching };
    let subject = plan.describe();
    let consumers = Consumers::of_kafka(plan, &stop)?;
    let processes = signals.iter().map(|&signal| (signal, consumers.groups(signal) as _)).collect();
    admin.serve("admin", &args.service.admin, Site { subject, processes, store }, stop.clone()).await?;
    consumers.run().await
}
