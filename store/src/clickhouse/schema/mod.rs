//! The tables: what they are, and making them what they should be.

mod definitions;
mod describe;
mod layout;

use std::time::Duration;

use spanferry_schema::Signal;

use self::definitions::{DEDUPLICATION, Definition, LOOKUP, VIEW};
pub use self::definitions::{DEDUPLICATION_WINDOW, SYNCED};
pub use self::describe::Table;
pub use self::layout::Layout;
use super::ClickHouse;
use super::address::quote;
use super::failure::Failure;
use super::server_run::Sighting;

impl ClickHouse {
    /// The signal's table, after creating what is missing and adding the settings that make an insert durable.
    pub(super) async fn prepare(&self, signal: Signal) -> Result<(Table, Sighting), Failure> {
        let name = Definition::of(signal).name;
        let mut found = self.describe().await?;
        let creations = self.creations(signal, &found).await?;
        for statement in &creations {
            self.client.run(statement, &[]).await?;
        }
        let companion = found.table(LOOKUP.name).filter(|_| signal == Signal::Traces);
        let alterations = found.table(name).into_iter().chain(companion).filter_map(|table| self.alteration(table));
        let mut has_changed = !creations.is_empty();
        for statement in Vec::from_iter(alterations) {
            match self.client.run(&statement, &[]).await {
                Ok(_) => has_changed = true,
                // A user who may only insert goes on with the table as it is, and is told the risk.
                Err(Failure::Exception { .. }) => {}
                Err(failure) => return Err(failure),
            }
        }
        if has_changed {
            found = self.describe().await?;
        }
        let hidden = || Failure::Unusable(format!("ClickHouse does not show {name}; grant the user INSERT on it"));
        Ok((found.table(name).ok_or_else(hidden)?.clone(), found.sighting))
    }

    async fn creations(&self, signal: Signal, found: &describe::Description) -> Result<Vec<String>, Failure> {
        let main = Definition::of(signal);
        let is_missing = |name| found.table(name).is_none();
        let retention = self.retention.lock().age;
        // Grafana finds no trace that the lookup table lacks, so none is added to a table that has rows without it.
        let has_lookup = signal == Signal::Traces
            && (is_missing(main.name) || !is_missing(VIEW) || found.table(LOOKUP.name).is_some_and(Table::is_ours));
        let mut statements = Vec::new();
        if is_missing(main.name) && !self.has_database().await? {
            let database = quote(&self.address.database);
            statements.push(format!("CREATE DATABASE IF NOT EXISTS {database}{}", self.address.on_cluster()));
        }
        // In this order, whoever sees only some of them knows to create the others.
        if has_lookup && is_missing(LOOKUP.name) {
            statements.push(LOOKUP.create(&self.address, retention));
        }
        if is_missing(main.name) {
            statements.push(main.create(&self.address, retention));
        }
        if has_lookup && is_missing(VIEW) {
            statements.push(definitions::create_view(&self.address));
        } else if has_lookup && found.table(main.name).is_none_or(|table| table.is_ours() && !table.feeds(VIEW)) {
            statements.push(definitions::reattach_view(&self.address));
        }
        Ok(statements)
    }

    /// Adds the settings that a table on one server does not state. What it states is its owner's choice.
    fn alteration(&self, table: &Table) -> Option<String> {
        let unstated = SYNCED.iter().chain([&DEDUPLICATION]).filter(|(name, _)| table.setting(name).is_none());
        let settings = Vec::from_iter(unstated.map(|(name, value)| format!("{name} = {value}"))).join(", ");
        let is_needed = table.engine == "MergeTree" && !settings.is_empty();
        is_needed.then(|| format!("ALTER TABLE {} MODIFY SETTING {settings}", self.address.table(&table.name)))
    }

    pub(super) async fn alter_retention(&self, age: Duration) -> Result<(), Failure> {
        let found = self.describe().await?;
        let tables = [Signal::Traces, Signal::Logs].map(|signal| (signal, Definition::of(signal)));
        for (signal, definition) in [(Signal::Traces, &LOOKUP)].into_iter().chain(tables) {
            // Another process may write it, with another retention.
            if !self.has_written(signal).await {
                continue;
            }
            let ttl = definition.ttl(age);
            if found.table(definition.name).is_some_and(|table| table.is_ours() && table.ttl() != Some(&ttl)) {
                let table = self.address.table(definition.name) + &self.address.on_cluster();
                self.client.run(&format!("ALTER TABLE {table} MODIFY TTL {ttl}"), &[]).await?;
                tracing::info!(table = definition.name, "its TTL is now {ttl}, as --store-retention says");
            }
        }
        Ok(())
    }
}
