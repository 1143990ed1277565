//! What went wrong, and what that says about a batch. Nearly every exception is a 500, so its code decides.

use std::error::Error as _;

use spanferry_schema::{Outage, StoreError};

use super::address::Address;
use crate::Error;

const MAX_MESSAGE_CHARS: usize = 400;

const UNKNOWN_TABLE: u32 = 60;
const UNKNOWN_DATABASE: u32 = 81;
const TIMEOUT_EXCEEDED: u32 = 159;
const MEMORY_LIMIT_EXCEEDED: u32 = 241;
const TOO_MANY_PARTS: u32 = 252;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("cannot connect to ClickHouse: {0}")]
    Connect(String),
    #[error("ClickHouse did not answer: {0}")]
    Transport(String),
    #[error("ClickHouse: {message}{}", remedy(*.code).map(|remedy| format!("; {remedy}")).unwrap_or_default())]
    Exception { code: u32, message: String },
    /// Its body is not quoted, since it may repeat the request with its password.
    #[error("the answer, HTTP {0}, is not ClickHouse's; check the URL's port, and any proxy in between")]
    Foreign(u16),
    #[error("ClickHouse reports {written} rows written of {rows}; check any proxy in between")]
    Unwritten { written: usize, rows: usize },
    #[error("ClickHouse's answer has over {} MiB; ask for less", .0 >> 20)]
    LongAnswer(usize),
    #[error("the rows take over {} MiB", .0 >> 20)]
    LongRows(usize),
    #[error("{0}")]
    Unusable(String),
}

/// For the exceptions that come from the server's state, whatever the rows are.
fn remedy(code: u32) -> Option<&'static str> {
    Some(match code {
        16 | UNKNOWN_TABLE | UNKNOWN_DATABASE => "what is missing is created at the next attempt, if the user may",
        115 => "use ClickHouse 24 or later",
        164 | 452 => "give the user a profile that may write and change settings",
        192 | 193 | 194 | 516 => "check the user and the password in the URL",
        201 | 202 => "raise the user's limit, or lower --concurrency",
        209 | 210 | 279 => "start the shard that it cannot reach",
        439 | 745 => "wait until it is less busy, or lower --concurrency",
        225 | 242 | 999 => "restore the replica's connection to Keeper",
        243 => "free some of its disk",
        TOO_MANY_PARTS => "let its merges catch up, or raise --batch-size and --linger",
        285 | 286 | 319 => "start the missing replicas, or lower `quorum` in the URL",
        497 => "grant it",
        701 => "check `cluster` in the URL",
        _ => return None,
    })
}

impl Failure {
    /// `code` is from the header. An exception that comes after the headers has it only in its text.
    pub fn exception(code: Option<u32>, body: &[u8], address: &Address) -> Option<Self> {
        let text = String::from_utf8_lossy(body);
        let text = text.find("Code: ").map_or("", |start| &text[start..]);
        let stated = || text.strip_prefix("Code: ")?.split_once('.')?.0.parse().ok();
        let code = code.or_else(stated)?;
        let mut message = if text.is_empty() { format!("Code: {code}") } else { text.to_owned() };
        if let Some((_, password)) = address.login.as_ref().filter(|(_, password)| !password.is_empty()) {
            message = message.replace(password, "***");
        }
        let first_line = message.lines().next().unwrap_or_default();
        let cause = first_line.split(" (version ").next().unwrap_or_default();
        let message = cause.replace(char::is_control, " ").chars().take(MAX_MESSAGE_CHARS).collect();
        Some(Self::Exception { code, message })
    }

    pub fn is_missing_table(&self) -> bool {
        matches!(self, Self::Exception { code: UNKNOWN_TABLE | UNKNOWN_DATABASE, .. })
    }

    /// Whether the same rows pass in several inserts, and never in one. Too many partitions have no code of their own.
    pub fn needs_split(&self) -> bool {
        match self {
            Self::Exception { code: TOO_MANY_PARTS, message } => message.contains("Too many partitions"),
            other => matches!(other, Self::LongRows(_)),
        }
    }

    /// Whether ClickHouse may have noted the insert's token and then failed to keep its rows, as on a disk fault.
    pub fn may_have_spent_token(&self) -> bool {
        let is_known = |code| remedy(code).is_some() || [TIMEOUT_EXCEEDED, MEMORY_LIMIT_EXCEEDED].contains(&code);
        matches!(self, Self::Exception { code, .. } if !is_known(*code))
    }

    /// An outage for which no batch is split or suspected.
    pub fn blameless(self) -> StoreError {
        StoreError::unavailable(Outage::Unreachable, self.to_string())
    }
}

fn is_shared_limit(message: &str) -> bool {
    ["(total)", "(for user)", "User memory limit"].iter().any(|words| message.contains(words))
}

impl From<Failure> for StoreError {
    fn from(failure: Failure) -> Self {
        match &failure {
            // That of the whole server or of the user passes with time, unlike that of one query.
            Failure::Exception { code: MEMORY_LIMIT_EXCEEDED, message } if !is_shared_limit(message) => {
                Self::TooLarge(failure.to_string())
            }
            Failure::Foreign(413) | Failure::LongRows(_) => Self::TooLarge(failure.to_string()),
            Failure::Exception { code, .. } if remedy(*code).is_some() => failure.blameless(),
            Failure::Connect(_) | Failure::Unusable(_) => failure.blameless(),
            _ => Self::unavailable(Outage::Failing, failure.to_string()),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Database(failure.to_string())
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(error.source(), |&cause| cause.source());
        let text = causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}"));
        if error.is_connect() { Self::Connect(text) } else { Self::Transport(text) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_missing_shard_nor_a_users_memory_is_blamed_on_the_batch() {
        let answer = |code, message: &str| StoreError::from(Failure::Exception { code, message: message.into() });
        assert!(matches!(answer(279, ""), StoreError::Unavailable { outage: Outage::Unreachable, .. }));
        assert!(matches!(answer(241, "User memory limit exceeded"), StoreError::Unavailable { .. }));
        assert!(matches!(answer(241, "Query memory limit exceeded"), StoreError::TooLarge(_)));
    }
}
