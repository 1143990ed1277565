//! Batches in a [`DiskLog`]: a gateway's spool, or the whole buffer on a machine without Kafka.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Condvar, Mutex};
use spanferry_schema::{Batch, Encoding, LogThrottle, Outage, Signal, StoreError, Stored, Storer, async_trait};
use spanferry_support::Meter;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::payload::{self, Encoder};
use super::{DiskLog, Error, Found, Position};

pub const SET_ASIDE: &str = "spanferry_spool_set_aside_total";
/// A group takes no further batch once it is this large.
const GROUP_BYTES: usize = 4 << 20;
/// What may wait for a slow disk. A batch above it passes alone.
const MAX_WAITING_BYTES: usize = 256 << 20;
const REFUSAL_LASTS: Duration = Duration::from_secs(10);

/// The state of a [`DiskStorer`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct DiskStatus {
    /// What is not yet released, compressed.
    pub bytes: u64,
    /// What is left of the cap.
    pub free_bytes: u64,
    /// What could not be passed on, in the `set-aside` folder.
    pub set_aside_bytes: u64,
    /// How long the oldest entry has waited.
    pub age: Duration,
    /// Why it refused a batch in the last few seconds, if it did.
    pub refusal: Option<String>,
}

/// A batch that was read back.
#[derive(Debug)]
#[non_exhaustive]
pub struct Entry {
    /// Its spans.
    pub batch: Batch,
    /// When it was appended.
    pub written: SystemTime,
    /// Whether it was put back after tail sampling had kept it.
    pub is_sampled: bool,
}

struct Shared {
    log: DiskLog,
    /// How many batches this run has appended.
    appended: Mutex<u64>,
    grown: Condvar,
    refusal: Mutex<Option<(Instant, String)>>,
}

/// The permit travels along, so that a batch whose sender gave up still counts while it waits.
type Append = (Batch, OwnedSemaphorePermit, oneshot::Sender<Result<(), String>>);

/// Confirms a batch once it is synced. Batches that arrive during one sync share the next.
pub struct DiskStorer {
    meter: Meter,
    shared: Arc<Shared>,
    waiting: Arc<Semaphore>,
    appender: Option<(mpsc::Sender<Append>, JoinHandle<()>)>,
}

impl DiskStorer {
    /// Opens or creates a log of spans in `folder`, which is locked until this is dropped.
    pub fn open(folder: &Path, max_bytes: u64) -> Result<Self, Error> {
        Self::open_as(Signal::Traces, folder, max_bytes)
    }

    /// The same for any signal. Each needs a folder of its own.
    pub fn open_as(signal: Signal, folder: &Path, max_bytes: u64) -> Result<Self, Error> {
        let meter = Meter::new(signal, &[]);
        let log = DiskLog::open(folder, max_bytes)?;
        tracing::info!(folder = %log.path().display(), bytes = log.pending_bytes(), "opened the disk log");
        for reason in ["damaged", "too_large", "refused"] {
            meter.with("reason", reason).counter(SET_ASIDE).increment(0);
        }
        let shared =
            Arc::new(Shared { log, appended: Mutex::new(0), grown: Condvar::new(), refusal: Mutex::default() });
        let (appends, receiver) = mpsc::channel();
        let thread = Encoder::new().and_then(|encoder| {
            let shared = Arc::clone(&shared);
            std::thread::Builder::new()
                .name("disk-append".into())
                .spawn(move || append_in_groups(&shared, &receiver, encoder))
        });
        let thread = thread.map_err(|cause| Error::Io { folder: folder.to_owned(), cause })?;
        Ok(Self {
            meter,
            shared,
            waiting: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            appender: Some((appends, thread)),
        })
    }

    /// The signal that it holds.
    pub fn signal(&self) -> Signal {
        self.meter.signal()
    }

    fn count_set_aside(&self, reason: &'static str) {
        self.meter.with("reason", reason).counter(SET_ASIDE).increment(1);
    }

    /// The log itself, for releasing what was passed on.
    pub fn log(&self) -> &DiskLog {
        &self.shared.log
    }

    /// What follows `from`, and the position behind it. Damage is set aside and reported, and gives no entry.
    pub fn read(&self, from: Position) -> Result<Option<(Option<Entry>, Position)>, Error> {
        let Some((found, behind)) = self.log().read(from)? else { return Ok(None) };
        match found {
            Found::Entry { payload, written } => match payload::decode(&payload) {
                Ok(batch) => {
                    let entry = Entry { batch, written, is_sampled: payload::is_sampled(&payload) };
                    return Ok(Some((Some(entry), behind)));
                }
                Err(error) => {
                    let kept_in = self.log().set_aside(behind, "unreadable", &payload)?;
                    tracing::error!(?kept_in, "set aside an entry of the disk log that cannot be read: {error}");
                    self.count_set_aside("damaged");
                }
            },
            Found::TornTail { bytes } => {
                tracing::warn!(bytes, "skipped the end of a file of the disk log, where a write was cut short")
            }
            Found::Damage { bytes, kept_in } => {
                tracing::error!(
                    bytes,
                    ?kept_in,
                    "set aside a damaged stretch of the disk log; its spans are not delivered"
                );
                self.count_set_aside("damaged");
            }
        }
        Ok(Some((None, behind)))
    }

