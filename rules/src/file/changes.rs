//! Reads `[[delete]]`, `[[hash]]`, `[[mask]]` and `[[truncate]]`.

use regex::bytes::{Regex, RegexBuilder};
use spanferry_schema::edit::Part;

use super::table::{Entry, Fault, Table};
use crate::Problem;
use crate::changes::{Action, Change, Changes, PARTS};
use crate::glob::Globs;
use crate::limits::{MAX_COMPILED_BYTES, MAX_RULES};
use crate::mask::Mask;

const DEFAULT_MASK: &str = "***";

pub fn read(file: &Table<'_>, hash_key: [u8; blake3::KEY_LEN]) -> Result<Changes, Fault> {
    let mut changes = Vec::new();
    let mut add = |rule: &Table<'_>, action| {
        if changes.len() == MAX_RULES {
            return Err(rule.fault(Problem::TooMany("rules that delete, hash, mask or truncate")));
        }
        changes.push(change(rule, action)?);
        Ok(())
    };
    for rule in file.rules("delete", &["keys", "in"])? {
        add(&rule, Action::Delete)?;
    }
    for rule in file.rules("hash", &["keys", "in"])? {
        add(&rule, Action::Hash(hash_key))?;
    }
    for rule in file.rules("mask", &["pattern", "with", "keys", "in"])? {
        let pattern = pattern(rule.require("pattern", "a `pattern`")?)?;
        let with = rule.get("with").map_or_else(|| Ok(DEFAULT_MASK.into()), Entry::text)?;
        add(&rule, Action::Mask(Mask::new(pattern, with)))?;
    }
    for rule in file.rules("truncate", &["bytes", "keys", "in"])? {
        let entry = rule.require("bytes", "`bytes`, the length that is kept")?;
        let bytes = usize::try_from(entry.integer()?).map_err(|_| entry.must_be("0 or more"))?;
        add(&rule, Action::Truncate(bytes))?;
    }
    Ok(Changes::new(changes))
}

fn change(rule: &Table<'_>, action: Action) -> Result<Change, Fault> {
    let keys = rule.get("keys").map(|entry| entry.each(key)).transpose()?;
    let parts = rule.get("in").map(|entry| entry.each(part)).transpose()?;
    if keys.is_none() && parts.is_none() && matches!(action, Action::Delete | Action::Hash(_)) {
        return Err(rule.fault(Problem::Missing("`keys` or `in`")));
    }
    if keys.is_some() && parts.iter().flatten().any(|part| matches!(part, Part::Name | Part::StatusMessage)) {
        return Err(rule.fault(Problem::KeysOfText));
    }
    Ok(Change { parts: parts.unwrap_or_else(|| PARTS.into()), keys: keys.map(Globs::new), action })
}

/// A stray space would have the rule miss its secret without a word.
fn key(entry: Entry<'_>) -> Result<String, Fault> {
    let key = entry.text()?;
    if key.is_empty() || key.trim() != key {
        return Err(entry.must_be("neither empty nor have space at an end, for which * can stand"));
    }
    Ok(key.to_ascii_lowercase())
}

fn part(entry: Entry<'_>) -> Result<Part, Fault> {
    match entry.text()?.trim().to_ascii_lowercase().as_str() {
        "attributes" => Ok(Part::Attribute),
        "bodies" => Ok(Part::Body),
        "names" => Ok(Part::Name),
        "status_messages" => Ok(Part::StatusMessage),
        _ => Err(entry.must_be(r#"some of "attributes", "bodies", "names" and "status_messages""#)),
    }
}

fn pattern(entry: Entry<'_>) -> Result<Regex, Fault> {
    let text = entry.text()?;
    // In double quotes, TOML makes a backspace of \b, and the pattern would never match.
    if text.contains('\u{8}') {
        return Err(entry.must_be(r"in single quotes, so that \b keeps its meaning"));
    }
    // As a pattern for strings, it is refused if it could match half a character.
    regex::RegexBuilder::new(&text)
        .size_limit(MAX_COMPILED_BYTES)
        .build()
        .map_err(|error| entry.fault(explain(&error)))?;
    let pattern = RegexBuilder::new(&text).size_limit(MAX_COMPILED_BYTES).build();
    let pattern = pattern.map_err(|error| entry.fault(explain(&error)))?;
    if pattern.is_match(b"") { Err(entry.fault(Problem::PatternMatchesNothing)) } else { Ok(pattern) }
}

/// The library's message shows the pattern, and names the cause in its last line.
fn explain(error: &regex::Error) -> Problem {
    let regex::Error::Syntax(message) = error else { return Problem::PatternTooLarge };
    let cause = message.lines().last().and_then(|line| line.strip_prefix("error: "));
    Problem::Pattern(cause.unwrap_or("its syntax is wrong").to_owned())
}
