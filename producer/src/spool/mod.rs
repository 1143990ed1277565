//! Holds batches on disk while Kafka cannot take them.

mod drain;
mod payload;

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use metrics::counter;
use parking_lot::Mutex;
use spanferry_buffer::disk::DiskLog;
use spanferry_buffer::kafka::TopicWriter;
use spanferry_schema::{Every, SpanBatch};
use tokio::sync::{Notify, OwnedSemaphorePermit, oneshot};
use tokio_util::sync::CancellationToken;

use self::payload::Encoder;
use crate::StartError;

const SPOOLED: &str = "spanferry_spans_spooled_total";
/// A group takes no further batch once it is this large.
const GROUP_BYTES: usize = 4 << 20;
const REFUSAL_LASTS: Duration = Duration::from_secs(10);

/// The state of a spool.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SpoolStatus {
    /// What waits for Kafka, compressed.
    pub bytes: u64,
    /// What is left of the cap.
    pub free_bytes: u64,
    /// Damaged entries and spans that Kafka will never take, in the `set-aside` folder.
    pub set_aside_bytes: u64,
    /// How long the oldest entry has waited.
    pub age: Duration,
    /// Why it refused a batch in the last few seconds, if it did.
    pub refusal: Option<String>,
}

struct Shared {
    log: DiskLog,
    appended: Notify,
    drain_is_stuck: AtomicBool,
    oldest: Mutex<Option<SystemTime>>,
    refusal: Mutex<Option<(Instant, String)>>,
}

/// The permit travels along, so that a batch whose sender gave up still counts while it waits for a slow disk.
type Append = (SpanBatch, OwnedSemaphorePermit, oneshot::Sender<Result<(), String>>);

pub struct Spool {
    shared: Arc<Shared>,
    /// Unbounded, since the storer bounds the bytes that wait.
    appends: Option<mpsc::Sender<Append>>,
    stop: CancellationToken,
    threads: Vec<JoinHandle<()>>,
}

impl Spool {
    pub fn start(folder: &Path, max_bytes: u64, writer: TopicWriter) -> Result<Self, StartError> {
        let log = DiskLog::open(folder, max_bytes).map_err(StartError::Spool)?;
        tracing::info!(folder = %log.path().display(), bytes = log.pending_bytes(), "opened the spool");
        counter!(SPOOLED).increment(0);
        let shared = Arc::new(Shared {
            log,
            appended: Notify::new(),
            drain_is_stuck: false.into(),
            oldest: Mutex::default(),
            refusal: Mutex::default(),
        });
        let (appends, inbox) = mpsc::channel();
        let mut spool = Self { shared, appends: Some(appends), stop: CancellationToken::new(), threads: Vec::new() };

        let encoder = Encoder::new()?;
        spool.spawn("spool-append", move |shared| append_in_groups(shared, &inbox, encoder))?;
        // A runtime of its own lets the drain block on the disk, and work in programs that have none.
        let stop = spool.stop.clone();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        spool.spawn("spool-drain", move |shared| {
            _ = runtime.block_on(stop.run_until_cancelled(drain::run(shared, &writer)))
        })?;
        Ok(spool)
    }

    fn spawn(&mut self, name: &str, run: impl FnOnce(&Shared) + Send + 'static) -> io::Result<()> {
        let shared = Arc::clone(&self.shared);
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(move || run(&shared))?);
        Ok(())
    }

    /// Returns once the batch is synced.
    pub async fn append(&self, batch: SpanBatch, permit: OwnedSemaphorePermit) -> Result<(), String> {
        let (answer, answered) = oneshot::channel();
        let _ = self.appends.as_ref().map(|appends| appends.send((batch, permit, answer)));
        answered.await.unwrap_or_else(|_| Err("it has stopped".into()))
    }

    pub fn is_empty(&self) -> bool {
        self.shared.log.pending_bytes() == 0
    }

    /// Whether the drain has something to send, and can read it.
    pub fn is_draining(&self) -> bool {
        !self.is_empty() && !self.shared.drain_is_stuck.load(Ordering::Relaxed)
    }

    pub fn status(&self) -> SpoolStatus {
        let Shared { log, oldest, refusal, .. } = &*self.shared;
        SpoolStatus {
            bytes: log.pending_bytes(),
            free_bytes: log.free_bytes(),
            set_aside_bytes: log.set_aside_bytes(),
            age: oldest.lock().and_then(|written| written.elapsed().ok()).unwrap_or_default(),
            refusal: refusal.lock().clone().filter(|(at, _)| at.elapsed() < REFUSAL_LASTS).map(|(_, cause)| cause),
        }
    }
}

impl Drop for Spool {
    /// Waits for the threads, so that the folder can be opened again at once.
    fn drop(&mut self) {
        self.appends = None;
        self.stop.cancel();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

/// Batches that arrive during one sync share the next.
fn append_in_groups(shared: &Shared, inbox: &mpsc::Receiver<Append>, mut encoder: Encoder) {
    let mut warnings = Every::default();
    while let Ok(first) = inbox.recv() {
        let (mut payloads, mut waiting, mut bytes, mut spans) = (Vec::new(), Vec::new(), 0, 0);
        for (batch, _permit, answer) in [first].into_iter().chain(inbox.try_iter()) {
            match encoder.encode(&batch) {
                Ok(payload) => {
                    (bytes, spans) = (bytes + payload.len(), spans + batch.len());
                    payloads.push(payload);
                    waiting.push(answer);
                }
                Err(error) => _ = answer.send(Err(error.to_string())),
            }
            if bytes >= GROUP_BYTES {
                break;
            }
        }
        let outcome = shared.log.append(&payloads).map_err(|error| error.to_string());
        *shared.refusal.lock() = outcome.clone().err().map(|cause| (Instant::now(), cause));
        match &outcome {
            Ok(()) => {
                counter!(SPOOLED).increment(spans as u64);
                shared.appended.notify_one();
            }
            Err(cause) if warnings.is_due() => {
                tracing::error!("the spool takes no more, so senders are told to retry: {cause}");
            }
            Err(_) => {}
        }
        waiting.into_iter().for_each(|answer| _ = answer.send(outcome.clone()));
    }
}