    /// Keeps spans of the entry before `behind` that are too large for where it goes, as an OTLP request.
    pub fn set_aside_oversized(
        &self,
        behind: Position,
        oversized: &Batch,
        limit: usize,
    ) -> Result<std::path::PathBuf, Error> {
        // An entry's pieces share its position, so the first span tells their files apart. Other items have no ID.
        let first = match oversized.ids().next().filter(|_| oversized.signal() == Signal::Traces) {
            Some((_, span_id)) => span_id.to_string(),
            None => format!("{:08x}", crc32fast::hash(oversized.otlp())),
        };
        let kept_in = self.log().set_aside(behind, &format!("{first}-over-{limit}.binpb"), oversized.otlp())?;
        self.count_set_aside("too_large");
        Ok(kept_in)
    }

    /// Keeps spans of the entry before `behind` that Kafka refuses, as an OTLP request, with the reason beside them.
    pub fn set_aside_refused(
        &self,
        behind: Position,
        refused: &Batch,
        reason: &str,
    ) -> Result<std::path::PathBuf, Error> {
        // An entry's pieces share its position, and may share a span ID too.
        let name = format!("{:08x}-refused", crc32fast::hash(refused.otlp()));
        let headers: String = refused.forwarded().iter().map(|(name, value)| format!("{name}: {value}\n")).collect();
        let note = format!("{}\n{reason}\n{headers}", refused.describe(0).unwrap_or_default());
        self.log().set_aside(behind, &format!("{name}.txt"), note.as_bytes())?;
        let kept_in = self.log().set_aside(behind, &format!("{name}.binpb"), refused.otlp())?;
        self.count_set_aside("refused");
        Ok(kept_in)
    }

    /// Moves spans that have to wait to the end of the log, so that their entries can be released. Blocks.
    pub fn put_back(&self, batches: &[Batch], written: SystemTime) -> Result<(), Error> {
        let encode = || {
            let mut encoder = Encoder::new()?;
            batches.iter().map(|batch| encoder.encode(batch)).collect::<std::io::Result<Vec<_>>>()
        };
        let payloads = encode().map_err(|cause| Error::Io { folder: self.log().path().to_owned(), cause })?;
        self.log().append_again(&payloads, written)
    }

    /// The same for spans that tail sampling has kept, and must not judge again.
    pub fn put_back_sampled(&self, spans: &Batch, written: SystemTime) -> Result<(), Error> {
        let payload = Encoder::new().and_then(|mut encoder| encoder.encode_sampled(spans));
        let payload = payload.map_err(|cause| Error::Io { folder: self.log().path().to_owned(), cause })?;
        self.log().append_again(&[payload], written)
    }

    /// How many batches were appended since it was opened.
    pub fn appended(&self) -> u64 {
        *self.shared.appended.lock()
    }

    /// Blocks until [`DiskStorer::appended`] exceeds `seen`, or for `patience`.
    pub fn wait_for_more(&self, seen: u64, patience: Duration) {
        self.shared.grown.wait_while_for(&mut self.shared.appended.lock(), |appended| *appended <= seen, patience);
    }

    /// Its state now.
    pub fn status(&self) -> DiskStatus {
        let Shared { log, refusal, .. } = &*self.shared;
        DiskStatus {
            bytes: log.pending_bytes(),
            free_bytes: log.free_bytes(),
            set_aside_bytes: log.set_aside_bytes(),
            age: log.oldest().and_then(|written| written.elapsed().ok()).unwrap_or_default(),
            refusal: refusal.lock().clone().filter(|(at, _)| at.elapsed() < REFUSAL_LASTS).map(|(_, cause)| cause),
        }
    }
}

#[async_trait]
impl Storer for DiskStorer {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        if !self.takes(batch.signal()) {
            return Err(StoreError::not_taken(batch.signal()));
        }
        // What is here may go to Kafka one day.
        Encoding::OtlpProto.check_expansion(&batch)?;
        let permit = Arc::clone(&self.waiting).try_acquire_many_owned(batch.otlp().len().min(MAX_WAITING_BYTES) as u32);
        let permit = permit.map_err(|_| {
            StoreError::unavailable(
                Outage::Throttled,
                format!("too many {} are waiting for the disk", self.signal().items()),
            )
        })?;
        let (answer, answered) = oneshot::channel();
        let _ = self.appender.as_ref().map(|(appends, _)| appends.send((batch, permit, answer)));
        let outcome = answered.await.unwrap_or_else(|_| Err("it has stopped".into()));
        outcome
            .map(|()| Stored::ALL)
            .map_err(|cause| StoreError::unavailable(Outage::Failing, format!("the disk log takes no more ({cause})")))
    }

    fn takes(&self, signal: Signal) -> bool {
        signal == self.signal()
    }
}

impl Drop for DiskStorer {
    /// Waits for the thread, so that the folder can be opened again at once.
    fn drop(&mut self) {
        if let Some((appends, thread)) = self.appender.take() {
            drop(appends);
            let _ = thread.join();
        }
    }
}

fn append_in_groups(shared: &Shared, receiver: &mpsc::Receiver<Append>, mut encoder: Encoder) {
    let mut warnings = LogThrottle::default();
    while let Ok(first) = receiver.recv() {
        let (mut payloads, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (batch, _permit, answer) in [first].into_iter().chain(receiver.try_iter()) {
            match encoder.encode(&batch) {
                Ok(payload) => {
                    bytes += payload.len();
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
                *shared.appended.lock() += payloads.len() as u64;
                shared.grown.notify_all();
            }
            Err(cause) if warnings.is_due() => {
                tracing::error!("the disk log takes no more, so senders are told to retry: {cause}")
            }
            Err(_) => {}
        }
        waiting.into_iter().for_each(|answer| _ = answer.send(outcome.clone()));
    }
}
