mod dry_run;

use std::fmt;
use std::io::{Write, stderr, stdout};
use std::ops::Range;
use std::time::SystemTime;

use anyhow::{bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use spanferry_consumer::Settings;
use spanferry_consumer::replay::{Replay, TraceSearch};
use spanferry_schema::{Signal, TraceId};
use tokio::runtime::Handle;

use crate::args::{
    BackendArgs, DeliveryArgs, GroupArgs, OneSignalArgs, PartitionerArgs, RecordArgs, SamplingArgs, moment, switch,
};
use crate::output::count;
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    /// From when the spans were written to Kafka: a time such as 2026-03-01T09:00:00Z, or an age such as 2h; required
    /// without --trace
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<SystemTime>,
    /// Up to when, in the same way [default: now]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<SystemTime>,
    /// Deliver only this trace, whatever tail sampling says of it, from all that Kafka retains unless --since is given;
    /// repeat it
    #[arg(long, value_name = "ID", value_delimiter = ',', value_parser = trace_id)]
    trace: Vec<TraceId>,
    /// Look for those traces in every partition: for a topic that has gained partitions, or has other keys or none
    #[arg(long, value_parser = switch())]
    all_partitions: bool,
    /// Deliver nothing, and show what each policy of --tail-sampling would keep of the time range
    #[arg(long, value_parser = switch())]
    dry_run: bool,
    #[command(flatten)]
    partitioner: PartitionerArgs,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signal: OneSignalArgs,
    #[command(flatten)]
    backend: BackendArgs,
    #[command(flatten)]
    delivery: DeliveryArgs,
    #[command(flatten)]
    sampling: SamplingArgs,
    #[command(flatten)]
    records: RecordArgs,
}

/// Wrong usage that the parser cannot see, since it takes a value from the file for no value.
#[derive(Debug)]
pub struct NothingChosen;

impl fmt::Display for NothingChosen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("nothing was chosen to deliver; give --since TIME for a time range, or --trace ID for a trace")
    }
}

impl std::error::Error for NothingChosen {}

fn trace_id(text: &str) -> Result<TraceId, &'static str> {
    let id = TraceId::from_hex(text.trim()).filter(|&id| id != TraceId::NONE);
    id.ok_or("expected up to 32 hex digits, not all zeros")
}

impl Args {
    /// Without one, no clock decides what is read, so a writer's wrong one hides nothing.
    fn period(&self) -> anyhow::Result<Option<Range<SystemTime>>> {
        let since = self.since.unwrap_or(SystemTime::UNIX_EPOCH);
        let until = self.until.unwrap_or_else(SystemTime::now);
        ensure!(since < until, "--since must be earlier than --until");
        Ok(self.since.or(self.until).map(|_| since..until))
    }

    fn search(&self) -> anyhow::Result<Option<TraceSearch>> {
        if self.trace.is_empty() {
            ensure!(self.since.is_some(), NothingChosen);
            return Ok(None);
        }
        ensure!(self.signal.signal != Signal::Metrics, "metrics belong to no trace; choose them with --since alone");
        let hash = self.partitioner.key_hash(&self.source.kafka.settings()?).filter(|_| !self.all_partitions);
        Ok(Some(TraceSearch::new(self.trace.iter().copied(), hash)))
    }

    /// Fails if a trace was not found, and says where else it may be.
    fn check_found(&self, replay: &Replay) -> anyhow::Result<()> {
        let missing = Vec::from_iter(replay.missing_traces().iter().map(TraceId::to_string)).join(", ");
        if missing.is_empty() {
            return Ok(());
        }
        let not_found = format!("found no {} of trace {missing}", self.signal.signal.items());
        if self.all_partitions {
            bail!(
                "{not_found} in any partition; check the ID, the topic and the time range, or retention has deleted them"
            );
        }
        let partitions = Vec::from_iter(replay.partitions().iter().map(i32::to_string)).join(", ");
        bail!(
            "{not_found} in partition {partitions}; if the topic has gained partitions, or was written with another \
             --partitioner or without keys, add --all-partitions"
        )
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let search = args.search()?;
    let period = args.period()?;
    let signal = args.signal.signal;
    let topic = args.signal.topic(&args.source.kafka)?;
    let mut settings = Settings::new(args.source.kafka.settings()?, topic, &args.source.group);
    settings.delivery = args.delivery.settings()?;
    settings.delivery.signal = signal;
    settings.records = args.records.reading(signal);
    let is_range_of_traces = search.is_none() && signal == Signal::Traces;
    let backend = (!args.dry_run).then(|| args.backend.open_one(signal, &args.source.group)).transpose()?;
    if let Some(backend) = &backend {
        args.delivery.batching.fit(backend, &mut settings.delivery);
    }
    let group = backend.as_ref().map_or(&args.source.group, |backend| &backend.group);
    settings.delivery.tail_sampling = if is_range_of_traces { args.sampling.for_group(group)? } else { None };
    let is_sampled = settings.delivery.tail_sampling.is_some();
    ensure!(
        is_range_of_traces || !args.dry_run,
        "--dry-run is for a time range of traces; leave out --trace and --signal"
    );
    ensure!(is_sampled || !args.dry_run, "--dry-run needs a file for the group {group}; give --tail-sampling FILE");
    let stop = shutdown::on_signal()?;
    let work = move || {
        let replay = Replay::plan_search(settings, period, search)?;
        if args.since.is_some() && replay.may_have_expired() {
            writeln!(
                stderr(),
                "Retention has deleted records that may belong to this range; it starts at the oldest left."
            )?;
        }
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} records, {eta} left")?;
        let bar = ProgressBar::new(replay.records()).with_style(style);
        let Some(backend) = backend else {
            let tally = replay.dry_run(&stop, |done| bar.set_position(done))?;
            bar.finish_and_clear();
            ensure!(!stop.is_cancelled(), "interrupted before the end of the range");
            return Ok(dry_run::print(&mut stdout(), &tally)?);
        };
        let replayed = replay.run(backend.storer, &Handle::current(), &stop, |done| bar.set_position(done))?;
        bar.finish_and_clear();
        let which = if is_sampled { ", of the traces that tail sampling keeps" } else { "" };
        writeln!(stdout(), "delivered {} {}{which}", count(replayed.spans as f64), signal.items())?;
        if replayed.unreadable > 0 {
            writeln!(
                stderr(),
                "{} records could not be searched in full, since they are invalid.",
                replayed.unreadable
            )?;
        }
        ensure!(replayed.complete, "interrupted before the end of the range");
        ensure!(replayed.expired == 0, "retention deleted {} records before they were read", replayed.expired);
        ensure!(replayed.damaged == 0, "{} records are damaged in Kafka; the log above names them", replayed.damaged);
        ensure!(
            replayed.undeliverable == 0,
            "{} records or spans could not be delivered; the log above names them",
            replayed.undeliverable
        );
        args.check_found(&replay)
    };
    tokio::task::spawn_blocking(work).await?
}
