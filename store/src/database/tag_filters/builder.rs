//! Makes the missing filters in the background, the oldest first.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;

use super::bloom::{Token, filter_of, filter_of_everything};
use super::{BLOCK_ROWS, CREATE_TABLE, FROM_FILTERS, TABLE, first_row, stored_blocks};
use crate::cells::columns;
use crate::database::{Cell, Database, Insert, Row};
use crate::origin::OriginDecoder;
use crate::query::own_tags;
use crate::rows::{self, SELECT_SPANS};
use crate::{Error, Tag};

/// Lets blocks gather, since each round ends in a synced commit.
const DELAY: Duration = Duration::from_millis(250);
const DELAY_AFTER_FAILURE: Duration = Duration::from_secs(10);
const BLOCKS_PER_ROUND: usize = 32;
/// Spans are read about so many bytes at a time.
const READ_BYTES: i64 = 4 << 20;
/// A block with more tokens than this, repeats included, is always searched.
const MOST_TOKENS: usize = 1 << 20;

const FIRST_ROW_FROM: &str = "SELECT id, stored, fingerprint FROM spanferry_spans WHERE id >= $1 ORDER BY id LIMIT 1";
/// The additions keep PostgreSQL from walking the index of starts.
const OUTLINE: &str = "SELECT COUNT(*), COALESCE(MIN(start + 0), 0), COALESCE(MAX(start + 0), 0), \
                       CAST(COALESCE(MAX(length(body)), 0) AS BIGINT) FROM spanferry_spans WHERE id BETWEEN $1 AND $2";
/// Those of blocks before the first span, or all if there is none.
const DELETE_UNUSED: &str = "DELETE FROM spanferry_tag_filters_v1 \
                             WHERE block < COALESCE((SELECT MIN(id) FROM spanferry_spans) / $1, $2)";

pub struct FilterBuilder {
    /// So that the database is closed when its store is dropped.
    database: Weak<dyn Database>,
    is_waiting: AtomicBool,
    /// Held during a run.
    has_failed: Mutex<bool>,
}

impl FilterBuilder {
    pub fn new(database: &Arc<dyn Database>) -> Arc<Self> {
        Arc::new(Self { database: Arc::downgrade(database), is_waiting: false.into(), has_failed: false.into() })
    }

    /// Makes sure that a run starts after now.
    pub fn wake(self: &Arc<Self>) {
        if !self.is_waiting.swap(true, Ordering::SeqCst) {
            tokio::spawn(Arc::clone(self).run());
        }
    }

    async fn run(self: Arc<Self>) {
        let mut has_failed = self.has_failed.lock().await;
        tokio::time::sleep(if *has_failed { DELAY_AFTER_FAILURE } else { DELAY }).await;
        self.is_waiting.store(false, Ordering::SeqCst);
        while let Some(database) = self.database.upgrade() {
            let outcome = round(&*database).await;
            if let (Err(error), false) = (&outcome, *has_failed) {
                tracing::warn!("cannot index tags, so searches for them are slower until it works again: {error}");
            }
            *has_failed = outcome.is_err();
            if !matches!(outcome, Ok(BLOCKS_PER_ROUND)) {
                break;
            }
        }
    }
}

/// Returns how many filters it made.
async fn round(database: &dyn Database) -> Result<usize, Error> {
    let (first_block, open_block) = stored_blocks(database).await?.into_inner();
    if !database.can_read(TABLE).await? {
        if first_block == open_block {
            return Ok(0);
        }
        database.change(CREATE_TABLE, vec![]).await?;
    }
    let sql = format!("SELECT f.block {FROM_FILTERS} ORDER BY f.block DESC LIMIT 1");
    let newest = first_row(database, &sql, vec![]).await?;
    let mut block = newest.map_or(first_block, |row| first_block.max(row[0].int() + 1));
    let mut rows = Vec::new();
    if block < open_block {
        database.await_inserts().await?;
    }
    while block < open_block && rows.len() < BLOCKS_PER_ROUND {
        let beyond = vec![Cell::Int((block + 1) * BLOCK_ROWS)];
        let Some(witness) = first_row(database, FIRST_ROW_FROM, beyond).await? else { break };
        let next_block = witness[0].int() / BLOCK_ROWS;
        rows.push(filter_row(database, block, witness).await?);
        // Repeats use up row numbers in PostgreSQL, so whole blocks may be empty.
        block = next_block;
    }
    let count = rows.len();
    let insert = Insert {
        into: "spanferry_tag_filters_v1 \
               (block, first_start, last_start, witness_id, witness_stored, witness_fingerprint, bits)",
        on_conflict: "(block) DO UPDATE SET first_start = excluded.first_start, last_start = excluded.last_start, \
                      witness_id = excluded.witness_id, witness_stored = excluded.witness_stored, \
                      witness_fingerprint = excluded.witness_fingerprint, bits = excluded.bits",
        rows,
    };
    if count > 0 {
        database.insert(vec![insert]).await?;
    }
    database.change(DELETE_UNUSED, vec![Cell::Int(BLOCK_ROWS), Cell::Int(i64::MAX)]).await?;
    Ok(count)
}

async fn filter_row(database: &dyn Database, block: i64, witness: Row) -> Result<Row, Error> {
    let first = block * BLOCK_ROWS;
    let last = first + BLOCK_ROWS - 1;
    let outline = first_row(database, OUTLINE, vec![Cell::Int(first), Cell::Int(last)]).await?;
    let [count, first_start, last_start, longest] = columns(outline.unwrap_or_default())?;
    let step = (READ_BYTES / longest.int().max(1)).max(1);
    let mut unread = count.int();
    let mut tokens = Vec::new();
    for from in (first..=last).step_by(step as usize) {
        let bounds = vec![Cell::Int(from), Cell::Int(last.min(from + step - 1))];
        let rows = database.select(format!("{SELECT_SPANS} AND s.id BETWEEN $1 AND $2"), bounds).await?;
        let row_count = rows.len() as i64;
        match tokio::task::spawn_blocking(|| tokens_of(rows)).await.map_err(Error::database)? {
            Ok(more) if tokens.len() + more.len() <= MOST_TOKENS => tokens.extend(more),
            _ => break,
        }
        unread -= row_count;
    }
    let bits = if unread == 0 { filter_of(tokens) } else { filter_of_everything() };
    Ok([vec![Cell::Int(block), first_start, last_start], witness, vec![Cell::Bytes(bits)]].concat())
}

fn tokens_of(rows: Vec<Row>) -> Result<Vec<Token>, Error> {
    let mut origins = OriginDecoder::default();
    let mut seen_origins = HashSet::new();
    let mut tokens = Vec::new();
    let mut add = |(key, value): Tag<'_>| {
        let key = Token::of_key(key);
        tokens.extend([key, key.with_value(&value)]);
    };
    for row in rows {
        let span = rows::decode(row, &mut origins)?;
        own_tags(&span).into_iter().for_each(&mut add);
        if seen_origins.insert(Arc::as_ptr(&span.origin)) {
            span.resource_tags().for_each(&mut add);
        }
    }
    Ok(tokens)
}
