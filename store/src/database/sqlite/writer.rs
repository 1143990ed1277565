//! The one connection that writes, and keeps the database within its [`Room`].

use std::path::PathBuf;
use std::time::{Duration, Instant};

use rusqlite::{Connection, ErrorCode, Result, params_from_iter};

use super::oldest;
use super::pieces::{self, Piece};
use super::space::{self, Room, Volume};
use crate::Error;
use crate::database::{Insert, Row};

/// The log's checkpoint distance in pages and its size in bytes, while nothing limits the database.
const UNLIMITED_LOG: (u64, u64) = (16_000, 128 << 20);
const UNLIMITED_PAGES: u64 = 0xffff_fffe;
/// A database far above a new limit comes down by so many deletions for each insert, so that delivery goes on.
const SPARE_DELETIONS: usize = 4;
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

pub struct Writer {
    pub connection: Connection,
    /// The size limit. Without one, nothing is deleted to make room.
    pub size: Option<u64>,
    /// Without symbolic links, as SQLite names its side files.
    path: PathBuf,
    page_bytes: u64,
    log_settings: Option<(u64, u64)>,
    /// When unused names are next deleted, if items were.
    sweep_due: Option<Instant>,
    /// Why items were last deleted.
    cause: &'static str,
}

impl Writer {
    pub fn new(connection: Connection) -> Result<Self> {
        connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -65536")?;
        let path = connection.path().unwrap_or_default().into();
        let page_bytes = pragma(&connection, "page_size")?;
        Ok(Self { connection, size: None, path, page_bytes, log_settings: None, sweep_due: None, cause: "" })
    }

    /// Measures the room, and fits the log to it.
    pub fn prepare(&mut self) -> Result<Option<Room>> {
        let measure = || {
            let tight = Volume::if_tight(&self.path);
            let file_bytes = tight.and_then(|_| self.path.metadata().ok()).map_or(0, |file| file.len());
            Room::new(self.size, tight, file_bytes)
        };
        let mut room = measure();
        let log_settings = match room {
            None => UNLIMITED_LOG,
            Some(Room { log, by_volume: None, .. }) => (log / 2 / self.page_bytes, log),
            Some(Room { log, .. }) => {
                // If this fails, the log may still have room for the next transaction.
                let _ = pragma(&self.connection, "wal_checkpoint");
                space::claim_log(&self.path, log);
                room = measure();
                (1, log)
            }
        };
        if self.log_settings != Some(log_settings) {
            pragma(&self.connection, &format!("wal_autocheckpoint = {}", log_settings.0))?;
            pragma(&self.connection, &format!("journal_size_limit = {}", log_settings.1))?;
            self.log_settings = Some(log_settings);
        }
        Ok(room)
    }

    pub fn change(&mut self, sql: &str, parameters: Row) -> Result<u64> {
        self.prepare()?;
        Ok(self.connection.execute(sql, params_from_iter(parameters))? as u64)
    }

    pub fn insert(&mut self, inserts: &[Insert]) -> Result<()> {
        let Some(room) = self.prepare()? else {
            return pieces::commit(&mut self.connection, inserts.iter().map(|insert| (insert, &insert.rows[..])));
        };
        if self.sweep_due.take_if(|due| *due <= Instant::now()).is_some() {
            oldest::delete_unused_names(&self.connection, room.transaction_rows())?;
        }
        for piece in pieces::cut(inserts, room.transaction_rows(), room.transaction_bytes()) {
            match self.insert_piece(&piece, piece.bytes) {
                // The estimate does not foresee how many pages of indexes are split.
                Err(error) if is_full(&error) && self.size.is_some() => self.insert_piece(&piece, room.log)?,
                outcome => outcome?,
            }
        }
        Ok(())
    }

    fn insert_piece(&mut self, piece: &Piece<'_>, bytes: u64) -> Result<()> {
        let room = self.prepare()?;
        if let Some(room) = room.filter(|_| self.size.is_some()) {
            self.make_room(room, bytes)?;
        }
        let most_pages = room.and_then(|room| room.by_volume).map_or(UNLIMITED_PAGES, |most| most / self.page_bytes);
        pragma(&self.connection, &format!("max_page_count = {}", most_pages.max(1)))?;
        let outcome = piece.commit(&mut self.connection);
        pragma(&self.connection, &format!("max_page_count = {UNLIMITED_PAGES}"))?;
        outcome
    }

    fn make_room(&mut self, room: Room, bytes: u64) -> Result<()> {
        // One giant item must not empty the store.
        let bytes = bytes.min(room.for_pages() / 2);
        for deletions in 0.. {
            let free = pragma(&self.connection, "freelist_count")? * self.page_bytes;
            let used = (pragma(&self.connection, "page_count")? * self.page_bytes).saturating_sub(free);
            let is_enough = used + bytes <= room.for_pages() || (deletions >= SPARE_DELETIONS && bytes <= free);
            if is_enough || !oldest::delete_items(&self.connection, room.transaction_rows(), room.transaction_bytes())?
            {
                break;
            }
            self.sweep_due.get_or_insert_with(|| Instant::now() + SWEEP_INTERVAL);
            self.announce(room);
        }
        Ok(())
    }

    fn announce(&mut self, room: Room) {
        let cause =
            if room.by_size == Some(room.for_pages()) { "has reached its size" } else { "has filled its volume" };
        if std::mem::replace(&mut self.cause, cause) != cause {
            tracing::warn!("the store {cause}, so its oldest spans and log records are deleted to make room");
        }
    }

    pub fn explain(&self, error: rusqlite::Error) -> Error {
        match (is_full(&error), self.size) {
            (true, None) => Error::Full("make room on it, or set --store-size, which deletes the oldest spans"),
            (true, Some(_)) => Error::Full("make room on it, since deleting old spans does not"),
            (false, _) => Error::database(error),
        }
    }
}

fn is_full(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DiskFull)
}

fn pragma(connection: &Connection, text: &str) -> Result<u64> {
    connection.query_row(&format!("PRAGMA {text}"), [], |row| row.get(0)).map(|value: i64| value as u64)
}
