//! The output that spans and log records have in common.

use std::io::{Write, stderr, stdout};

use spanferry_schema::{Batch, Signal, json};
use spanferry_store::Cursor;

use crate::output::{printable, table};

const LABEL_WIDTH: usize = 60;

/// Prints these protobuf requests together as one line.
pub fn print_json(signal: Signal, requests: impl IntoIterator<Item = Vec<u8>>) -> anyhow::Result<()> {
    let joined = Vec::from_iter(requests.into_iter().flatten());
    let batch = Batch::parse_as(signal, joined)?.batch;
    Ok(writeln!(stdout(), "{}", json::from_batch(&batch))?)
}

pub fn label(text: &str) -> String {
    shortened(text, LABEL_WIDTH)
}

/// Escaped, and cut to `width` characters.
pub fn shortened(text: &str, width: usize) -> String {
    let text = printable(text);
    if text.chars().count() <= width { text } else { text.chars().take(width - 1).chain(['…']).collect() }
}

pub fn list<const COLUMNS: usize>(
    header: [&str; COLUMNS],
    rows: impl Iterator<Item = [String; COLUMNS]>,
) -> anyhow::Result<()> {
    let rows: Vec<Vec<String>> = [header.map(String::from)].into_iter().chain(rows).map(Vec::from).collect();
    Ok(table(&mut stdout().lock(), if rows.len() > 1 { &rows } else { &[] })?)
}

pub fn conclude(found: usize, next: Option<Cursor>) -> anyhow::Result<()> {
    match next {
        Some(next) => writeln!(stderr(), "There may be more; add --after {next}")?,
        None if found == 0 => writeln!(stderr(), "Nothing matches.")?,
        None => {}
    }
    Ok(())
}
