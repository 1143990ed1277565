use std::collections::BTreeMap;
use std::io::{IsTerminal, Write, stderr, stdout};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use spanferry_buffer::kafka::KafkaSettings;
use spanferry_buffer::{Stall, StallCause, disk};
use spanferry_consumer::lag::{Backlog, DiskLag, LagProbe, PartitionLag};
use spanferry_schema::{LogThrottle, Signal};

use crate::admin::{Admin, Observation, Observed, Site};
use crate::args::{AdminArgs, DataArgs, GroupArgs, SignalsArgs, address, duration, optional, switch};
use crate::topics::Selection;
use crate::{output, shutdown, spools};

#[derive(clap::Args)]
#[command(mut_arg("brokers", optional))]
pub struct Args {
    /// Print JSON; with --watch, one line per measurement and topic
    #[arg(long, value_parser = switch())]
    json: bool,
    /// Keep printing
    #[arg(long, value_parser = switch())]
    watch: bool,
    /// Serve the figures as metrics and a status page instead, which works with every consumer dead
    #[arg(long, value_name = "ADDR", value_parser = address)]
    serve: Option<String>,
    /// The time between measurements; a single report takes two, to have rates
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = duration)]
    interval: Duration,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signals: SignalsArgs,
    #[command(flatten)]
    data: DataArgs,
    #[command(flatten)]
    access: AdminArgs,
}

/// A signal, and one of its topics.
type Stream = (Signal, String);

/// Measures a whole group again and again.
struct Monitor {
    args: Args,
    kafka: KafkaSettings,
    selection: Selection,
    /// Without brokers, the buffer of `spanferry run`.
    folder: Option<PathBuf>,
    probes: BTreeMap<Stream, LagProbe>,
    disks: BTreeMap<Signal, DiskLag>,
}

struct Measurement {
    backlog: Backlog,
    /// What it lacks.
    left_out: Option<String>,
}

type Measurements = Vec<(Stream, anyhow::Result<Measurement>)>;

impl Monitor {
    /// A topic that cannot be measured costs no other.
    fn measure_all(&mut self) -> anyhow::Result<Measurements> {
        let streams = match self.folder {
            Some(_) => self.selection.named(),
            None => self.selection.resolve(&self.kafka, &self.args.source.group)?,
        };
        anyhow::ensure!(!streams.is_empty(), "no topic matches the pattern");
        self.probes.retain(|stream, _| streams.contains(stream));
        Ok(streams.into_iter().map(|stream| (stream.clone(), self.measure(stream))).collect())
    }

    /// After a failure it starts with a new client, which reads the secrets again.
    fn measure(&mut self, stream: Stream) -> anyhow::Result<Measurement> {
        let (signal, topic) = &stream;
        if let Some(folder) = &self.folder {
            let survey = disk::survey(&spools::subfolder(folder, *signal))?;
            let backlog = self.disks.entry(*signal).or_default().measure(0, survey.entries, survey.oldest);
            return Ok(Measurement { backlog, left_out: None });
        }
        let new = || LagProbe::new(&self.kafka, topic, &self.args.source.group).map(LagProbe::thorough);
        let mut probe = self.probes.remove(&stream).map_or_else(new, Ok)?;
        let found = probe.topic()?;
        let (backlog, unavailable) = probe.measure_available(&found, &found.partitions)?;
        if !probe.login_failed() {
            self.probes.insert(stream, probe);
        }
        let stall = Stall::of_partitions(StallCause::PartitionUnavailable, &unavailable);
        Ok(Measurement { backlog, left_out: stall.map(|stall| format!("the figures leave out {}", stall.detail)) })
    }

    fn report(mut self) -> anyhow::Result<()> {
        if !self.args.watch {
            let first = self.measure_all()?;
            let has_lag =
                first.iter().flat_map(|(_, measured)| measured).any(|measured| measured.backlog.records() > 0);
            let all = if has_lag { self.pause().measure_all()? } else { first };
            let mut failures = self.print_all(all)?;
            let last = failures.pop();
            failures.iter().try_for_each(|error| writeln!(stderr(), "error: {error}"))?;
            return last.map_or(Ok(()), Err);
        }
        loop {
            let failures = match self.measure_all() {
                Ok(all) => self.print_all(all)?,
                Err(error) => vec![error],
            };
            failures.iter().try_for_each(|error| writeln!(stderr(), "error: {error}"))?;
            self.pause();
        }
    }

    fn pause(&mut self) -> &mut Self {
        std::thread::sleep(self.args.interval);
        self
    }

    /// Returns why the others could not be measured.
    fn print_all(&self, all: Measurements) -> anyhow::Result<Vec<anyhow::Error>> {
        let mut out = stdout().lock();
        if self.args.watch && !self.args.json && all.iter().any(|(_, measured)| measured.is_ok()) {
            write!(out, "{}", if out.is_terminal() { "\x1b[2J\x1b[H" } else { "\n" })?;
        }
        let needs_headings = !self.args.json && (all.len() > 1 || self.selection.has_patterns());
        let mut failures = Vec::new();
        for (index, ((signal, topic), measured)) in all.into_iter().enumerate() {
            let Some(measured) = measured.map_err(|error| failures.push(error)).ok() else { continue };
            if needs_headings {
                let place = if self.folder.is_some() { "the buffer" } else { &topic };
                writeln!(out, "{}{signal} in {place}", if index > 0 { "\n" } else { "" })?;
            }
            self.print(&mut out, signal, &topic, &measured)?;
        }
        Ok(failures)
    }

