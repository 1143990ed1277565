use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use spanferry_schema::{Batch, Signal, StoreError, Stored, Storer, async_trait};

/// Chooses a batch's storer, and so its topic, by the value of one of its forwarded headers.
pub struct HeaderRouter {
    header: String,
    default: Arc<dyn Storer>,
    routes: BTreeMap<String, Arc<dyn Storer>>,
}

impl HeaderRouter {
    /// A batch without the header goes to `default`. One with a value that `routes` lacks is rejected.
    pub fn new(header: &str, default: Arc<dyn Storer>, routes: BTreeMap<String, Arc<dyn Storer>>) -> Self {
        Self { header: header.to_ascii_lowercase(), default, routes }
    }

    fn storers(&self) -> impl Iterator<Item = &Arc<dyn Storer>> {
        self.routes.values().chain([&self.default])
    }

    /// The refusal does not list the allowed values, since they may be other tenants' names.
    fn choose(&self, batch: &Batch) -> Result<&Arc<dyn Storer>, StoreError> {
        let Some((name, value)) = batch.forwarded().iter().find(|(name, _)| *name == self.header) else {
            return Ok(&self.default);
        };
        let unknown = || {
            format!("the header {name} has the value {value:?}, for which no topic of {} is allowed", batch.signal())
        };
        self.routes.get(value).ok_or_else(|| StoreError::Rejected(unknown()))
    }
}

#[async_trait]
impl Storer for HeaderRouter {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        self.choose(&batch)?.store(batch).await
    }

    fn takes(&self, signal: Signal) -> bool {
        self.default.takes(signal)
    }

    fn hurry(&self, until: Instant) {
        self.storers().for_each(|storer| storer.hurry(until));
    }

    async fn flush(&self) {
        for storer in self.storers() {
            storer.flush().await;
        }
    }
}
