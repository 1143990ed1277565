use std::collections::BTreeSet;
use std::io::{Write, stderr, stdout};

use anyhow::{Context, bail};
use base64::Engine;
use clap::{Args, Subcommand};
use indicatif::ProgressBar;
use serde_json::{Map, Value, json};
use spanferry_consumer::dead_letters::{
    DeadLetter, DeadLetterEntry, DeadLetterReader, Kind, LetterId, Replay, Replayed,
};
use spanferry_schema::{Forwarded, Signal};
use tokio::runtime::Handle;

use crate::args::{BackendArgs, DataArgs, GroupArgs, OneSignalArgs, optional, switch};
use crate::output::{printable, table};
use crate::shutdown;

/// More rows than this are aligned a page at a time, so that memory stays bounded.
const PAGE: usize = 10_000;

#[derive(Subcommand)]
pub enum Command {
    /// List a group's dead letters, oldest first
    List {
        /// Also list the metrics that are kept although they are likely to be repeats
        #[arg(long, value_parser = switch())]
        include_repeats: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Print one dead letter with its spans
    Show {
        /// As `dlq list` prints it, such as 0:17
        id: LetterId,
        /// Write only the value, byte for byte
        #[arg(long, value_parser = switch())]
        raw: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Send a group's dead letters to its backend again, leaving out those that an earlier replay delivered
    Replay {
        /// Also send batches that the backend took in part, and likely repeats; it gets the other spans twice
        #[arg(long, value_parser = switch())]
        include_partial: bool,
        #[command(flatten)]
        common: Common,
        #[command(flatten)]
        backend: Box<BackendArgs>,
    },
}

#[derive(Args)]
#[command(mut_arg("brokers", optional))]
pub struct Common {
    /// Print JSON; for `list`, one object per line
    #[arg(long, value_parser = switch())]
    json: bool,
    #[command(flatten)]
    source: GroupArgs,
    #[command(flatten)]
    signal: OneSignalArgs,
    #[command(flatten)]
    data: DataArgs,
}

impl Common {
    fn open(&self) -> anyhow::Result<DeadLetterReader> {
        if !self.source.kafka.is_given() {
            return Ok(DeadLetterReader::in_folder(&self.data.existing("brokers")?.dead_letters(self.signal.signal))?);
        }
        let topic = self.signal.topic(&self.source.kafka)?;
        Ok(DeadLetterReader::open(&self.source.kafka.settings()?, &topic, &self.source.group)?)
    }
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    let work = move || match command {
        Command::List { include_repeats, common } => list(&common, include_repeats),
        Command::Show { id, raw, common } => show(&common, id, raw),
        Command::Replay { include_partial, mut common, backend } => {
            let backend = backend.open_one(common.signal.signal, &common.source.group)?;
            common.source.group = backend.group;
            replay(&common, &Replay { backend: backend.storer, include_partial, stop: shutdown::on_signal()? })
        }
    };
    tokio::task::spawn_blocking(work).await?
}

fn describe(entry: &DeadLetterEntry, letter: &DeadLetter) -> Value {
    let forwarded = Forwarded::from_record(&letter.headers).unwrap_or_default();
    json!({
        "id": entry.id.to_string(),
        "time": humantime::format_rfc3339_seconds(entry.written).to_string(),
        "signal": letter.signal.name(),
        "kind": letter.kind.name(),
        "spans": letter.spans,
        "bytes": letter.value.len(),
        "origin": format!("{}/{}:{}", letter.topic, letter.partition, letter.offset),
        "group": letter.group,
        "replayed": entry.replayed,
        "forwarded": forwarded.iter().map(|(name, value)| (name.to_owned(), value.into())).collect::<Map<_, _>>(),
        "reason": letter.reason,
    })
}

fn cell(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), printable)
}

