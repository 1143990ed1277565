//! How much room the database has, by its size limit and by its volume.
//!
//! Deleting takes room too: it is written to the write-ahead log, which is used again only after its pages were copied
//! into the database's file. So on a volume that is filling up, the log's room is claimed in advance, and the file
//! stops growing while that copy is still sure to fit.

use std::path::Path;

const MIB: u64 = 1 << 20;
pub const LEAST_SIZE: u64 = 16 * MIB;
/// A volume with less free space than this is *tight*.
const TIGHT: u64 = 256 * MIB;
const LEAST_LOG: u64 = MIB / 4;
const MOST_LOG: u64 = 64 * MIB;
const MOST_TIGHT_LOG: u64 = 16 * MIB;
/// A row changes a page in each of several indexes.
const LOG_BYTES_PER_ROW: u64 = 16 << 10;

#[derive(Debug, Clone, Copy)]
pub struct Volume {
    total: u64,
    free: u64,
}

impl Volume {
    /// `None` if it has plenty of room, or does not say.
    pub fn if_tight(path: &Path) -> Option<Self> {
        let status = rustix::fs::statvfs(path).ok()?;
        let total = status.f_blocks.saturating_mul(status.f_frsize);
        let free = status.f_bavail.saturating_mul(status.f_frsize);
        (total > 0 && free < TIGHT).then_some(Self { total, free })
    }
}

/// All in bytes.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// For the write-ahead log.
    pub log: u64,
    /// What the pages in use may take, by the size limit.
    pub by_size: Option<u64>,
    /// What the file may grow to, if the volume is tight.
    pub by_volume: Option<u64>,
}

impl Room {
    /// `None` if nothing limits the database.
    pub fn new(size: Option<u64>, tight: Option<Volume>, file_bytes: u64) -> Option<Self> {
        let shares = [size.map(|size| size / 8), tight.map(|volume| MOST_TIGHT_LOG.min(volume.total / 16))];
        let log = shares.into_iter().flatten().min()?.clamp(LEAST_LOG, MOST_LOG);
        Some(Self {
            log,
            by_size: size.map(|size| size.saturating_sub(2 * log)),
            by_volume: tight.map(|volume| file_bytes + volume.free.saturating_sub(2 * log)),
        })
    }

    pub fn for_pages(self) -> u64 {
        self.by_size.unwrap_or(u64::MAX).min(self.by_volume.unwrap_or(u64::MAX))
    }

    /// So many fit the log in one transaction.
    pub fn transaction_rows(self) -> usize {
        (self.log / LOG_BYTES_PER_ROW) as usize
    }

    pub fn transaction_bytes(self) -> u64 {
        self.log / 8
    }
}

/// Claims blocks for the log without changing its length or content. Not every file system can.
#[cfg(target_os = "linux")]
pub fn claim_log(database: &Path, bytes: u64) {
    let mut path = database.as_os_str().to_owned();
    path.push("-wal");
    // Closing a file drops the process's locks on it, but SQLite takes none on this one.
    if let Ok(log) = std::fs::File::options().write(true).open(path) {
        let _ = rustix::fs::fallocate(log, rustix::fs::FallocateFlags::KEEP_SIZE, 0, bytes);
    }
}

#[cfg(not(target_os = "linux"))]
pub fn claim_log(_database: &Path, _bytes: u64) {}
