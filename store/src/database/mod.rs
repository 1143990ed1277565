//! What SQLite and PostgreSQL have in common: integers, bytes, and SQL with `$1` parameters.

mod plan;
mod postgres;
mod sqlite;
mod summaries;
mod summary_cache;
mod tables;
mod tag_filters;

use std::time::Duration;

use spanferry_schema::async_trait;

pub use self::postgres::Postgres;
pub use self::sqlite::Sqlite;
pub use self::tables::SqlTables;
use crate::Error;

/// One script per schema version. Released ones are never edited. `BYTES` and `ROW_ID` stand for each dialect's types.
const MIGRATIONS: &[&str] = &[include_str!("1.sql"), include_str!("2.sql")];
/// A database stays at this version until it gets its first log record, so that earlier releases can still open it.
const WITHOUT_LOGS: usize = 1;
pub const WITH_LOGS: usize = 2;
/// How long one statement or transaction may take.
const TIMEOUT: Duration = Duration::from_secs(30);

/// Text is kept as bytes, because PostgreSQL's text cannot hold a NUL.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cell {
    Int(i64),
    Bytes(Vec<u8>),
}

impl Cell {
    pub fn int(&self) -> i64 {
        if let Self::Int(value) = self { *value } else { 0 }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(value) = self { value } else { &[] }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }
}

pub type Row = Vec<Cell>;

pub struct Insert {
    /// The table with its columns.
    pub into: &'static str,
    pub on_conflict: &'static str,
    /// Sorted by key, so that concurrent writers take their locks in the same order.
    pub rows: Vec<Row>,
}

#[async_trait]
pub trait Database: Send + Sync {
    /// Inserts in this order, and returns once all of it is durable.
    async fn insert(&self, inserts: Vec<Insert>) -> Result<(), Error>;

    async fn select(&self, sql: String, parameters: Row) -> Result<Vec<Row>, Error>;

    /// Returns how many rows changed.
    async fn change(&self, sql: &'static str, parameters: Row) -> Result<u64, Error>;

    /// Brings the schema to at least this version.
    async fn migrate(&self, version: usize) -> Result<(), Error>;

    /// Whether the table exists, and this user may read it.
    async fn can_read(&self, table: &'static str) -> Result<bool, Error>;

    /// Waits until every span that has its row number by now is visible or has failed.
    async fn await_inserts(&self) -> Result<(), Error>;

    /// How many inserts of logs may run at once, so that spans still get their turn soon.
    fn log_writers(&self) -> usize;

    /// See [`Store::limit_size`](crate::Store::limit_size).
    fn limit_size(&self, _bytes: u64) -> Result<bool, Error> {
        Ok(false)
    }
}

/// The scripts that bring a database of `version` up to `target`.
fn migrations(version: i64, target: usize, bytes: &str, row_id: &str) -> Result<String, Error> {
    let applied = usize::try_from(version).ok().filter(|&applied| applied <= MIGRATIONS.len());
    let missing = MIGRATIONS.get(applied.ok_or(Error::NewerSchema(version))?..target).unwrap_or_default();
    if missing.is_empty() {
        return Ok(String::new());
    }
    let script = missing.concat().replace("BYTES", bytes).replace("ROW_ID", row_id);
    Ok(format!("{script} INSERT INTO spanferry_schema VALUES ({target});"))
}

const CREATE_VERSION: &str = "CREATE TABLE IF NOT EXISTS spanferry_schema (version BIGINT NOT NULL)";
pub const READ_VERSION: &str = "SELECT COALESCE(MAX(version), 0) FROM spanferry_schema";
