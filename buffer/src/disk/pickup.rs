//! A folder in which services leave batches for a `spanferry` process on the same host.
//!
//! Each batch is a file that appears whole, by a rename, so any number of writers need no lock.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use metrics::counter;
use parking_lot::Mutex;
use spanferry_schema::{Outage, Signal, SpanBatch, StoreError, Stored, Storer, async_trait};

use super::storer::SET_ASIDE;
use super::{Error, create_folder, payload, sync_folder};

const SUFFIX: &str = ".v1.binpb.zst";
const UNFINISHED: &str = ".unfinished";
const MAX_BATCH_BYTES: usize = 64 << 20;
/// What the smallest file takes on most file systems.
const BLOCK: u64 = 4096;
/// An unfinished file of this age was left by a crash, and nobody was told that it is stored.
const ABANDONED: Duration = Duration::from_secs(3600);

/// Confirms a batch once its file is synced. Headers that a batch forwards are not kept.
#[derive(Debug, Clone)]
pub struct PickupDir {
    folder: Arc<Path>,
    max_bytes: u64,
    /// When the folder was last measured, and its size with what was added since.
    used: Arc<Mutex<Option<(Instant, u64)>>>,
    logs_damage: bool,
}

impl PickupDir {
    /// Creates `folder` if it is missing. Batches are refused while it holds about `max_bytes`.
    pub fn open(folder: impl AsRef<Path>, max_bytes: u64) -> Result<Self, Error> {
        let folder = folder.as_ref();
        let opened = create_folder(folder).and_then(|()| std::path::absolute(folder));
        let folder = opened.map_err(|cause| Error::Io { folder: folder.to_owned(), cause })?;
        Ok(Self { folder: folder.into(), max_bytes, used: Arc::default(), logs_damage: true })
    }

    /// Whether the log says how a file is damaged, which may quote a span's name. It does by default.
    #[must_use]
    pub fn with_damage_logged(self, logs_damage: bool) -> Self {
        Self { logs_damage, ..self }
    }

    /// The files that wait, oldest first. Blocks, as the calls below do.
    pub fn waiting(&self) -> io::Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
            if name.ends_with(SUFFIX) {
                files.push(entry.path());
            } else if name.ends_with(UNFINISHED) && age().is_some_and(|age| age > ABANDONED) {
                let _ = fs::remove_file(entry.path());
            }
        }
        files.sort_unstable();
        Ok(files)
    }

    /// A waiting file's spans, or `None` if it is damaged, in which case it is set aside.
    pub fn read(&self, file: &Path) -> io::Result<Option<SpanBatch>> {
        let mut bytes = Vec::new();
        File::open(file)?.take(2 * MAX_BATCH_BYTES as u64).read_to_end(&mut bytes)?;
        match payload::decompress(Signal::Traces, &bytes, MAX_BATCH_BYTES) {
            Ok(batch) => Ok(Some(batch)),
            Err(cause) => {
                let cause = if self.logs_damage { cause.to_string() } else { "it is damaged".into() };
                self.set_aside(file, "damaged", &cause).map(|()| None)
            }
        }
    }

    /// Keeps a file of which some span is too large for where it goes.
    pub fn set_aside_refused(&self, file: &Path, cause: &str) -> io::Result<()> {
        self.set_aside(file, "too_large", cause)
    }

    /// Like [`PickupDir::set_aside_refused`], but keeps `batch` in place of what the file holds.
    pub fn set_aside_edited(&self, file: &Path, batch: &SpanBatch, cause: &str) -> io::Result<()> {
        self.keep_aside(file, "too_large", cause, |kept_in| {
            write_whole(&self.unfinished(), kept_in, &compress(batch)?)
        })?;
        fs::remove_file(file)
    }

    fn set_aside(&self, file: &Path, reason: &'static str, cause: &str) -> io::Result<()> {
        self.keep_aside(file, reason, cause, |kept_in| fs::rename(file, kept_in))
    }

    fn keep_aside(
        &self,
        file: &Path,
        reason: &'static str,
        cause: &str,
        keep: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<()> {
        let folder = self.folder.join("set-aside");
        let kept_in = folder.join(file.file_name().unwrap_or_default());
        create_folder(&folder)?;
        keep(&kept_in)?;
        tracing::error!(?kept_in, cause, "set aside a file that was left to be picked up");
        counter!(SET_ASIDE, "reason" => reason).increment(1);
        sync_folder(&folder)
    }

    fn put(&self, batch: &SpanBatch) -> io::Result<()> {
        let bytes = compress(batch)?;
        self.reserve(bytes.len() as u64)?;
        write_whole(&self.unfinished(), &self.folder.join(new_name() + SUFFIX), &bytes)?;
        sync_folder(&self.folder)
    }

    fn unfinished(&self) -> PathBuf {
        self.folder.join(format!(".{}{UNFINISHED}", new_name()))
    }

    /// Measures seldom, since a backlog can be very many files.
    fn reserve(&self, bytes: u64) -> io::Result<()> {
        let mut used = self.used.lock();
        let is_fresh =
            |&(at, used): &(Instant, u64)| at.elapsed().as_secs() < if used < self.max_bytes { 10 } else { 1 };
        let (at, before) = match used.filter(is_fresh) {
            Some(known) => known,
            None => {
                create_folder(&self.folder)?;
                let files = fs::read_dir(&self.folder)?.flatten().filter_map(|entry| entry.metadata().ok());
                let size = files.filter(fs::Metadata::is_file).map(|file| file.len().max(BLOCK)).sum();
                (Instant::now(), size)
            }
        };
        let has_room = before < self.max_bytes;
        *used = Some((at, before + if has_room { bytes.max(BLOCK) } else { 0 }));
        has_room.then_some(()).ok_or_else(|| io::Error::other("it is full; is `spanferry` running with --pickup-dir?"))
    }
}

fn new_name() -> String {
    let micros = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros();
    format!("{micros:017}-{:016x}", fastrand::u64(..))
}

fn compress(batch: &SpanBatch) -> io::Result<Vec<u8>> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1)?;
    encoder.include_checksum(true)?;
    encoder.write_all(batch.otlp())?;
    encoder.finish()
}

fn write_whole(unfinished: &Path, finished: &Path, bytes: &[u8]) -> io::Result<()> {
    // The group may read, so that a folder can be shared with a process of another user.
    let mut file = File::options().write(true).create_new(true).mode(0o640).open(unfinished)?;
    let written = file.write_all(bytes).and_then(|()| file.sync_all());
    let moved = written.and_then(|()| fs::rename(unfinished, finished));
    moved.inspect_err(|_| _ = fs::remove_file(unfinished))
}

#[async_trait]
impl Storer for PickupDir {
    async fn store(&self, batch: SpanBatch) -> Result<Stored, StoreError> {
        if !self.takes(batch.signal()) {
            return Err(StoreError::not_taken(batch.signal()));
        }
        if batch.otlp().len() > MAX_BATCH_BYTES {
            return Err(StoreError::TooLarge("a file to be picked up holds at most 64 MiB".into()));
        }
        let pickup_dir = self.clone();
        let put =
            tokio::task::spawn_blocking(move || pickup_dir.put(&batch)).await.unwrap_or_else(|error| Err(error.into()));
        put.map(|()| Stored::ALL).map_err(|cause| {
            StoreError::unavailable(Outage::Failing, format!("cannot write to {}: {cause}", self.folder.display()))
        })
    }
}