fn list(common: &Common, include_repeats: bool) -> anyhow::Result<()> {
    const COLUMNS: [&str; 7] = ["id", "time", "kind", "spans", "origin", "replayed", "reason"];
    let (reader, mut out) = (common.open()?, stdout().lock());
    let (mut rows, mut found, mut other_groups, mut foreign) = (Vec::new(), 0, BTreeSet::new(), 0);
    let mut repeats = 0;
    for entry in reader.all()? {
        let entry = entry?;
        match &entry.letter {
            None => foreign += 1,
            Some(letter) if letter.group != reader.group() => _ = other_groups.insert(printable(&letter.group)),
            Some(letter) if letter.kind == Kind::Repeat && !include_repeats => repeats += 1,
            Some(letter) => {
                found += 1;
                let fields = describe(&entry, letter);
                if common.json {
                    writeln!(out, "{fields}")?;
                    continue;
                }
                if rows.is_empty() {
                    rows.push(COLUMNS.map(str::to_uppercase).into());
                }
                rows.push(COLUMNS.map(|column| cell(&fields[column])).into());
                if rows.len() == PAGE {
                    table(&mut out, &std::mem::take(&mut rows))?;
                }
            }
        }
    }
    table(&mut out, &rows)?;
    if found == 0 {
        writeln!(stderr(), "Group {} has no dead letters{}.", reader.group(), of_signal(common))?;
    }
    if repeats > 0 {
        writeln!(stderr(), "Likely repeats are kept too: {repeats}. See --include-repeats.")?;
    }
    if !other_groups.is_empty() {
        writeln!(stderr(), "Other groups have dead letters; see --group {}.", Vec::from_iter(other_groups).join(", "))?;
    }
    if foreign > 0 {
        writeln!(
            stderr(),
            "{foreign} records in the dead-letter topic were written by another program or a newer version."
        )?;
    }
    Ok(())
}

fn of_signal(common: &Common) -> String {
    match common.signal.signal {
        Signal::Traces => " of traces; --signal chooses logs or metrics".into(),
        other => format!(" of {other}"),
    }
}

fn show(common: &Common, id: LetterId, raw: bool) -> anyhow::Result<()> {
    let entry =
        common.open()?.get(id)?.with_context(|| format!("there is no dead letter {id}; see `spanferry dlq list`"))?;
    let letter =
        entry.letter.as_ref().with_context(|| format!("{id} was written by another program or a newer version"))?;
    let mut out = stdout().lock();
    if raw {
        return Ok(out.write_all(&letter.value)?);
    }
    let mut fields = describe(&entry, letter);
    let spans = letter.batch().map(|batch| spanferry_schema::json::from_batch(&batch));
    if common.json {
        fields["otlp"] = spans.into();
        fields["value"] = base64::engine::general_purpose::STANDARD.encode(&letter.value).into();
        return Ok(writeln!(out, "{fields}")?);
    }
    let names = ["id", "time", "kind", "reason", "group", "origin", "forwarded", "spans", "bytes", "replayed"];
    table(&mut out, &names.map(|name| vec![name.to_owned(), cell(&fields[name])]))?;
    match spans {
        Some(spans) => writeln!(out, "\n{spans:#}")?,
        None => writeln!(
            out,
            "\n{}\n(--raw writes the whole value)",
            letter.value[..letter.value.len().min(400)].escape_ascii()
        )?,
    }
    Ok(())
}

fn replay(common: &Common, replay: &Replay) -> anyhow::Result<()> {
    let reader = common.open()?;
    let progress = ProgressBar::new_spinner();
    let (mut letters, mut spans, mut refused, mut partial, mut unsendable, mut outage) = (0, 0, 0, 0, 0, None);
    replay.run(&reader, &Handle::current(), |id, outcome| {
        match outcome {
            Replayed::Delivered { spans: count } => (letters, spans) = (letters + 1, spans + count),
            Replayed::Refused(reason) => {
                refused += 1;
                progress.suspend(|| _ = writeln!(stderr(), "{id} is refused again: {reason}"));
            }
            Replayed::NotAsked => partial += 1,
            Replayed::Unsendable => unsendable += 1,
            Replayed::BackendDown(reason) => outage = Some(reason),
        }
        progress.set_message(format!("delivered {letters}, refused again {refused}"));
    })?;
    progress.finish_and_clear();

    let summary = if common.json {
        json!({"delivered": letters, "spans": spans, "refused": refused, "partial": partial, "unsendable": unsendable})
            .to_string()
    } else {
        let left = [
            (refused, "refused again"),
            (partial, "partial (see --include-partial)"),
            (unsendable, "undecodable or invalid"),
        ];
        let left: String =
            left.iter().filter(|(count, _)| *count > 0).map(|(count, why)| format!("\nleft {count}: {why}")).collect();
        format!("delivered {letters} dead letters with {spans} {}{left}", common.signal.signal.items())
    };
    writeln!(stdout(), "{summary}")?;
    match outage {
        Some(reason) => bail!("the backend is down; run this again to go on from here: {reason}"),
        None if replay.stop.is_cancelled() => bail!("interrupted; run this again to go on from here"),
        None if refused > 0 => bail!("the backend still refuses {refused}; they are tried again next time"),
        None => Ok(()),
    }
}
