//! Deleting what was stored first, to make room.

use rusqlite::{Connection, OptionalExtension, Result};

use crate::database::{READ_VERSION, WITH_LOGS};

/// A batch is stamped before it waits for its turn, so rows are only roughly in the order of their stamps.
const STAMP_SLACK_SECONDS: i64 = 5;

/// The tables that have rows, each with when its first was stored, the oldest first.
fn tables_by_age(connection: &Connection) -> Result<Vec<(i64, &'static str)>> {
    let version: i64 = connection.query_row(READ_VERSION, [], |row| row.get(0))?;
    let has_logs = version >= WITH_LOGS as i64;
    let mut tables = Vec::new();
    for table in ["spanferry_spans"].into_iter().chain(has_logs.then_some("spanferry_logs")) {
        let sql = format!("SELECT stored FROM {table} ORDER BY id LIMIT 1");
        let stored: Option<i64> = connection.query_row(&sql, [], |row| row.get(0)).optional()?;
        tables.extend(stored.map(|stored| (stored, table)));
    }
    tables.sort_unstable();
    Ok(tables)
}

/// Deletes the oldest spans or log records, up to about `most_bytes` of them. Returns whether there were any.
pub fn delete_items(connection: &Connection, most_rows: usize, most_bytes: u64) -> Result<bool> {
    let tables = tables_by_age(connection)?;
    let Some((_, table)) = tables.first() else { return Ok(false) };
    let other_begins = tables.get(1).map_or(i64::MAX, |(stored, _)| *stored);
    let sql = format!("SELECT id, stored, length(body) FROM {table} ORDER BY id LIMIT {most_rows}");
    let mut statement = connection.prepare_cached(&sql)?;
    let mut rows = statement.query([])?;
    let mut last_id = i64::MIN;
    let mut bytes = 0;
    while bytes < most_bytes
        && let Some(row) = rows.next()?
        && row.get::<_, i64>(1)? <= other_begins
    {
        last_id = row.get(0)?;
        bytes += row.get::<_, i64>(2)? as u64;
    }
    drop(rows);
    Ok(connection.execute(&format!("DELETE FROM {table} WHERE id <= ?"), [last_id])? > 0)
}

/// Deletes the resources and operations that were last stored before the oldest item that is left.
pub fn delete_unused_names(connection: &Connection, most_rows: usize) -> Result<()> {
    let Some(&(oldest, _)) = tables_by_age(connection)?.first() else { return Ok(()) };
    for table in ["spanferry_operations", "spanferry_origins"] {
        let unused = format!("SELECT rowid FROM {table} WHERE last_stored < ? LIMIT {most_rows}");
        let sql = format!("DELETE FROM {table} WHERE rowid IN ({unused})");
        while connection.execute(&sql, [oldest - STAMP_SLACK_SECONDS])? == most_rows {}
    }
    Ok(())
}
