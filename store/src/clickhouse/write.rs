//! Storing a batch.

use std::sync::Arc;

use spanferry_schema::{Batch, PerSignal, Signal, StoreError, Stored, Storer, async_trait};
use tokio::sync::Mutex;

use super::failure::Failure;
use super::insert::{self, Insert};
use super::schema::Layout;
use super::server_run::ServerRun;
use super::{ClickHouse, rows};

/// Sent with every insert, since a user's profile may say otherwise.
const SETTINGS: [(&str, &str); 5] = [
    // The batches are large already, and only a plain insert reports the rows that it wrote.
    ("async_insert", "0"),
    ("wait_for_async_insert", "1"),
    ("distributed_foreground_insert", "1"),
    ("insert_deduplicate", "1"),
    ("deduplicate_blocks_in_dependent_materialized_views", "1"),
];

#[derive(Default)]
pub struct Writer(PerSignal<Mutex<Known>>);

/// What is known of one signal's table.
#[derive(Default)]
struct Known {
    /// Forgotten after any failure, since the table or the server may be another by then.
    layout: Option<Arc<Layout>>,
    run: ServerRun,
    was_prepared: bool,
}

impl ClickHouse {
    pub(super) async fn has_written(&self, signal: Signal) -> bool {
        self.writer.0[signal].lock().await.was_prepared
    }

    /// The table's layout, and what goes into a token besides the rows.
    async fn target(&self, signal: Signal) -> Result<(Arc<Layout>, u64), Failure> {
        let mut known = self.writer.0[signal].lock().await;
        let layout = match known.layout.clone() {
            Some(layout) => layout,
            None => {
                let (table, sighting) = self.prepare(signal).await?;
                let layout = Arc::new(self.fit(signal, &table).await?);
                if !std::mem::replace(&mut known.was_prepared, true) {
                    self.retention.lock().is_applied = false;
                    self.durability(&table).await.risks.iter().for_each(|risk| tracing::warn!("{risk}"));
                }
                known.run.see(sighting);
                Arc::clone(known.layout.insert(layout))
            }
        };
        // Keeper takes the token together with the part, and the repeat may go to another replica.
        let run = if layout.is_replicated { 0 } else { known.run.id() };
        Ok((layout, run))
    }

    async fn insert(&self, batch: &Batch, layout: Arc<Layout>, run: u64) -> Result<(), Failure> {
        let encode = {
            let (batch, layout) = (batch.clone(), Arc::clone(&layout));
            move || insert::encode(&batch, &layout, run)
        };
        let encoded = tokio::task::spawn_blocking(encode).await;
        let Insert { body, token } = encoded.map_err(|error| Failure::Unusable(error.to_string()))??;
        let quorum = self.address.quorum.map_or("auto".into(), |replicas| replicas.to_string());
        // So that missing replicas are named as the cause, and not the time-out.
        let quorum_timeout = (self.client.timeout / 2).as_millis().to_string();
        let mut query = Vec::from(SETTINGS);
        query.extend([("insert_quorum", &*quorum), ("insert_quorum_timeout", &quorum_timeout)]);
        query.extend([("insert_deduplication_token", &*token), ("query", &layout.statement)]);
        self.client.insert(&query, body, batch.len()).await
    }
}

#[async_trait]
impl Storer for ClickHouse {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        let signal = batch.signal();
        if !self.takes(signal) {
            return Err(StoreError::not_taken(signal));
        }
        let (layout, run) = self.target(signal).await.map_err(Failure::blameless)?;
        let mut waiting = vec![batch];
        while let Some(batch) = waiting.pop() {
            match self.insert(&batch, Arc::clone(&layout), run).await {
                Ok(()) => {}
                Err(failure) if failure.needs_split() && batch.len() > 1 => waiting.extend(halves_by_time(&batch)),
                Err(failure) => {
                    let mut known = self.writer.0[signal].lock().await;
                    known.layout = None;
                    if failure.may_have_spent_token() {
                        known.run.renew();
                    }
                    return Err(failure.into());
                }
            }
        }
        Ok(Stored::ALL)
    }

    fn takes(&self, signal: Signal) -> bool {
        matches!(signal, Signal::Traces | Signal::Logs)
    }
}

/// Tables are partitioned by time, so each of these has about half the partitions.
fn halves_by_time(batch: &Batch) -> [Batch; 2] {
    let keys = Vec::from_iter(batch.parts().map(|item| rows::time(batch.signal(), item.span)).zip(0_usize..));
    let middle = *keys.clone().select_nth_unstable(keys.len() / 2).1;
    [batch.filter(|index| keys[index] < middle), batch.filter(|index| keys[index] >= middle)]
}
