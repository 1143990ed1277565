//! Bloom filters that let a search for a rare tag skip most spans.
//!
//! - A *block* is the spans whose row numbers have the same quotient by [`BLOCK_ROWS`]. Its filter is made from the
//!   stored rows, once no more can be added to it. So it does not matter which release wrote them.
//! - A filter only rules blocks out. A block without one is searched, so the table may be incomplete, or missing.
//! - SQLite numbers its rows anew once the last ones are deleted. So a filter names a *witness*, the first row after its
//!   block, and counts only while that row is there.

mod bloom;
mod builder;
mod lookup;

use std::ops::RangeInclusive;

pub use self::builder::FilterBuilder;
pub use self::lookup::{OpenRows, open_rows};
use super::{Database, Row};
use crate::Error;
use crate::cells::columns;

const BLOCK_ROWS: i64 = 512;

/// It is no part of the schema's versions, so that earlier releases can go on using the database.
const TABLE: &str = "spanferry_tag_filters_v1";

/// SQLite keeps bytes as they are whatever a column's type is called.
const CREATE_TABLE: &str = "CREATE TABLE IF NOT EXISTS spanferry_tag_filters_v1 (
    block BIGINT PRIMARY KEY,
    first_start BIGINT NOT NULL,
    last_start BIGINT NOT NULL,
    witness_id BIGINT NOT NULL,
    witness_stored BIGINT NOT NULL,
    witness_fingerprint BYTEA NOT NULL,
    bits BYTEA NOT NULL
)";

/// The filters that count, as `f`. It ends in a `WHERE` clause.
const FROM_FILTERS: &str = "FROM spanferry_tag_filters_v1 f CROSS JOIN spanferry_spans w \
    WHERE w.id = f.witness_id AND w.stored = f.witness_stored AND w.fingerprint = f.witness_fingerprint";

async fn first_row(database: &dyn Database, sql: &str, parameters: Row) -> Result<Option<Row>, Error> {
    Ok(database.select(sql.into(), parameters).await?.into_iter().next())
}

/// From the block of the first span to that of the last.
async fn stored_blocks(database: &dyn Database) -> Result<RangeInclusive<i64>, Error> {
    let sql = "SELECT COALESCE((SELECT MIN(id) FROM spanferry_spans), 0), \
               COALESCE((SELECT MAX(id) FROM spanferry_spans), 0)";
    let [first, last] = columns(first_row(database, sql, vec![]).await?.unwrap_or_default())?;
    Ok(first.int() / BLOCK_ROWS..=last.int() / BLOCK_ROWS)
}
