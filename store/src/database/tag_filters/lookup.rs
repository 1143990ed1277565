//! Which rows a search for tags has to look at.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use super::bloom::{BUCKET_BYTES, Token};
use super::{BLOCK_ROWS, FROM_FILTERS, TABLE, stored_blocks};
use crate::cells::nanos;
use crate::database::{Cell, Database, Row};
use crate::query::unix_nanos;
use crate::{Error, Query, TagFilter};

/// If so many filters in a row pass where the search begins, the tags are common, and the rest are not read.
const FIRST_PAGE: usize = 64;
const PAGE: usize = 4096;
const MOST_TOKENS: usize = 8;
/// With more blocks left than this, the filters are not used.
const MOST_OPEN_BLOCKS: usize = 4096;
/// So many blocks are read whole and sorted. More are picked from an index that has the search's order.
const FEW_BLOCKS: i64 = 32;

/// The rows that the filters did not rule out, as SQL about the table `s`.
pub enum OpenRows {
    /// A query that selects them.
    Few(String),
    /// A condition.
    Many(String),
}

/// `None` if the filters do not help.
pub async fn open_rows(database: &dyn Database, query: &Query) -> Result<Option<OpenRows>, Error> {
    let tokens = Vec::from_iter(query.tags.iter().filter_map(token).take(MOST_TOKENS));
    if tokens.is_empty() || !database.can_read(TABLE).await? {
        return Ok(None);
    }
    let mut ruled_out = BTreeSet::new();
    let mut passed = 0;
    let mut after = None;
    loop {
        let count = if after.is_some() { PAGE } else { FIRST_PAGE };
        let (sql, parameters) = select_buckets(query, &tokens, after, count);
        let rows = database.select(sql, parameters).await?;
        for row in &rows {
            if tokens.iter().zip(&row[1..]).all(|(token, bucket)| token.may_be_in(bucket.bytes())) {
                passed += 1;
            } else {
                ruled_out.insert(row[0].int());
            }
        }
        if ruled_out.is_empty() || passed > MOST_OPEN_BLOCKS {
            return Ok(None);
        }
        after = rows.last().map(|row| row[0].int());
        if rows.len() < count {
            break;
        }
    }
    Ok(all_but(&ruled_out, stored_blocks(database).await?))
}

fn token(filter: &TagFilter) -> Option<Token> {
    let (key, value) = filter.required_tag()?;
    let key = Token::of_key(key);
    Some(value.map_or(key, |value| key.with_text(value)))
}

/// Each row has a block's number, and then its bucket for each token.
fn select_buckets(query: &Query, tokens: &[Token], after: Option<i64>, count: usize) -> (String, Row) {
    let bucket = |token: &Token| {
        let index = format!("{} % (length(f.bits) / {BUCKET_BYTES})", token.position());
        format!(", substr(f.bits, {index} * {BUCKET_BYTES} + 1, {BUCKET_BYTES})")
    };
    let buckets = String::from_iter(tokens.iter().map(bucket));
    let (beyond, direction, start) = if query.sort.descends() { ("<", "DESC", i64::MAX) } else { (">", "ASC", -1) };
    let sql = format!(
        "SELECT f.block{buckets} {FROM_FILTERS} AND f.block {beyond} $1 AND f.last_start >= $2 AND f.first_start <= $3 \
         ORDER BY f.block {direction} LIMIT {count}"
    );
    let since = nanos(query.since.map_or(0, unix_nanos));
    let until = nanos(query.until.map_or(u64::MAX, unix_nanos));
    (sql, vec![Cell::Int(after.unwrap_or(start)), since, until])
}

/// `blocks` are those that have rows now.
fn all_but(ruled_out: &BTreeSet<i64>, blocks: RangeInclusive<i64>) -> Option<OpenRows> {
    let (&lowest, &highest) = (ruled_out.first()?, ruled_out.last()?);
    let between = (lowest..highest).filter(|block| !ruled_out.contains(block));
    let between = Vec::from_iter(between.take(MOST_OPEN_BLOCKS + 1));
    if between.len() > MOST_OPEN_BLOCKS {
        return None;
    }
    let outside = (lowest - blocks.start()).max(0) + (blocks.end() - highest).max(0);
    let before = lowest * BLOCK_ROWS - 1;
    let behind = (highest + 1) * BLOCK_ROWS;
    if outside + between.len() as i64 <= FEW_BLOCKS {
        let whole = between.iter().map(|block| (block * BLOCK_ROWS, (block + 1) * BLOCK_ROWS - 1));
        let ranges = [(0, before), (behind, i64::MAX)].into_iter().chain(whole);
        // Joined to a list of ranges instead, PostgreSQL takes each for a ninth of the table, and reads all of it.
        let select = |(first, last)| format!("SELECT * FROM spanferry_spans WHERE id BETWEEN {first} AND {last}");
        return Some(OpenRows::Few(Vec::from_iter(ranges.map(select)).join(" UNION ALL ")));
    }
    // A list in SQL cannot be empty.
    let list = String::from_iter(between.iter().map(|block| format!(", {block}")));
    Some(OpenRows::Many(format!(
        "(s.id + 0 NOT BETWEEN {} AND {} OR s.id / {BLOCK_ROWS} IN (-1{list}))",
        before + 1,
        behind - 1
    )))
}
