//! Finding the server to talk to among the URL's hosts.

use std::error::Error as _;
use std::path::Path;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, LoadBalanceHosts, SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};

use super::tls::Tls;
use super::url::Url;
use crate::Error;

/// Dropping it closes the socket, even while an answer is awaited.
pub struct Connection {
    pub client: Client,
    driver: AbortHandle,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

pub struct Connector {
    servers: Vec<Config>,
    sessions: &'static [TargetSessionAttrs],
    tls: Tls,
}

impl Connector {
    pub fn new(url: &str, ca: Option<&Path>) -> Result<Self, Error> {
        let Url { servers, sessions, tls } = Url::parse(url)?;
        Ok(Self { servers, sessions, tls: Tls::new(&tls, ca)? })
    }

    async fn connect(&self, server: &Config, session: TargetSessionAttrs) -> Result<Connection, tokio_postgres::Error> {
        let is_socket_file = server.get_hostaddrs().is_empty() && matches!(server.get_hosts(), [Host::Unix(_)]);
        let attempts = if is_socket_file { &[SslMode::Disable] } else { self.tls.attempts };
        let attempt = |mode: SslMode| async move {
            let mut config = server.clone();
            config.ssl_mode(mode).target_session_attrs(session);
            let (client, connection) = config.connect(self.tls.connector.clone()).await?;
            Ok(Connection { client, driver: tokio::spawn(connection).abort_handle() })
        };
        match (attempt(attempts[0]).await, attempts.get(1)) {
            (Err(error), Some(&other)) if may_depend_on_tls(&error) => {
                if tls_cause(&error).is_some() {
                    tracing::warn!(
                        "TLS failed, so trying without it; set sslmode to forbid that: {}",
                        Error::causes(&error)
                    );
                }
                // Of two failures, the one that got further says more.
                let got_further = |second: &_| is_wrong_password(second) || is_other_session(second);
                attempt(other).await.map_err(|second| if got_further(&second) { second } else { error })
            }
            (outcome, _) => outcome,
        }
    }

    /// A host that accepts and then says nothing must not hide the others.
    fn patience(&self, server: &Config) -> Duration {
        server.get_connect_timeout().copied().filter(|_| self.servers.len() > 1).unwrap_or(Duration::MAX)
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection, Error> {
        let mut servers = Vec::from_iter(self.servers.iter().enumerate());
        if self.servers.iter().any(|server| server.get_load_balance_hosts() == LoadBalanceHosts::Random) {
            fastrand::shuffle(&mut servers);
        }
        let mut failures = vec![String::new(); servers.len()];
        for &session in self.sessions {
            for (index, server) in std::mem::take(&mut servers) {
                failures[index] = match tokio::time::timeout(self.patience(server), self.connect(server, session)).await
                {
                    Ok(Ok(connection)) => return Ok(connection),
                    Ok(Err(error)) if is_wrong_password(&error) => return Err(Error::database(error)),
                    Ok(Err(error)) => {
                        servers.extend(is_other_session(&error).then_some((index, server)));
                        describe(error)
                    }
                    Err(_) => format!("no answer within {:?}", self.patience(server)),
                };
            }
        }
        if failures.len() > 1 {
            // By number, since the hosts of a malformed URL may be a part of its password.
            (1..).zip(&mut failures).for_each(|(number, failure)| failure.insert_str(0, &format!("host {number}: ")));
        }
        Err(Error::Database(failures.join("; ")))
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        if connection.client.is_closed() { Err(RecycleError::message("it is closed")) } else { Ok(()) }
    }
}

fn io_cause(error: &tokio_postgres::Error) -> Option<&std::io::Error> {
    error.source()?.downcast_ref()
}

fn tls_cause(error: &tokio_postgres::Error) -> Option<&rustls::Error> {
    io_cause(error)?.get_ref()?.downcast_ref()
}

fn is_wrong_password(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_PASSWORD)
}

/// How the driver reports a server that does not meet `target_session_attrs`.
fn is_other_session(error: &tokio_postgres::Error) -> bool {
    io_cause(error).is_some_and(|cause| cause.kind() == std::io::ErrorKind::PermissionDenied)
}

/// A failed handshake, or a refusal by `pg_hba.conf` or PgBouncer. A passing fault must not lead to plaintext.
fn may_depend_on_tls(error: &tokio_postgres::Error) -> bool {
    let refusals = [SqlState::INVALID_AUTHORIZATION_SPECIFICATION, SqlState::PROTOCOL_VIOLATION];
    tls_cause(error).is_some() || error.code().is_some_and(|code| refusals.contains(code))
}

fn describe(error: tokio_postgres::Error) -> String {
    let remedy = match tls_cause(&error) {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "; name the certificate's authority with sslrootcert, or do without one with sslmode=no-verify"
        }
        _ => "",
    };
    format!("{}{remedy}", Error::causes(&error))
}
