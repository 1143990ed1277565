//! Paging through a table. The database narrows by its indexes, and sorts; the rest is checked here, which gives all
//! databases the same meaning for every condition.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::tables::Stretch;
use crate::{Cursor, Error, Page, Store};

const DEFAULT_LIMIT: usize = 20;
const MAX_LIMIT: usize = 10_000;
/// The first fetch is small, since the size of the items is not known yet.
const FIRST_CHUNK: usize = 2 * DEFAULT_LIMIT;
const MAX_CHUNK: usize = 2000;
/// Each later one is meant to bring this much at most, going by the one before.
const CHUNK_BYTES: usize = 1536 << 10;
/// A page ends early after this long.
const PAGE_TIME: Duration = Duration::from_secs(15);

/// A query for spans or for log records.
pub trait Search: Clone {
    type Item;

    /// The size of the page, and where the last one ended.
    fn page(&self) -> (Option<usize>, Option<Cursor>);

    fn fetch(&self, store: &Store, stretch: Stretch) -> impl Future<Output = Result<Vec<Self::Item>, Error>> + Send;

    fn place(&self, item: &Self::Item) -> Cursor;

    fn matches(&self, item: &Self::Item) -> bool;

    /// In bytes, as it is stored, with its resource and scope.
    fn size(item: &Self::Item) -> usize;
}

/// The items that pass the database's part of a search, in order.
pub struct Candidates<'a, S: Search> {
    store: &'a Store,
    /// It may be narrowed on the way.
    pub search: S,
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
    pub fn new(store: &'a Store, search: &S) -> Result<Self, Error> {
        let (limit, cursor) = search.page();
        let limit = limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=MAX_LIMIT).contains(&limit) {
            return Err(Error::Query(format!("a page holds 1 to {MAX_LIMIT} results")));
        }
        Ok(Self {
            store,
            search: search.clone(),
            cursor,
            limit,
            started: Instant::now(),
            fetched: VecDeque::new(),
            chunk: (2 * limit).min(FIRST_CHUNK),
            exhausted: false,
        })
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
            self.fetched =
                self.search.fetch(self.store, Stretch { after: self.cursor, count: self.chunk }).await?.into();
            self.exhausted = self.fetched.len() < self.chunk;
            let bytes: usize = self.fetched.iter().map(S::size).sum();
            let fitting = CHUNK_BYTES.saturating_mul(self.fetched.len()) / bytes.max(1);
            self.chunk = (4 * self.chunk).min(fitting).clamp(1, MAX_CHUNK);
        }
    }

    pub fn page<T>(self, items: Vec<T>) -> Page<T> {
        Page { items, next: self.cursor.filter(|_| !(self.exhausted && self.fetched.is_empty())) }
    }
}
