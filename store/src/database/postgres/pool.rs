//! Connections that are used again only after they have worked.

use deadpool::managed::{self, Object, PoolError};
use tokio_postgres::Client;
use tokio_postgres::error::SqlState;

use super::connector::Connector;
use crate::Error;
use crate::database::TIMEOUT;

pub const CONNECTIONS: usize = 12;

pub struct Pool(managed::Pool<Connector>);

/// Closes its connection unless that is taken back, so also when the caller stops waiting.
struct InUse(Option<Object<Connector>>);

impl Drop for InUse {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl Pool {
    pub fn new(connector: Connector) -> Result<Self, Error> {
        managed::Pool::builder(connector).max_size(CONNECTIONS).build().map(Self).map_err(Error::database)
    }

    /// The outer error is that of getting a connection or an answer.
    pub async fn run<T>(
        &self,
        work: impl AsyncFnOnce(&mut Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<Result<T, tokio_postgres::Error>, Error> {
        let timed_out = |_| Error::Database(format!("no answer within {TIMEOUT:?}"));
        let connection = match tokio::time::timeout(TIMEOUT, self.0.get()).await.map_err(timed_out)? {
            Ok(connection) => connection,
            Err(PoolError::Backend(error)) => return Err(error),
            Err(error) => return Err(Error::database(error)),
        };
        let mut in_use = InUse(None);
        let outcome = tokio::time::timeout(TIMEOUT, work(&mut in_use.0.insert(connection).client)).await;
        match &outcome {
            Ok(Ok(_)) => drop(in_use.0.take()),
            Ok(Err(error)) if error.code().is_some_and(|code| *code != SqlState::READ_ONLY_SQL_TRANSACTION) => {}
            // The server is gone or is a standby. The idle connections lead to it too, but a new one may not.
            _ => drop(self.0.retain(|_, _| false)),
        }
        outcome.map_err(timed_out)
    }
}
