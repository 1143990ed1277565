//! Holds batches on disk while Kafka cannot take them.

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spanferry_buffer::Meter;
use spanferry_buffer::disk::DiskStorer;
use spanferry_buffer::kafka::TopicWriter;
use spanferry_schema::{Batch, Encoding, Signal, StoreError, Storer};
use tokio_util::sync::CancellationToken;

use crate::StartError;
use crate::drain::{Activity, Drain};

const SPOOLED: &str = "spanferry_spans_spooled_total";
/// A spool with less than this is likely to be empty within [`LONGEST_WAIT`].
const NEARLY_EMPTY_BYTES: u64 = 256 << 10;
const LONGEST_WAIT: Duration = Duration::from_millis(300);

pub struct Spool {
    meter: Meter,
    pub disk: Arc<DiskStorer>,
    activity: Arc<Mutex<Activity>>,
    stop: CancellationToken,
    drain: Option<JoinHandle<()>>,
}

impl Spool {
    pub fn start(
        signal: Signal,
        folder: &Path,
        max_bytes: u64,
        writer: TopicWriter,
        encoding: Encoding,
    ) -> Result<Self, StartError> {
        let meter = Meter::new(signal, &[]);
        meter.counter(SPOOLED).increment(0);
        let disk = Arc::new(DiskStorer::open_as(signal, folder, max_bytes).map_err(StartError::Spool)?);
        let mut spool = Self { meter, disk, activity: Arc::default(), stop: CancellationToken::new(), drain: None };
        let disk = Arc::clone(&spool.disk);
        let activity = Arc::clone(&spool.activity);
        let stop = spool.stop.clone();
        // A runtime of its own lets the drain block on the disk, and work in programs that have none.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let drain = move || {
            let drain = Drain::new(&disk, &writer, encoding, &activity);
            runtime.block_on(stop.run_until_cancelled(drain.run()));
        };
        spool.drain = Some(std::thread::Builder::new().name("spool-drain".into()).spawn(drain)?);
        Ok(spool)
    }

    /// Returns once the batch is synced.
    pub async fn append(&self, batch: Batch) -> Result<(), StoreError> {
        let items = batch.len() as u64;
        self.disk.store(batch).await.map(|_| self.meter.counter(SPOOLED).increment(items))
    }

    pub fn is_empty(&self) -> bool {
        self.disk.log().pending_bytes() == 0
    }

    /// Waits a moment if it is nearly empty. Otherwise steady traffic that has to follow it would never let it get so.
    pub async fn is_soon_empty(&self) -> bool {
        let started = Instant::now();
        while self.activity() == Some(Activity::Sending)
            && self.disk.log().pending_bytes() < NEARLY_EMPTY_BYTES
            && started.elapsed() < LONGEST_WAIT
        {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        self.is_empty()
    }

    /// What the drain is doing, or `None` if the spool is empty.
    pub fn activity(&self) -> Option<Activity> {
        (!self.is_empty()).then(|| self.activity.lock().clone())
    }
}

impl Drop for Spool {
    /// Waits for the thread, so that the folder can be opened again at once.
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.drain.take().map(JoinHandle::join);
    }
}
