use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use deadpool_postgres::{Manager, Object, Pool};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use spanferry_schema::async_trait;
use tokio::sync::OnceCell;
use tokio_postgres::config::SslMode;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Config, Transaction};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{CREATE_VERSION, Cell, Database, Insert, READ_VERSION, Row, TIMEOUT, WITHOUT_LOGS, migrations};
use crate::Error;

const CONNECTIONS: usize = 12;
/// Any number will do, as long as every release takes the same advisory lock.
const MIGRATION_LOCK: i64 = 0x7370_616e_6665_7272;

/// The time-outs keep a frozen consumer from holding rows that all the others update.
const INSERT_SETTINGS: &str = "SET LOCAL synchronous_commit = on; SET LOCAL statement_timeout = '30s'; \
                               SET LOCAL idle_in_transaction_session_timeout = '15s'";

pub struct Postgres {
    pool: Pool,
    migrated: OnceCell<()>,
}

impl Postgres {
    /// Connects at first use, so that it can start during an outage.
    pub fn new(url: &str, ca: Option<&Path>) -> Result<Self, Error> {
        // The parser's own message may quote the password.
        let invalid =
            |_| Error::Settings("write the URL like postgres://USER:PASSWORD@HOST/DATABASE?sslmode=require".into());
        let mut config: Config = url.replace("sslmode=verify-full", "sslmode=require").parse().map_err(invalid)?;
        // Certificates are always verified, which "prefer" would turn into a failure on most local servers.
        if ca.is_some() || config.get_ssl_mode() == SslMode::Prefer {
            config.ssl_mode(if ca.is_some() { SslMode::Require } else { SslMode::Disable });
        }
        config.application_name("spanferry").connect_timeout(Duration::from_secs(3));
        let pool =
            Pool::builder(Manager::new(config, tls(ca)?)).max_size(CONNECTIONS).build().map_err(Error::database)?;
        Ok(Self { pool, migrated: OnceCell::new() })
    }

    /// Runs `work` on a connection, which is thrown away if it hangs.
    async fn with<T>(
        &self,
        work: impl AsyncFnOnce(&mut Object) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T, Error> {
        let timed_out = |_| Error::Database(format!("no answer within {TIMEOUT:?}"));
        let mut client =
            tokio::time::timeout(TIMEOUT, self.pool.get()).await.map_err(timed_out)?.map_err(Error::database)?;
        let attempt = async {
            self.migrated.get_or_try_init(|| migrate(&mut client, WITHOUT_LOGS)).await?;
            work(&mut client).await.map_err(Error::database)
        };
        let outcome = tokio::time::timeout(TIMEOUT, attempt).await;
        outcome.inspect_err(|_| drop(Object::take(client))).map_err(timed_out)?
    }
}

fn tls(ca: Option<&Path>) -> Result<MakeRustlsConnect, Error> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(match ca {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .map_err(|error| Error::Settings(format!("{}: {error}", path.display())))?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(Error::database)?;
    Ok(MakeRustlsConnect::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

async fn migrate(client: &mut tokio_postgres::Client, target: usize) -> Result<(), Error> {
    // A role that may only read or write must get by on a schema that is up to date.
    if let Ok(row) = client.query_one(READ_VERSION, &[]).await
        && migrations(row.try_get(0).map_err(Error::database)?, target, "", "")?.is_empty()
    {
        return Ok(());
    }
    let transaction = client.transaction().await.map_err(Error::database)?;
    let version = async {
        transaction.batch_execute(&format!("SELECT pg_advisory_xact_lock({MIGRATION_LOCK}); {CREATE_VERSION}")).await?;
        transaction.query_one(READ_VERSION, &[]).await?.try_get(0)
    };
    let script = migrations(
        version.await.map_err(Error::database)?,
        target,
        "BYTEA",
        "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
    )?;
    transaction.batch_execute(&script).await.map_err(Error::database)?;
    transaction.commit().await.map_err(Error::database)
}

fn borrowed(parameters: &[Cell]) -> Vec<&(dyn ToSql + Sync)> {
    fn one(cell: &Cell) -> &(dyn ToSql + Sync) {
        match cell {
            Cell::Int(value) => value,
            Cell::Bytes(value) => value,
        }
    }
    parameters.iter().map(one).collect()
}

/// One statement, with an array for each column.
async fn insert_rows(transaction: &Transaction<'_>, insert: &Insert) -> Result<(), tokio_postgres::Error> {
    let Insert { into, on_conflict, rows } = insert;
    let (mut arguments, mut columns) = (Vec::new(), Vec::<Box<dyn ToSql + Send + Sync + '_>>::new());
    for (index, first) in rows[0].iter().enumerate() {
        let cells = rows.iter().map(|row| &row[index]);
        if let Cell::Int(_) = first {
            arguments.push(format!("${}::bigint[]", index + 1));
            columns.push(Box::new(cells.map(Cell::int).collect::<Vec<_>>()));
        } else {
            arguments.push(format!("${}::bytea[]", index + 1));
            columns.push(Box::new(cells.map(Cell::bytes).collect::<Vec<_>>()));
        }
    }
    let sql = format!("INSERT INTO {into} SELECT * FROM unnest({}) ON CONFLICT {on_conflict}", arguments.join(", "));
    let columns: Vec<&(dyn ToSql + Sync)> = columns.iter().map(|column| &**column as _).collect();
    transaction.execute(&sql, &columns).await.map(drop)
}

#[async_trait]
impl Database for Postgres {
    async fn insert(&self, inserts: Vec<Insert>) -> Result<(), Error> {
        self.with(async move |client| {
            // A transaction each, so that the few rows that all consumers update are not locked for long.
            for insert in &inserts {
                if !insert.rows.is_empty() {
                    let transaction = tokio_postgres::Client::transaction(client).await?;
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
            let rows = client.query(&sql, &borrowed(&parameters)).await?;
            rows.iter().map(|row| (0..row.len()).map(|column| cell(row, column)).collect()).collect()
        })
        .await
    }

    async fn change(&self, sql: &'static str, parameters: Row) -> Result<u64, Error> {
        self.with(async move |client| client.execute(sql, &borrowed(&parameters)).await).await
    }

    async fn migrate(&self, version: usize) -> Result<(), Error> {
        self.with(async move |client| Ok(migrate(client, version).await)).await?
    }

    fn log_writers(&self) -> usize {
        CONNECTIONS / 3
    }
}
