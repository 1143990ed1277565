//! Spans and log records in ClickHouse, in the tables of the OpenTelemetry Collector's exporter.

mod address;
mod client;
mod durability;
mod failure;
mod insert;
mod read;
mod rows;
mod schema;
mod server_run;
mod write;

use std::path::PathBuf;
use std::time::Duration;

use parking_lot::Mutex;

use self::address::Address;
use self::client::Client;
pub use self::durability::Durability;
use self::write::Writer;
use crate::{Error, Store};

/// Where a ClickHouse is, and how to talk to it. It has no `Debug`, since a URL may hold a password.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClickHouseSettings {
    /// `clickhouse+http(s)://[USER:PASSWORD@]HOST[:PORT]/DATABASE`. With `?cluster=NAME`, missing tables are created
    /// on that cluster, replicated. `quorum=N` is how many replicas must have an insert, a majority by default.
    pub url: String,
    /// An authority (PEM) to trust instead of the system's.
    pub ca: Option<PathBuf>,
    /// How long one request may take.
    pub timeout: Duration,
    /// How long the tables that are created keep a row after storing it. With `None`, that is until [`Store::expire`].
    pub retention: Option<Duration>,
}

impl ClickHouseSettings {
    /// Settings with the defaults: 30 seconds, and no retention.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), ca: None, timeout: Duration::from_secs(30), retention: None }
    }
}

impl Store {
    /// Connects at first use. The first batch of a signal creates its tables, if they are missing.
    pub fn clickhouse(settings: &ClickHouseSettings) -> Result<Self, Error> {
        ClickHouse::new(settings).map(Self::new)
    }
}

pub(crate) struct ClickHouse {
    address: Address,
    client: Client,
    writer: Writer,
    retention: Mutex<Retention>,
}

#[derive(Clone, Copy)]
struct Retention {
    age: Option<Duration>,
    /// It is applied once, so that processes which disagree do not alter the tables in turns.
    is_applied: bool,
}

impl ClickHouse {
    fn new(settings: &ClickHouseSettings) -> Result<Self, Error> {
        let address = Address::parse(&settings.url)?;
        let client = Client::new(&address, settings)?;
        let retention = Mutex::new(Retention { age: settings.retention, is_applied: false });
        Ok(Self { address, client, writer: Writer::default(), retention })
    }

    /// The answer to `sql`, in the format that it names. A table or database that is missing gives no bytes.
    ///
    /// Each parameter fills the `{NAME:Type}` of its name. Its value is in ClickHouse's escaped form, and all of them
    /// have to fit in a URL of 64 KiB. No setting is sent, so that a read-only user can search.
    pub(crate) async fn select(&self, sql: &str, parameters: &[(String, String)]) -> Result<Vec<u8>, Error> {
        let names = Vec::from_iter(parameters.iter().map(|(name, _)| format!("param_{name}")));
        let values = parameters.iter().map(|(_, value)| value.as_str());
        let mut query = Vec::from_iter(names.iter().map(String::as_str).zip(values));
        query.push(("database", &self.address.database));
        match self.client.run(sql, &query).await {
            Err(failure) if failure.is_missing_table() => Ok(Vec::new()),
            answer => Ok(answer?),
        }
    }

    /// Has ClickHouse delete rows at this age from the tables that Spanferry created. Others keep their own TTL.
    pub(crate) async fn set_retention(&self, age: Duration) -> Result<(), Error> {
        {
            let mut retention = self.retention.lock();
            if retention.is_applied && retention.age == Some(age) {
                return Ok(());
            }
            *retention = Retention { age: Some(age), is_applied: true };
        }
        Ok(self.alter_retention(age).await.inspect_err(|_| self.retention.lock().is_applied = false)?)
    }
}
