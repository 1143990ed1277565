//! Fetches a stretch of a search's order.
//!
//! The tables are sorted by service, so finding the newest rows looks at every candidate. That is done on the sort key
//! alone, and only then are the rows with those keys read whole. A row has no number, and its hash takes that place.
//! So copies of one row are next to each other, and are merged.

use super::conditions::{Conditions, DURATION, timestamp};
use super::row_binary::{self, Reader};
use super::rows::TIME;
use crate::clickhouse::ClickHouse;
use crate::origin::OriginDecoder;
use crate::tables::Stretch;
use crate::{Cursor, Error};

#[derive(Clone, Copy)]
pub enum SortKey {
    Time,
    Duration,
}

impl SortKey {
    fn number(self) -> &'static str {
        match self {
            Self::Time => TIME,
            Self::Duration => DURATION,
        }
    }

    /// The indexes help only where the time's column itself is compared.
    fn column(self) -> &'static str {
        match self {
            Self::Time => "Timestamp",
            Self::Duration => DURATION,
        }
    }

    fn literal(self, key: i64) -> String {
        match self {
            Self::Time => timestamp(key),
            Self::Duration => key.to_string(),
        }
    }
}

pub struct Search<'a> {
    pub table: &'a str,
    pub columns: &'a str,
    pub conditions: Conditions,
    pub key: SortKey,
    pub descends: bool,
}

/// The start of a statement whose rows begin with their hash, which it calls `hash`.
pub fn select(table: &str, columns: &str) -> String {
    format!("SELECT toInt64(cityHash64({columns})) AS hash, {columns} FROM {table}")
}

impl Search<'_> {
    pub async fn fetch<T>(
        &self,
        database: &ClickHouse,
        Stretch { mut after, count }: Stretch,
        decode: fn(&mut Reader<'_>, &mut OriginDecoder) -> Result<T, Error>,
        place: impl Fn(&T) -> Cursor,
    ) -> Result<Vec<T>, Error> {
        let mut items = Vec::new();
        let mut origins = OriginDecoder::default();
        // Merging copies can leave too few.
        while let missing @ 1.. = count - items.len() {
            let keys = database.rows(&self.keys_sql(after, missing), &self.conditions).await?;
            let mut keys = row_binary::rows(&keys, |row| row.int())?;
            let is_last = keys.len() < missing;
            keys.extend(after.map(|after| after.key));
            let Some(sql) = self.rows_sql(&keys, after, missing) else { break };
            let rows = database.rows(&sql, &self.conditions).await?;
            let found = row_binary::rows(&rows, |row| decode(row, &mut origins))?;
            after = found.last().map(&place);
            items.extend(found.into_iter().take(missing));
            if is_last || after.is_none() {
                break;
            }
        }
        Ok(items)
    }

    fn order(&self) -> (&'static str, &'static str) {
        if self.descends { ("<", "DESC") } else { (">", "ASC") }
    }

    /// The next keys beyond that of `after`.
    fn keys_sql(&self, after: Option<Cursor>, count: usize) -> String {
        let Self { table, key, .. } = self;
        let (beyond, direction) = self.order();
        let column = key.column();
        let mut conditions = self.conditions.clone();
        after.iter().for_each(|after| conditions.add(format!("{column} {beyond} {}", key.literal(after.key))));
        format!(
            "SELECT {} FROM {table} WHERE {} ORDER BY {column} {direction} LIMIT {count}",
            key.number(),
            conditions.sql()
        )
    }

    fn rows_sql(&self, keys: &[i64], after: Option<Cursor>, count: usize) -> Option<String> {
        let (beyond, direction) = self.order();
        let number = self.key.number();
        let [least, most] = [keys.iter().min()?, keys.iter().max()?].map(|&key| self.key.literal(key));
        let keys = Vec::from_iter(keys.iter().map(i64::to_string)).join(", ");
        let narrowing = format!("{} BETWEEN {least} AND {most} AND {number} IN ({keys})", self.key.column());
        let mut conditions = self.conditions.clone();
        if let Some(Cursor { key, row }) = after {
            conditions.add(format!("({number}, hash) {beyond} (toInt64({key}), toInt64({row}))"));
        }
        Some(format!(
            "{} WHERE {narrowing} AND {} ORDER BY {number} {direction}, hash {direction} LIMIT 1 BY hash LIMIT {count}",
            select(self.table, self.columns),
            conditions.sql()
        ))
    }
}
