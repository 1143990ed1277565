//! Paging through a table. The database narrows by its indexes, and sorts; the rest is checked here, which gives both
//! databases the same meaning for every condition.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::database::{Cell, Row};
use crate::origin::OriginDecoder;
use crate::{Cursor, Error, Page, Store};

const DEFAULT_LIMIT: usize = 20;
const MAX_LIMIT: usize = 10_000;
const MAX_CHUNK: usize = 2000;
/// A page ends early after this long.
const PAGE_TIME: Duration = Duration::from_secs(15);

/// A query for spans or for log records.
pub trait Search {
    type Item;

    fn plan(&self) -> Plan;

    /// Reads a row of [`Plan::select`].
    fn decode(row: Row, origins: &mut OriginDecoder) -> Result<Self::Item, Error>;

    fn place(&self, item: &Self::Item) -> Cursor;

    fn matches(&self, item: &Self::Item) -> bool;
}

/// The database's part of a search.
pub struct Plan {
    /// It calls the table `s`, and ends in a `WHERE` clause.
    pub select: &'static str,
    /// Such as `s.start >=`. Those without a value do not apply.
    pub conditions: Vec<(&'static str, Option<Cell>)>,
    pub sort_column: &'static str,
    pub descends: bool,
    pub limit: Option<usize>,
    pub after: Option<Cursor>,
}

/// The items that pass the database's part of a search, in order.
pub struct Candidates<'a, S: Search> {
    store: &'a Store,
    search: &'a S,
    plan: Plan,
    /// The size of a page.
    pub limit: usize,
    started: Instant,
    /// Of the last item handed out.
    cursor: Option<Cursor>,
    fetched: VecDeque<S::Item>,
    chunk: usize,
    exhausted: bool,
}

impl<'a, S: Search> Candidates<'a, S> {
    pub fn new(store: &'a Store, search: &'a S) -> Result<Self, Error> {
        let plan = search.plan();
        let limit = plan.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::Query(format!("a page holds 1 to {MAX_LIMIT} results")));
        }
        Ok(Self {
            store,
            search,
            cursor: plan.after,
            plan,
            limit,
            started: Instant::now(),
            fetched: VecDeque::new(),
            chunk: (2 * limit).min(MAX_CHUNK),
            exhausted: false,
        })
    }

    fn sql(&self) -> (String, Row) {
        let mut sql = self.plan.select.to_owned();
        let mut parameters = Row::new();
        for (condition, value) in &self.plan.conditions {
            let Some(value) = value else { continue };
            parameters.push(value.clone());
            sql += &format!(" AND {condition} ${}", parameters.len());
        }
        let column = self.plan.sort_column;
        let (beyond, direction) = if self.plan.descends { ("<", "DESC") } else { (">", "ASC") };
        if let Some(Cursor { key, row }) = self.cursor {
            parameters.extend([Cell::Int(key), Cell::Int(row)]);
            sql += &format!(" AND (s.{column}, s.id) {beyond} (${}, ${})", parameters.len() - 1, parameters.len());
        }
        (format!("{sql} ORDER BY s.{column} {direction}, s.id {direction} LIMIT {}", self.chunk), parameters)
    }

    /// The next item that meets the search, unless there is none or time is up.
    pub async fn next_match(&mut self) -> Result<Option<S::Item>, Error> {
        loop {
            while self.started.elapsed() <= PAGE_TIME
                && let Some(item) = self.fetched.pop_front()
            {
                self.cursor = Some(self.search.place(&item));
                if self.search.matches(&item) {
                    return Ok(Some(item));
                }
            }
            if self.exhausted || self.started.elapsed() > PAGE_TIME {
                return Ok(None);
            }
            let (sql, parameters) = self.sql();
            let rows = self.store.database.select(sql, parameters).await?;
            self.exhausted = rows.len() < self.chunk;
            self.chunk = (4 * self.chunk).min(MAX_CHUNK);
            let mut origins = OriginDecoder::default();
            self.fetched = rows.into_iter().map(|row| S::decode(row, &mut origins)).collect::<Result<_, _>>()?;
        }
    }

    pub fn page<T>(self, items: Vec<T>) -> Page<T> {
        Page { items, next: self.cursor.filter(|_| !(self.exhausted && self.fetched.is_empty())) }
    }
}
