//! The TOML file. Its values become the flags' defaults, so flags and variables override them.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use clap::{Arg, ArgAction, Command};
use spanferry_buffer::read_text;
use toml::{Table, Value};

use super::environment::{value_of, variable};
use crate::args::TopicArgs;

/// Found before the flags are parsed, since it changes how they parse.
pub fn path() -> Option<PathBuf> {
    let mut arguments = std::env::args_os();
    while let Some(argument) = arguments.next() {
        if argument == "--config" {
            return arguments.next().map(PathBuf::from);
        }
        if let Some(path) = argument.to_str().and_then(|argument| argument.strip_prefix("--config=")) {
            return Some(path.into());
        }
    }
    value_of(&variable("config")).map(PathBuf::from)
}

pub fn apply(command: Command, path: &Path) -> anyhow::Result<Command> {
    let text = read_text(path)?;
    // The parser's own message would quote the line, which may hold a password.
    let table = text.parse::<Table>().map_err(|error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        anyhow!("{}: line {}: {}", path.display(), before.matches('\n').count() + 1, error.message())
    })?;
    apply_table(command, &table).with_context(|| path.display().to_string())
}

/// A table's own keys go first, so that a command's table overrides them.
fn apply_table(mut command: Command, table: &Table) -> anyhow::Result<Command> {
    let mut seen = BTreeSet::new();
    let mut sections = Vec::new();
    for (key, value) in table {
        let name = flag_name(key);
        if !seen.insert(name.clone()) {
            bail!("`{name}` is set twice, in different spellings");
        }
        match (value, command.find_subcommand(&name)) {
            (Value::Table(section), Some(subcommand)) => sections.push((subcommand.get_name().to_owned(), section)),
            _ => {
                let values = flag_values(value);
                check(&command, &name, &values)?;
                command = with_default(command, &name, &values);
            }
        }
    }
    // The other commands are about what the consumer does, so they need its settings.
    for (key, value) in
        sections.iter().filter(|(name, _)| name == "consume" || name == "run").flat_map(|(_, section)| *section)
    {
        for tool in ["lag", "check", "replay", "dlq", "query"] {
            command = command.mut_subcommand(tool, |tool| with_default(tool, &flag_name(key), &flag_values(value)));
        }
    }
    // `check` also validates the topic that the gateway would create, and `replay` looks for a trace where it would go.
    for (key, value) in sections.iter().filter(|(name, _)| name == "produce").flat_map(|(_, section)| *section) {
        if TopicArgs::FLAGS.contains(&flag_name(key).as_str()) {
            command =
                command.mut_subcommand("check", |check| with_default(check, &flag_name(key), &flag_values(value)));
        }
        if flag_name(key) == "partitioner" {
            command =
                command.mut_subcommand("replay", |replay| with_default(replay, "partitioner", &flag_values(value)));
        }
    }
    for (name, section) in sections {
        let subcommand = command.find_subcommand(&name).cloned().unwrap_or_default();
        let changed = apply_table(subcommand, section).with_context(|| format!("in [{name}]"))?;
        command = command.mut_subcommand(name, |_| changed);
    }
    Ok(command)
}

fn flag_name(key: &str) -> String {
    key.to_lowercase().replace('_', "-")
}

/// An array repeats the flag, and a table gives it as `key=value`, with dotted keys joined again.
fn flag_values(value: &Value) -> Vec<String> {
    match value {
        Value::String(text) => vec![text.clone()],
        Value::Integer(number) => vec![number.to_string()],
        Value::Float(number) => vec![number.to_string()],
        Value::Boolean(switch) => vec![switch.to_string()],
        Value::Datetime(time) => vec![time.to_string()],
        Value::Array(items) => items.iter().flat_map(flag_values).collect(),
        Value::Table(table) => {
            let pairs = table.iter().flat_map(|(key, value)| {
                let joint = if value.is_table() { '.' } else { '=' };
                flag_values(value).into_iter().map(move |rest| format!("{key}{joint}{rest}"))
            });
            pairs.collect()
        }
    }
}

fn flags(command: &Command) -> Vec<&Arg> {
    command
        .get_arguments()
        .filter(|arg| arg.get_long().is_some())
        .chain(command.get_subcommands().flat_map(flags))
        .collect()
}

/// Parses the values as the flag would, so that the error can name the file.
fn check(command: &Command, name: &str, values: &[String]) -> anyhow::Result<()> {
    let flags = flags(command);
    let Some(flag) = flags.iter().find(|flag| flag.get_long() == Some(name)) else {
        let names =
            flags.iter().filter_map(|flag| flag.get_long()).chain(command.get_subcommands().map(Command::get_name));
        match names.min_by_key(|known| strsim::damerau_levenshtein(known, name)) {
            _ if name.starts_with("log-") && command.get_name() != "spanferry" => {
                bail!("`{name}` goes at the top of the file")
            }
            Some(near) if strsim::damerau_levenshtein(near, name) <= 3 => {
                bail!("unknown key `{name}`; did you mean `{near}`?")
            }
            _ => bail!("unknown key `{name}`; keys are the flags that `spanferry COMMAND --help` lists"),
        }
    };
    if values.len() != 1 && !matches!(flag.get_action(), ArgAction::Append) {
        bail!("`{name}` takes one value");
    }
    let alone = Arg::new("value")
        .long(name.to_owned())
        .value_parser(flag.get_value_parser().clone())
        .value_delimiter(flag.get_value_delimiter())
        .ignore_case(true);
    for value in values {
        let parsed = Command::new("").arg(alone.clone()).try_get_matches_from(["", &format!("--{name}={value}")]);
        if let Err(error) = parsed {
            let message = error.to_string();
            let lines: Vec<&str> = message.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
            bail!("{}", lines.join(" ").trim_start_matches("error: "));
        }
    }
    Ok(())
}

pub fn with_default(command: Command, name: &str, values: &[String]) -> Command {
    let set = |arg: Arg| match arg.get_long() {
        Some(long) if long == name => {
            // Hidden from --help, since it may be a secret. A switch shows no value, and clap refuses to hide one.
            let has_value = arg.get_action().takes_values();
            arg.default_values(values).required(false).hide_default_value(has_value)
        }
        _ => arg,
    };
    command.mut_args(set).mut_subcommands(|subcommand| with_default(subcommand, name, values))
}
