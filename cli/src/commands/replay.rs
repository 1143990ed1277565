use std::io::{Write, stderr, stdout};
use std::time::SystemTime;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};
use spanferry_consumer::Settings;
use spanferry_consumer::replay::Replay;
use tokio::runtime::Handle;

use crate::args::{BackendArgs, DeliveryArgs, GroupArgs, OneSignalArgs, RecordArgs, moment};
use crate::output::count;
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    /// From when the spans were written to Kafka: a time such as 2026-03-01T09:00:00Z, or an age such as 2h
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: SystemTime,
    /// Up to when, in the same way
    #[arg(long, value_name = "TIME", default_value = "now", value_parser = moment)]
    until: SystemTime,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signal: OneSignalArgs,
    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    records: RecordArgs,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    ensure!(args.since < args.until, "--since must be earlier than --until");
    let signal = args.signal.signal;
    let topic = args.signal.topic(&args.source.kafka)?;
    let mut settings = Settings::new(args.source.kafka.settings()?, topic, &args.source.group);
    settings.delivery = args.delivery.settings()?;
    settings.delivery.signal = signal;
    settings.records = args.records.reading(signal);
    let backend = args.backend.open_one(signal, &args.source.group)?.storer;
    let stop = shutdown::on_signal()?;
    let work = move || {
        let replay = Replay::plan(settings, args.since..args.until)?;
        if replay.may_have_expired() {
            writeln!(
                stderr(),
                "Retention has deleted records that may belong to this range; it starts at the oldest left."
            )?;
        }
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} records, {eta} left")?;
        let bar = ProgressBar::new(replay.records()).with_style(style);
        let replayed = replay.run(backend, &Handle::current(), &stop, |done| bar.set_position(done))?;
        bar.finish_and_clear();
        writeln!(stdout(), "delivered {} {}", count(replayed.spans as f64), signal.items())?;
        ensure!(replayed.complete, "interrupted before the end of the range");
        ensure!(replayed.expired == 0, "retention deleted {} records before they were read", replayed.expired);
        ensure!(replayed.damaged == 0, "{} records are damaged in Kafka; the log above names them", replayed.damaged);
        ensure!(
            replayed.undeliverable == 0,
            "{} records or spans could not be delivered; the log above names them",
            replayed.undeliverable
        );
        Ok(())
    };
    tokio::task::spawn_blocking(work).await?
}
