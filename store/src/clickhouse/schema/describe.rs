//! What the database has. Any right to a table lets a user see its description.

use std::time::{Duration, Instant};

use super::definitions::COMMENT;
use crate::clickhouse::ClickHouse;
use crate::clickhouse::failure::Failure;
use crate::clickhouse::server_run::Sighting;

#[derive(Debug, Clone)]
pub struct Table {
    pub name: String,
    pub engine: String,
    /// The engine with its keys, TTL and settings.
    clauses: String,
    comment: String,
    /// The names of the views that its inserts feed, with commas between them.
    views: String,
}

impl Table {
    pub fn is_ours(&self) -> bool {
        self.comment == COMMENT
    }

    pub fn feeds(&self, view: &str) -> bool {
        self.views.split(',').any(|name| name == view)
    }

    /// Whether Keeper holds its parts' names, as it does in ClickHouse Cloud.
    pub fn is_replicated(&self) -> bool {
        self.engine.starts_with("Replicated") || self.engine.starts_with("Shared")
    }

    /// `None` if it is left to the server's default.
    pub fn setting(&self, name: &str) -> Option<&str> {
        let (_, settings) = self.clauses.rsplit_once(" SETTINGS ")?;
        let value = settings.split(", ").find_map(|setting| setting.strip_prefix(name)?.strip_prefix(" = "))?;
        Some(value.trim_matches('\''))
    }

    pub fn ttl(&self) -> Option<&str> {
        self.clauses.split_once(" TTL ")?.1.split(" SETTINGS ").next()
    }
}

pub struct Description {
    tables: Vec<Table>,
    pub sighting: Sighting,
}

impl Description {
    pub fn table(&self, name: &str) -> Option<&Table> {
        self.tables.iter().find(|table| table.name == name)
    }
}

impl ClickHouse {
    /// The rows of a query whose columns are all strings. `{database:String}` stands for the database's name.
    pub(in crate::clickhouse) async fn texts<const N: usize>(&self, sql: &str) -> Result<Vec<[String; N]>, Failure> {
        let database = self.address.database.replace('\\', "\\\\").replace('\t', "\\t").replace('\n', "\\n");
        let sql = format!("{sql} FORMAT JSONCompactEachRow");
        let answer = self.client.run(&sql, &[("param_database", &database)]).await?;
        let rows = serde_json::Deserializer::from_slice(&answer).into_iter::<Vec<String>>();
        rows.map(|row| row.ok()?.try_into().ok()).collect::<Option<_>>().ok_or(Failure::Foreign(200))
    }

    pub(super) async fn describe(&self) -> Result<Description, Failure> {
        let asked = Instant::now();
        let times = self.texts("SELECT toString(uptime()), toString(toUnixTimestamp(now()))").await?;
        let numbers = times.first().and_then(|[uptime, clock]| Some((uptime.parse().ok()?, clock.parse().ok()?)));
        let (uptime, clock) = numbers.ok_or(Failure::Foreign(200))?;
        let sighting = Sighting { asked, answered: Instant::now(), uptime: Duration::from_secs(uptime), clock };
        let sql = "SELECT name, engine, engine_full, comment, arrayStringConcat(dependencies_table, ',') \
                   FROM system.tables WHERE database = {database:String} AND startsWith(name, 'otel_')";
        let table = |[name, engine, clauses, comment, views]: [_; 5]| Table { name, engine, clauses, comment, views };
        Ok(Description { tables: self.texts(sql).await?.into_iter().map(table).collect(), sighting })
    }

    /// Asked first, since creating it needs a right even when it exists.
    pub(super) async fn has_database(&self) -> Result<bool, Failure> {
        Ok(!self.texts::<1>("SELECT name FROM system.databases WHERE name = {database:String}").await?.is_empty())
    }
}
