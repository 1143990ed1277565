//! PostgreSQL. No statement has a name and no setting outlasts its transaction, since a pooler such as PgBouncer may
//! give each transaction another session.

mod connector;
mod pool;
mod tls;
mod url;
mod verifier;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use spanferry_schema::async_trait;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Transaction};

use self::connector::Connector;
use self::pool::{CONNECTIONS, Pool};
use super::{CREATE_VERSION, Cell, Database, Insert, READ_VERSION, Row, TIMEOUT, WITHOUT_LOGS, migrations};
use crate::Error;

/// Any number will do, as long as every release takes the same advisory lock.
const MIGRATION_LOCK: i64 = 0x7370_616e_6665_7272;

/// The time-outs keep a frozen consumer from holding rows that all the others update.
const INSERT_SETTINGS: &str = "SET LOCAL synchronous_commit = on; SET LOCAL statement_timeout = '30s'; \
                               SET LOCAL idle_in_transaction_session_timeout = '15s'";

/// A transaction takes this lock before it draws row numbers, and holds it until its rows are visible.
const SPAN_WRITERS: &str = "SELECT convert_to(virtualtransaction, 'UTF8') FROM pg_locks \
    WHERE relation = 'spanferry_spans'::regclass AND mode = 'RowExclusiveLock' \
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())";
const WRITERS_POLL: Duration = Duration::from_millis(50);

pub struct Postgres {
    pool: Pool,
    is_migrated: AtomicBool,
}

impl Postgres {
    /// Connects at first use, so that it can start during an outage.
    pub fn new(url: &str, ca: Option<&Path>) -> Result<Self, Error> {
        Ok(Self { pool: Pool::new(Connector::new(url, ca)?)?, is_migrated: AtomicBool::default() })
    }

    async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&mut Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Error> {
        if !self.is_migrated.load(Ordering::Relaxed) {
            self.migrate(WITHOUT_LOGS).await?;
            self.is_migrated.store(true, Ordering::Relaxed);
        }
        self.pool.run(work).await?.map_err(|error| {
            // A failover may lead to a server that never got the tables.
            if error.code() == Some(&SqlState::UNDEFINED_TABLE) {
                self.is_migrated.store(false, Ordering::Relaxed);
            }
            Error::database(error)
        })
    }
}

/// The inner error is about the version that was found.
async fn migrate(client: &mut Client, target: usize) -> Result<Result<(), Error>, tokio_postgres::Error> {
    let script = |version| migrations(version, target, "BYTEA", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY");
    // A role that may only read or write must get by on a schema that is up to date.
    if let Ok(row) = client.query_typed_one(READ_VERSION, &[]).await {
        match script(row.try_get(0)?) {
            Ok(script) if !script.is_empty() => {}
            outcome => return Ok(outcome.map(drop)),
        }
    }
    let transaction = client.transaction().await?;
    transaction.batch_execute(&format!("SELECT pg_advisory_xact_lock({MIGRATION_LOCK}); {CREATE_VERSION}")).await?;
    match script(transaction.query_typed_one(READ_VERSION, &[]).await?.try_get(0)?) {
        Ok(script) => transaction.batch_execute(&script).await?,
        Err(error) => return Ok(Err(error)),
    }
    transaction.commit().await.map(Ok)
}

fn typed(parameters: &[Cell]) -> Vec<(&(dyn ToSql + Sync), Type)> {
    fn one(cell: &Cell) -> (&(dyn ToSql + Sync), Type) {
        match cell {
            Cell::Int(value) => (value, Type::INT8),
            Cell::Bytes(value) => (value, Type::BYTEA),
        }
    }
    parameters.iter().map(one).collect()
}

/// One statement, with an array for each column.
async fn insert_rows(transaction: &Transaction<'_>, insert: &Insert) -> Result<(), tokio_postgres::Error> {
    let Insert { into, on_conflict, rows } = insert;
    let mut columns = Vec::<(Box<dyn ToSql + Send + Sync + '_>, Type)>::new();
    for (index, first) in rows[0].iter().enumerate() {
        let cells = rows.iter().map(|row| &row[index]);
        columns.push(match first {
            Cell::Int(_) => (Box::new(Vec::from_iter(cells.map(Cell::int))), Type::INT8_ARRAY),
            Cell::Bytes(_) => (Box::new(Vec::from_iter(cells.map(Cell::bytes))), Type::BYTEA_ARRAY),
        });
    }
    let arguments = Vec::from_iter((1..=columns.len()).map(|number| format!("${number}")));
    let sql = format!("INSERT INTO {into} SELECT * FROM unnest({}) ON CONFLICT {on_conflict}", arguments.join(", "));
    let columns: Vec<(&(dyn ToSql + Sync), Type)> =
        columns.iter().map(|(column, kind)| (&**column as _, kind.clone())).collect();
    transaction.execute_typed(&sql, &columns).await.map(drop)
}

#[async_trait]
impl Database for Postgres {
    async fn insert(&self, inserts: Vec<Insert>) -> Result<(), Error> {
        self.with(async move |client| {
            // A transaction each, so that the few rows that all consumers update are not locked for long.
            for insert in &inserts {
                if !insert.rows.is_empty() {
                    let transaction = client.transaction().await?;
                    transaction.batch_execute(INSERT_SETTINGS).await?;
                    insert_rows(&transaction, insert).await?;
                    transaction.commit().await?;
                }
            }
            Ok(())
        })
        .await
    }

    async fn select(&self, sql: String, parameters: Row) -> Result<Vec<Row>, Error> {
        self.with(async move |client| {
            let cell = |row: &tokio_postgres::Row, column: usize| {
                row.try_get(column).map(Cell::Int).or_else(|_| row.try_get(column).map(Cell::Bytes))
            };
            let rows = client.query_typed(&sql, &typed(&parameters)).await?;
            rows.iter().map(|row| (0..row.len()).map(|column| cell(row, column)).collect()).collect()
        })
        .await
    }

    async fn change(&self, sql: &'static str, parameters: Row) -> Result<u64, Error> {
        self.with(async move |client| client.execute_typed(sql, &typed(&parameters)).await).await
    }

    async fn migrate(&self, version: usize) -> Result<(), Error> {
        self.pool.run(async move |client| migrate(client, version).await).await?.map_err(Error::database)?
    }

    async fn can_read(&self, table: &'static str) -> Result<bool, Error> {
        let sql = format!("SELECT 1::bigint WHERE has_table_privilege(to_regclass('{table}'), 'SELECT')");
        Ok(!self.select(sql, vec![]).await?.is_empty())
    }

    async fn await_inserts(&self) -> Result<(), Error> {
        let started = Instant::now();
        let mut running = self.select(SPAN_WRITERS.into(), vec![]).await?;
        while !running.is_empty() {
            if started.elapsed() > TIMEOUT {
                return Err(Error::Database(format!("a transaction has been writing spans for over {TIMEOUT:?}")));
            }
            tokio::time::sleep(WRITERS_POLL).await;
            let now = self.select(SPAN_WRITERS.into(), vec![]).await?;
            running.retain(|transaction| now.contains(transaction));
        }
        Ok(())
    }

    fn log_writers(&self) -> usize {
        CONNECTIONS / 3
    }
}
