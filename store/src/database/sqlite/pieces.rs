//! Inserts as transactions. Each insert may be repeated, so a batch need not be one transaction.

use rusqlite::{Connection, Result, TransactionBehavior, params_from_iter};

use crate::database::{Insert, Row};

/// What a row takes beside its cells, mostly in indexes.
const ROW_OVERHEAD: u64 = 300;

/// The rows of one transaction.
#[derive(Default)]
pub struct Piece<'a> {
    parts: Vec<(&'a Insert, &'a [Row])>,
    rows: usize,
    /// About what they take in the database.
    pub bytes: u64,
}

/// In order. A piece ends with the row that reaches a limit.
pub fn cut(inserts: &[Insert], most_rows: usize, most_bytes: u64) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    let mut piece = Piece::default();
    for insert in inserts {
        let mut start = 0;
        for (end, row) in (1..).zip(&insert.rows) {
            piece.rows += 1;
            piece.bytes += ROW_OVERHEAD + row.iter().map(|cell| cell.bytes().len() as u64).sum::<u64>();
            let is_full = piece.rows >= most_rows || piece.bytes >= most_bytes;
            if is_full || end == insert.rows.len() {
                piece.parts.push((insert, &insert.rows[start..end]));
                start = end;
            }
            if is_full {
                pieces.push(std::mem::take(&mut piece));
            }
        }
    }
    pieces.extend((piece.rows > 0).then_some(piece));
    pieces
}

/// One transaction.
pub fn commit<'a>(connection: &mut Connection, parts: impl Iterator<Item = (&'a Insert, &'a [Row])>) -> Result<()> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    for (Insert { into, on_conflict, .. }, rows) in parts {
        let Some(first) = rows.first() else { continue };
        let values = vec!["?"; first.len()].join(",");
        let sql = format!("INSERT INTO {into} VALUES ({values}) ON CONFLICT {on_conflict}");
        let mut statement = transaction.prepare_cached(&sql)?;
        rows.iter().try_for_each(|row| statement.execute(params_from_iter(row)).map(drop))?;
    }
    transaction.commit()
}

impl Piece<'_> {
    pub fn commit(&self, connection: &mut Connection) -> Result<()> {
        commit(connection, self.parts.iter().copied())
    }
}