    fn print(&self, out: &mut impl Write, signal: Signal, topic: &str, measured: &Measurement) -> anyhow::Result<()> {
        let Measurement { backlog, left_out } = measured;
        let group = &self.args.source.group;
        if let Some(left_out) = left_out {
            writeln!(stderr(), "warning: {left_out}")?;
        }
        if self.args.json {
            return Ok(writeln!(out, "{}", to_json(signal, topic, group, backlog))?);
        }
        let mut rows = output::partition_rows(backlog);
        rows[0].iter_mut().for_each(|title| title.make_ascii_uppercase());
        let (age, headroom) = (output::or_unknown(backlog.age()), output::or_unknown(backlog.headroom()));
        rows.push(vec!["all".into(), String::new(), String::new(), backlog.records().to_string(), age, headroom]);
        output::table(out, &rows)?;
        writeln!(out, "\nTime to drain: {}", output::time_to_drain(backlog))?;
        let held: i64 = backlog.partitions.iter().map(PartitionLag::held_for_sampling).sum();
        if held > 0 {
            writeln!(out, "Tail sampling holds {held} more records after the commits, which are no lag.")?;
        }
        if backlog.partitions.iter().all(|lag| lag.committed.is_none()) {
            writeln!(out, "Group {group} has committed nothing on {topic}; check --group if that is a surprise.")?;
        }
        Ok(())
    }

    fn publish(mut self, observed: &[(Signal, Arc<Observed>)]) -> ! {
        let mut warnings = LogThrottle::default();
        loop {
            let all = self.measure_all();
            let failures = all.iter().flatten().filter_map(|(_, measured)| measured.as_ref().err());
            if let Some(error) = failures.chain(all.as_ref().err()).next().filter(|_| warnings.is_due()) {
                tracing::warn!("waiting for Kafka: {error}");
            }
            for (signal, observed) in observed {
                let observation = |((_, topic), measured): &(Stream, anyhow::Result<Measurement>)| match measured {
                    Ok(measured) => {
                        (topic.clone(), Observation::Measured(measured.backlog.clone(), measured.left_out.clone()))
                    }
                    Err(error) => (topic.clone(), Observation::Failed(error.to_string())),
                };
                let own = |all: &Measurements| {
                    all.iter().filter(|((other, _), _)| other == signal).map(observation).collect()
                };
                observed.update(all.as_ref().map(own).map_err(ToString::to_string));
            }
            self.pause();
        }
    }
}

fn to_json(signal: Signal, topic: &str, group: &str, backlog: &Backlog) -> Value {
    let seconds = |duration: Option<Duration>| duration.map(|duration| duration.as_millis() as f64 / 1000.0);
    let partition = |lag: &PartitionLag| {
        json!({
            "partition": lag.partition, "oldest": lag.oldest, "committed": lag.committed, "end": lag.end,
            "lag_records": lag.records(), "lag_seconds": seconds(lag.age), "headroom_seconds": seconds(lag.headroom),
            "delivered_ahead": lag.delivered_ahead, "held_for_sampling": lag.held_for_sampling(),
        })
    };
    json!({
        "signal": signal.name(), "topic": topic, "group": group,
        "lag_records": backlog.records(), "lag_seconds": seconds(backlog.age()),
        "headroom_seconds": seconds(backlog.headroom()), "drain_seconds": seconds(backlog.time_to_drain),
        "partitions": backlog.partitions.iter().map(partition).collect::<Vec<_>>(),
    })
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let folder =
        (!args.source.kafka.is_given()).then(|| args.data.existing("brokers")).transpose()?.map(|data| data.buffer());
    let signals = args.signals.signals();
    let selection = args.signals.select(&args.source.kafka, &signals)?;
    let of_group = || format!("{selection}, group {}", args.source.group);
    let subject = folder.as_ref().map_or_else(of_group, |folder| folder.display().to_string());
    let observe = |&signal| (signal, Arc::new(Observed::new(signal, selection.only(signal).is_none())));
    let observed = Vec::from_iter(signals.iter().map(observe));
    let serve = args.serve.clone();
    let kafka = args.source.kafka.settings()?;
    let monitor = Monitor { args, kafka, selection, folder, probes: BTreeMap::new(), disks: BTreeMap::new() };
    let Some(address) = serve else { return tokio::task::spawn_blocking(|| monitor.report()).await? };
    let stop = shutdown::on_signal()?;
    let processes = observed.iter().map(|(signal, observed)| (*signal, observed.clone() as _)).collect();
    let site = Site { subject, processes, store: None };
    Admin::install(&monitor.args.access)?.serve("serve", &address, site, stop.clone()).await?;
    let measuring = tokio::task::spawn_blocking(move || monitor.publish(&observed));
    stop.run_until_cancelled(measuring).await.transpose()?;
    Ok(())
}
