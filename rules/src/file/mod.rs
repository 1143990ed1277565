//! The rules file.

mod additions;
mod changes;
mod drops;
mod table;

use toml::de::DeTable;

use self::table::{Fault, Table};
use crate::limits::{MAX_FILE_BYTES, MIN_KEY_BYTES};
use crate::rules::RuleSet;
use crate::{Problem, RulesError};

const KINDS: &[&str] = &["drop", "delete", "hash", "mask", "truncate", "add"];
/// Changing it would change every hash.
const KEY_CONTEXT: &str = "spanferry rules hash v1";

pub fn parse(text: &str, hash_key: Option<&str>) -> Result<RuleSet, RulesError> {
    if text.len() > MAX_FILE_BYTES {
        return Err(RulesError::TooLarge);
    }
    // A file is empty for a moment while it is saved, which must not turn the rules off.
    if text.trim_start_matches('\u{feff}').trim().is_empty() {
        return Err(RulesError::Empty);
    }
    let locate = |Fault(offset, problem)| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        RulesError::Invalid { line, problem }
    };
    let document = DeTable::parse(text).map_err(|error| {
        // Its `Display` would show the line.
        let problem = Problem::Syntax(error.message().to_owned());
        locate(Fault(error.span().map_or(0, |span| span.start), problem))
    })?;
    let file = Table::new(0, document.get_ref(), KINDS).map_err(locate)?;
    let key = match hash_key {
        _ if file.get("hash").is_none() => Default::default(),
        None => return Err(RulesError::NoKey),
        Some(key) if key.len() < MIN_KEY_BYTES => return Err(RulesError::ShortKey),
        Some(key) => blake3::derive_key(KEY_CONTEXT, key.as_bytes()),
    };
    Ok(RuleSet {
        drops: drops::read(&file).map_err(locate)?,
        changes: changes::read(&file, key).map_err(locate)?,
        additions: additions::read(&file).map_err(locate)?,
    })
}
