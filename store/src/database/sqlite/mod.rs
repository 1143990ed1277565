mod oldest;
mod pieces;
mod space;
mod writer;

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use rusqlite::types::{Assign, ValueRef};
use rusqlite::{Connection, OpenFlags, ToSql, TransactionBehavior, params_from_iter};
use spanferry_schema::async_trait;
use tokio::sync::Semaphore;

use self::writer::Writer;
use super::{CREATE_VERSION, Cell, Database, Insert, READ_VERSION, Row, TIMEOUT, WITHOUT_LOGS, migrations};
use crate::Error;

const READERS: usize = 4;

pub struct Sqlite {
    path: PathBuf,
    writer: Arc<Mutex<Writer>>,
    idle_readers: Arc<Mutex<Vec<Connection>>>,
    reading: Arc<Semaphore>,
}

impl Sqlite {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let unusable = |cause: &dyn std::fmt::Display| Error::Settings(format!("{}: {cause}", path.display()));
        // SQLite would take a name such as `:memory:` for a database that is never written.
        let path = &std::path::absolute(path).map_err(|error| unusable(&error))?;
        // Made here so that only its owner can read it. SQLite gives its side files the same mode.
        if !path.exists() {
            std::fs::File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path)
                .map_err(|error| unusable(&error))?;
        }
        let mut writer = connect(path).and_then(Writer::new).map_err(|error| unusable(&error))?;
        migrate(&mut writer.connection, WITHOUT_LOGS)?;
        // Claims the log's room before anything else in this process can fill the volume.
        writer.prepare().map_err(|error| unusable(&error))?;
        Ok(Self {
            path: path.to_owned(),
            writer: Arc::new(writer.into()),
            idle_readers: Arc::default(),
            reading: Arc::new(Semaphore::new(READERS)),
        })
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Writer) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let writer = Arc::clone(&self.writer);
        let attempt = move || {
            let mut writer = writer.lock();
            Ok(work(&mut writer).map_err(|error| writer.explain(error)))
        };
        blocking(attempt).await?
    }
}

fn connect(path: &Path) -> rusqlite::Result<Connection> {
    let connection =
        Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(TIMEOUT / 3).map(|()| connection)
}

fn migrate(connection: &mut Connection, target: usize) -> Result<(), Error> {
    let script = |connection: &Connection| {
        connection.execute_batch(CREATE_VERSION).map_err(Error::database)?;
        let version = connection.query_row(READ_VERSION, [], |row| row.get(0)).map_err(Error::database)?;
        migrations(version, target, "BLOB", "INTEGER PRIMARY KEY")
    };
    // Asked first without the write lock, so that a query does not wait for a busy writer.
    if script(connection)?.is_empty() {
        return Ok(());
    }
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate).map_err(Error::database)?;
    transaction.execute_batch(&script(&transaction)?).and_then(|()| transaction.commit()).map_err(Error::database)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> rusqlite::Result<T> + Send + 'static) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(Error::database)?.map_err(Error::database)
}

#[async_trait]
impl Database for Sqlite {
    async fn insert(&self, inserts: Vec<Insert>) -> Result<(), Error> {
        self.write(move |writer| writer.insert(&inserts)).await
    }

    async fn select(&self, sql: String, parameters: Row) -> Result<Vec<Row>, Error> {
        let turn = Arc::clone(&self.reading).acquire_owned().await;
        let (path, idle) = (self.path.clone(), Arc::clone(&self.idle_readers));
        blocking(move || {
            let reader = idle.lock().pop();
            let mut reader = reader.map_or_else(|| connect(&path), Ok)?;
            let started = Instant::now();
            reader.progress_handler(100_000, Some(move || started.elapsed() > TIMEOUT))?;
            let rows = read(&reader, &sql, parameters);
            idle.lock().push(reader);
            drop(turn);
            rows
        })
        .await
    }

    async fn change(&self, sql: &'static str, parameters: Row) -> Result<u64, Error> {
        self.write(move |writer| writer.change(&sql.replace('$', "?"), parameters)).await
    }

    async fn migrate(&self, version: usize) -> Result<(), Error> {
        self.write(move |writer| Ok(migrate(&mut writer.connection, version))).await?
    }

    async fn can_read(&self, table: &'static str) -> Result<bool, Error> {
        Ok(!self.select(format!("SELECT 1 FROM sqlite_schema WHERE name = '{table}'"), vec![]).await?.is_empty())
    }

    /// With one writer at a time, rows become visible in the order of their numbers.
    async fn await_inserts(&self) -> Result<(), Error> {
        Ok(())
    }

    fn log_writers(&self) -> usize {
        1
    }

    fn limit_size(&self, bytes: u64) -> Result<bool, Error> {
        if bytes < space::LEAST_SIZE {
            return Err(Error::Settings(format!("a store's size is at least {} MiB", space::LEAST_SIZE >> 20)));
        }
        self.writer.lock().size = Some(bytes);
        Ok(true)
    }
}

fn read(connection: &Connection, sql: &str, parameters: Row) -> rusqlite::Result<Vec<Row>> {
    let mut statement = connection.prepare_cached(&sql.replace('$', "?"))?;
    let columns = statement.column_count();
    let cell = |value: ValueRef<'_>| {
        value.as_i64().map_or_else(|_| Cell::Bytes(value.as_bytes().unwrap_or_default().into()), Cell::Int)
    };
    statement
        .query_map(params_from_iter(parameters), |row| {
            (0..columns).map(|column| row.get_ref(column).map(cell)).collect()
        })?
        .collect()
}

impl ToSql for Cell {
    fn to_sql(&self, target: Assign<'_>) -> rusqlite::Result<()> {
        match self {
            Self::Int(value) => value.to_sql(target),
            Self::Bytes(value) => value.to_sql(target),
        }
    }
}
