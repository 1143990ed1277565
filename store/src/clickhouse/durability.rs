//! Whether a table has the rows safely when ClickHouse confirms an insert.

use spanferry_schema::{Batch, Signal, Storer};

use super::schema::{DEDUPLICATION_WINDOW, SYNCED, Table};
use super::{ClickHouse, ClickHouseSettings};
use crate::Error;

/// What [`ClickHouseSettings::check`] found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Durability {
    /// The table, what a confirmation means for it, and its TTL.
    pub summary: String,
    /// What could lose or repeat rows, each with its remedy.
    pub risks: Vec<String>,
}

impl ClickHouseSettings {
    /// Prepares the signal's tables as a first batch does, makes an insert without rows, and judges the table.
    pub async fn check(&self, signal: Signal) -> Result<Durability, Error> {
        let clickhouse = ClickHouse::new(self)?;
        clickhouse.store(Batch::empty(signal)).await.map_err(|error| Error::Database(error.to_string()))?;
        let (table, _) = clickhouse.prepare(signal).await?;
        Ok(clickhouse.durability(&table).await)
    }
}

impl ClickHouse {
    pub(super) async fn durability(&self, table: &Table) -> Durability {
        let Table { name, engine, .. } = table;
        let is_on = |setting| table.setting(setting).is_some_and(|value| !["0", "false"].contains(&value));
        let is_synced = SYNCED.iter().all(|(setting, _)| is_on(setting));
        let sync = "set fsync_after_insert and fsync_part_directory to 1";
        let mut risks = Vec::new();
        let mut safe_by = is_synced.then(|| "synced to disk".to_owned());
        match engine.as_str() {
            "MergeTree" => {
                if !is_synced {
                    risks.push(format!(
                        "{name} confirms rows before they are on disk, so a power cut loses them; {sync}"
                    ));
                }
                if !is_on(DEDUPLICATION_WINDOW) {
                    risks.push(format!("{name} stores a repeated insert twice; set {DEDUPLICATION_WINDOW} to 10000"));
                }
            }
            "ReplicatedMergeTree" => match self.quorum(name).await {
                Some(replicas @ 2..) => safe_by = Some(format!("on {replicas} replicas")),
                _ if is_synced => {}
                _ => risks.push(format!(
                    "{name} may confirm rows that only one replica has, in memory; use a quorum of 2 or more, or {sync}"
                )),
            },
            "SharedMergeTree" => safe_by = Some("in shared storage".into()),
            "Distributed" => risks.push(format!(
                "{name} confirms rows once its shards do, whose tables are not checked; replicate those, or {sync}"
            )),
            _ => risks.push(format!("{name} has the engine {engine}, which may not keep every row; use MergeTree")),
        }
        let confirmed = safe_by.map(|how| format!(", and confirms rows once they are {how}")).unwrap_or_default();
        let ttl = table.ttl().map_or("it has no TTL".into(), |ttl| format!("its TTL is {ttl}"));
        Durability { summary: format!("{name} takes inserts{confirmed}; {ttl}"), risks }
    }

    /// How many replicas have an insert when it is confirmed. `None` if the user may not see how many there are.
    async fn quorum(&self, table: &str) -> Option<u32> {
        if let Some(replicas) = self.address.quorum {
            return Some(replicas.into());
        }
        let sql = format!(
            "SELECT toString(total_replicas) FROM system.replicas \
             WHERE database = {{database:String}} AND table = '{table}'"
        );
        let [replicas] = self.texts(&sql).await.ok()?.pop()?;
        Some(replicas.parse::<u32>().ok()? / 2 + 1)
    }
}
