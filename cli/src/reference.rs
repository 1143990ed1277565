//! Generates the reference pages, and fails if the committed ones differ. `UPDATE_DOCS=1` rewrites them.

use std::fmt::Write;

use clap::{Arg, Command, CommandFactory};

use crate::admin::catalogue::SECTIONS;
use crate::command_line::Cli;

const FLAGS_INTRODUCTION: &str = r#"# Flags

Generated from the code. A flag wins over the variable `SPANFERRY_FLAG_NAME`, which wins over the TOML file named by
`--config`. `KAFKA_BROKERS` and `JAEGER_ENDPOINT` come last, for `--brokers` and `--backend`. An empty variable counts as
unset. Durations read as `250ms`, `30s` or `7d`, and sizes as `64MiB` or `2GB`.
An address is `HOST:PORT`, a bare port on loopback, or `off`.

```toml
brokers = ["kafka-1:9092", "kafka-2:9092"]    # for every command that has the flag

[kafka-option]                                # the same as -X linger.ms=20
linger.ms = 20

[consume]                                     # like [run], also read by lag, check, replay, dlq and query
backend = "http://jaeger:4318"
```
"#;

const METRICS_INTRODUCTION: &str = r#"# Metrics

Generated from the code. Every name starts with `spanferry_`, and these are all the labels but for two. A process with several
backends adds `group` to the last three sections. One with several topics for a signal adds `topic` there, and a gateway adds it
to `kafka_up` and the spool's gauges. [The tracer](tracer.md#metrics) has its own metrics, and
[span metrics](span-metrics.md) have the names that Jaeger reads.

The names below describe only traces, so a sum over one of them never counts anything else. [Logs and metrics](signals.md) have
the same series with `signal_` in front, `items` in place of `spans`, and the label `signal`. For example, delivered log records
are `spanferry_signal_items_delivered_total{signal="logs"}`. Connections, UDP, sampling and the admin address have no such twin.
"#;

fn row(arg: &Arg) -> String {
    let name = arg.get_long().map_or_else(|| arg.get_id().as_str().to_uppercase(), |long| format!("--{long}"));
    let short = arg.get_short().map(|short| format!("-{short}, ")).unwrap_or_default();
    let choices: Vec<String> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    let value = match arg.get_value_names() {
        _ if !arg.get_action().takes_values() || arg.is_positional() => String::new(),
        Some([value]) if choices.is_empty() => format!(" {value}"),
        _ => format!(" {}", choices.join("\\|")),
    };
    let default = match arg.get_default_values() {
        [default] if arg.get_action().takes_values() => format!("`{}`", default.display()),
        _ => String::new(),
    };
    format!("| `{short}{name}{value}` | {default} | {} |\n", arg.get_help().unwrap_or_default())
}

fn leaves(command: &Command, name: &str) -> Vec<(String, Command)> {
    if !command.has_subcommands() {
        return vec![(format!("`{}`", name.trim()), command.clone())];
    }
    command.get_subcommands().flat_map(|child| leaves(child, &format!("{name} {}", child.get_name()))).collect()
}

/// Each flag once, under the commands that have it.
fn flags_page() -> String {
    let root = Cli::command();
    let commands = leaves(&root, "");
    let mut sections = vec![("Every command".to_owned(), root.get_arguments().map(row).collect::<Vec<_>>())];
    for flag in commands.iter().flat_map(|(_, command)| command.get_arguments()).map(row) {
        let users = commands
            .iter()
            .filter(|(_, command)| command.get_arguments().any(|arg| !arg.is_hide_set() && row(arg) == flag));
        let users: Vec<&str> = users.map(|(name, _)| name.as_str()).collect();
        let title = if users.len() == commands.len() { sections[0].0.clone() } else { users.join(", ") };
        match sections.iter_mut().find(|(other, _)| *other == title) {
            Some((_, rows)) if rows.contains(&flag) => {}
            Some((_, rows)) => rows.push(flag),
            None => sections.push((title, vec![flag])),
        }
    }
    let mut page = format!("{FLAGS_INTRODUCTION}\n| Command | Job |\n|---|---|\n");
    commands
        .iter()
        .for_each(|(name, command)| writeln!(page, "| {name} | {} |", command.get_about().unwrap()).unwrap());
    for (title, rows) in sections {
        write!(page, "\n## {title}\n\n| Flag | Default | Meaning |\n|---|---|---|\n{}", rows.concat()).unwrap();
    }
    page
}

fn metrics_page() -> String {
    let mut page = METRICS_INTRODUCTION.to_owned();
    for (title, metrics) in SECTIONS {
        write!(page, "\n## {title}\n\n| Name | Type | Label | Meaning |\n|---|---|---|---|\n").unwrap();
        for (name, kind, label, help) in metrics {
            writeln!(page, "| `{name}` | {} | {label} | {help} |", format!("{kind:?}").to_lowercase()).unwrap();
        }
    }
    page
}

#[test]
fn the_reference_pages_match_the_code() {
    for (name, page) in [("flags.md", flags_page()), ("metrics.md", metrics_page())] {
        let path = format!("{}/../docs/{name}", env!("CARGO_MANIFEST_DIR"));
        if std::env::var_os("UPDATE_DOCS").is_some() {
            std::fs::write(&path, &page).unwrap();
        }
        assert!(std::fs::read_to_string(path).unwrap() == page, "run `UPDATE_DOCS=1 cargo xtask test reference`");
    }
}
