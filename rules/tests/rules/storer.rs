//! The wrapper around a storer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use parking_lot::Mutex;
use spanferry_rules::WithRules;
use spanferry_schema::{Batch, Forwarded, Outage, Signal, StoreError, Stored, Storer, async_trait};

use crate::rules;
use crate::wire::named;

#[derive(Default)]
struct Witness {
    is_down: AtomicBool,
    batches: Mutex<Vec<Batch>>,
    calls: Mutex<Vec<&'static str>>,
}

#[async_trait]
impl Storer for Witness {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        if self.is_down.load(Ordering::Relaxed) {
            return Err(StoreError::unavailable(Outage::Failing, "down"));
        }
        self.batches.lock().push(batch);
        Ok(Stored::ALL)
    }

    fn takes(&self, signal: Signal) -> bool {
        signal != Signal::Metrics
    }

    fn hurry(&self, _: Instant) {
        self.calls.lock().push("hurry");
    }

    async fn flush(&self) {
        self.calls.lock().push("flush");
    }
}

fn batch(names: &[&str]) -> Batch {
    Batch::parse(Vec::from_iter(names.iter().flat_map(|name| named(name)))).unwrap().batch
}

#[tokio::test]
async fn it_passes_on_what_is_not_a_batch() {
    let witness = Arc::new(Witness::default());
    let storer = WithRules::new(Arc::clone(&witness), rules("# None."));
    storer.hurry(Instant::now());
    storer.flush().await;
    assert_eq!(*witness.calls.lock(), ["hurry", "flush"]);
    assert!(storer.takes(Signal::Logs) && !storer.takes(Signal::Metrics));
    assert_eq!(storer.store(Batch::empty(Signal::Metrics)).await, Err(StoreError::not_taken(Signal::Metrics)));
}

#[tokio::test]
async fn drops_are_counted_once_the_rest_is_stored_with_its_headers() {
    let witness = Arc::new(Witness::default());
    let counts = Arc::new(Mutex::new(Vec::new()));
    let counted = Arc::clone(&counts);
    let rules = rules("[[drop]]\nid = 'pings'\nname = 'ping'\n[[mask]]\npattern = 'secret'");
    let storer = WithRules::new(Arc::clone(&witness), rules)
        .on_drop(move |_, dropped| counted.lock().push(format!("{} {}", dropped.rule, dropped.items)));
    let tenant = Forwarded::new([("x-scope-orgid", &b"shop"[..])]).unwrap();
    let mixed = batch(&["ping", "secret", "ping"]).with_forwarded(tenant.clone());

    witness.is_down.store(true, Ordering::Relaxed);
    assert!(storer.store(mixed.clone()).await.is_err());
    assert_eq!(storer.store(batch(&["ping"])).await, Ok(Stored::ALL));
    witness.is_down.store(false, Ordering::Relaxed);
    assert_eq!(storer.store(mixed).await, Ok(Stored::ALL));

    assert_eq!(*counts.lock(), ["pings 1", "pings 2"]);
    let stored = witness.batches.lock().remove(0);
    assert_eq!(stored.forwarded(), &tenant);
    assert_eq!(stored.describe(0), batch(&["***"]).describe(0));
    assert_eq!(stored.len(), 1);
}

#[tokio::test]
async fn it_follows_a_replacement() {
    let witness = Arc::new(Witness::default());
    let shared = rules("[[drop]]\nname = '*'");
    let storer = WithRules::new(Arc::clone(&witness), shared.clone());
    storer.store(batch(&["before"])).await.unwrap();
    shared.replace(&rules("# None."));
    storer.store(batch(&["after"])).await.unwrap();
    assert_eq!(Vec::from_iter(witness.batches.lock().iter().map(|batch| batch.otlp().to_vec())), [named("after")]);
}
