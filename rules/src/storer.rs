use std::time::Instant;

use spanferry_schema::{Batch, Signal, StoreError, Stored, Storer, async_trait};

use crate::{Applied, Dropped, Rules};

type Observer = Box<dyn Fn(Signal, &Dropped) + Send + Sync>;

/// A storer that applies rules to each batch before another one sees it. What they drop is confirmed as stored.
pub struct WithRules<S> {
    storer: S,
    rules: Rules,
    on_drop: Observer,
}

impl<S: Storer> WithRules<S> {
    /// Puts `rules` in front of `storer`.
    pub fn new(storer: S, rules: Rules) -> Self {
        Self { storer, rules, on_drop: Box::new(|_, _| {}) }
    }

    /// Has `observer` told of drops once the rest of their batch is stored, so that a retry is not counted twice.
    #[must_use]
    pub fn on_drop(self, observer: impl Fn(Signal, &Dropped) + Send + Sync + 'static) -> Self {
        Self { on_drop: Box::new(observer), ..self }
    }
}

#[async_trait]
impl<S: Storer> Storer for WithRules<S> {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        let signal = batch.signal();
        if !self.takes(signal) {
            return Err(StoreError::not_taken(signal));
        }
        let Applied { batch, dropped } = self.rules.apply(batch)?;
        let stored = if batch.is_empty() { Stored::ALL } else { self.storer.store(batch).await? };
        for by_rule in &dropped {
            (self.on_drop)(signal, by_rule);
        }
        Ok(stored)
    }

    fn takes(&self, signal: Signal) -> bool {
        self.storer.takes(signal)
    }

    fn hurry(&self, until: Instant) {
        self.storer.hurry(until);
    }

    async fn flush(&self) {
        self.storer.flush().await;
    }
}
