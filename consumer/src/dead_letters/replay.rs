//! Sends a group's dead letters to its backend again.

use std::sync::Arc;
use std::time::{Duration, Instant};

use spanferry_schema::{Batch, Outage, StoreError, Storer};
use spanferry_support::{Failure, retry};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{DeadLetterReader, Error, Kind, LetterId};

const ATTEMPTS: usize = 4;
/// How long an unreachable or throttling backend is waited for.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(15);

/// What became of a letter in a replay. Only a delivered one is left out of the next.
#[derive(Debug)]
#[allow(missing_docs)]
pub enum Replayed {
    Delivered {
        spans: usize,
    },
    Refused(String),
    /// A partial success or a likely repeat, and those were not asked for.
    NotAsked,
    /// There are no valid spans to send.
    Unsendable,
    /// The replay ends here.
    BackendDown(String),
}

/// One pass over a [`DeadLetterReader`].
pub struct Replay {
    /// Where the letters go.
    pub backend: Arc<dyn Storer>,
    /// Whether to send batches of which the backend already has a part, or is likely to have all.
    pub include_partial: bool,
    /// Ends the pass early, with its progress saved.
    pub stop: CancellationToken,
}

impl Replay {
    /// Blocks, so call it outside `runtime`'s workers. Progress is saved every second and at the end.
    pub fn run(
        &self,
        reader: &DeadLetterReader,
        runtime: &Handle,
        mut report: impl FnMut(LetterId, Replayed),
    ) -> Result<(), Error> {
        let mut index = reader.index.clone();
        let mut saved = Instant::now();
        for entry in reader.unfinished()? {
            let entry = entry.inspect_err(|_| _ = reader.store.save(&index))?;
            let Some(letter) = entry.letter.filter(|_| !entry.replayed) else { continue };
            let mut finished = letter.group != reader.group;
            if !finished {
                let outcome = match letter.batch() {
                    _ if matches!(letter.kind, Kind::Partial | Kind::Repeat) && !self.include_partial => {
                        Replayed::NotAsked
                    }
                    None => Replayed::Unsendable,
                    Some(batch) => match runtime.block_on(self.stop.run_until_cancelled(self.send(batch))) {
                        Some(outcome) => outcome,
                        None => break,
                    },
                };
                finished = matches!(outcome, Replayed::Delivered { .. });
                let backend_down = matches!(outcome, Replayed::BackendDown(_));
                report(entry.id, outcome);
                if backend_down {
                    break;
                }
            }
            if finished && let Some((_, done)) = index.get_mut(&entry.id.partition) {
                done.insert(entry.id.offset..entry.id.offset + 1);
            }
            if saved.elapsed() > Duration::from_secs(1) {
                reader.store.save(&index)?;
                saved = Instant::now();
            }
        }
        reader.store.save(&index)
    }

    async fn send(&self, batch: Batch) -> Replayed {
        let mut is_refused = false;
        let pause = |failure: Failure<'_>| {
            is_refused = failure.outage == Outage::Failing && failure.count >= ATTEMPTS;
            let time_left = OUTAGE_PATIENCE.saturating_sub(failure.elapsed);
            let tries_again = !is_refused && failure.delay <= time_left;
            tries_again.then(|| tokio::time::sleep(failure.delay))
        };
        let answer = retry(|| self.backend.store(batch.clone()), pause).await;
        match answer.map(|stored| stored.refused) {
            Ok(None) => Replayed::Delivered { spans: batch.len() },
            Ok(Some(refusal)) => Replayed::Refused(refusal.reason),
            Err(StoreError::Unavailable { reason, .. }) if !is_refused => Replayed::BackendDown(reason),
            Err(error) => Replayed::Refused(error.to_string()),
        }
    }
}
