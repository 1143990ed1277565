//! Databases in a real ClickHouse.

use std::sync::LazyLock;

use serde_json::Value;
use spanferry_store::{ClickHouseSettings, Store};
use spanferry_xtask::clickhouse::{ClickHouse, PASSWORD};
use spanferry_xtask::net::loopback;
use spanferry_xtask::process::Scratch;

use crate::{RUNTIME, client};

/// A server for the tests that leave it running.
static SHARED: LazyLock<(ClickHouse, Scratch)> = LazyLock::new(start);

pub fn start() -> (ClickHouse, Scratch) {
    let scratch = Scratch::new().unwrap();
    (ClickHouse::start(scratch.path()).unwrap(), scratch)
}

#[derive(Clone)]
pub struct Database {
    pub name: String,
    pub http_port: u16,
    pub tcp_port: u16,
}

impl Database {
    /// One on the shared server. It does not exist until something creates it.
    pub fn fresh() -> Self {
        Self::on(&SHARED.0)
    }

    pub fn on(server: &ClickHouse) -> Self {
        Self {
            name: format!("test_{:016x}", fastrand::u64(..)),
            http_port: server.http_port,
            tcp_port: server.tcp_port,
        }
    }

    /// For `--backend`.
    pub fn url(&self) -> String {
        self.url_for("writer")
    }

    /// The users are those of [`spanferry_xtask::clickhouse`].
    pub fn url_for(&self, user: &str) -> String {
        format!("clickhouse+http://{user}:{PASSWORD}@{}/{}", loopback(self.http_port), self.name)
    }

    pub fn settings(&self) -> ClickHouseSettings {
        ClickHouseSettings::new(self.url())
    }

    pub fn store(&self) -> Store {
        Store::clickhouse(&self.settings()).unwrap()
    }

    /// Creates it, without tables.
    pub fn create(&self) {
        self.run("default", &format!("CREATE DATABASE IF NOT EXISTS {}", self.name)).unwrap();
    }

    /// The answer as tab-separated text, without the last line break.
    #[track_caller]
    pub fn sql(&self, statement: &str) -> String {
        self.try_sql(statement).unwrap()
    }

    pub fn try_sql(&self, statement: &str) -> Result<String, String> {
        self.run(&self.name, statement)
    }

    /// Each row as a JSON object.
    #[track_caller]
    pub fn rows(&self, query: &str) -> Vec<Value> {
        let text = self.sql(&format!("{query} FORMAT JSONEachRow"));
        text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The rows in a table, or 0 while it is missing.
    pub fn count(&self, table: &str) -> usize {
        self.try_sql(&format!("SELECT count() FROM {table}")).map_or(0, |count| count.parse().unwrap())
    }

    fn run(&self, database: &str, statement: &str) -> Result<String, String> {
        let url = format!("http://{}/?wait_end_of_query=1&database={database}", loopback(self.http_port));
        // Without the shared client's connections, which a restart would leave dead.
        let request = client::builder().build().unwrap().post(url).body(statement.to_owned());
        let answer = RUNTIME.block_on(client::send(request, &[])).map_err(|error| error.to_string())?;
        let text = answer.text().trim_end_matches('\n').to_owned();
        if answer.status == 200 { Ok(text) } else { Err(text) }
    }
}
