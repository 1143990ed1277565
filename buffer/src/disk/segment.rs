//! One file of entries.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::SystemTime;

use super::entry::{HEADER_BYTES, Header};

pub const FORMAT_VERSION: u32 = 1;

/// The version is in the name, where damage to the file cannot change it.
pub fn file_name(id: u64) -> String {
    format!("{id:012}.v{FORMAT_VERSION}.log")
}

/// The ID and the format version.
pub fn parse_file_name(name: &str) -> Option<(u64, u32)> {
    let (id, version) = name.strip_suffix(".log")?.split_once(".v")?;
    Some((id.parse().ok().filter(|parsed| format!("{parsed:012}") == id)?, version.parse().ok()?))
}

/// What stands at an offset.
pub enum Stretch {
    Entry {
        payload: Vec<u8>,
        written: SystemTime,
    },
    /// An append that never finished, and so was never acknowledged. It reaches to the end of the file.
    Torn,
    /// Bytes that fail their checksums, up to the next sound header.
    Damaged(Vec<u8>),
}

/// The header at `offset`, if there is a sound one.
pub fn header_at(file: &File, offset: u64) -> Option<Header> {
    let mut bytes = [0; HEADER_BYTES];
    file.read_exact_at(&mut bytes, offset).ok().and_then(|()| Header::decode(&bytes, offset))
}

pub fn read(path: &Path, offset: u64, file_bytes: u64) -> io::Result<Stretch> {
    let file = File::open(path)?;
    let left = file_bytes.min(file.metadata()?.len()).saturating_sub(offset);
    let read_at = |offset, length: u64| {
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, offset).map(|()| bytes)
    };
    if left < HEADER_BYTES as u64 {
        return Ok(Stretch::Torn);
    }
    let header_bytes = read_at(offset, HEADER_BYTES as u64)?;
    match Header::decode(&header_bytes, offset) {
        Some(header) if header.entry_bytes() > left => Ok(Stretch::Torn),
        Some(header) => Ok(match read_at(offset + HEADER_BYTES as u64, header.length.into())? {
            payload if header.matches(&payload) => Stretch::Entry { payload, written: header.written() },
            payload => Stretch::Damaged([header_bytes, payload].concat()),
        }),
        None => {
            let mut rest = read_at(offset, left)?;
            let next = (1..rest.len()).find(|&skip| Header::decode(&rest[skip..], offset + skip as u64).is_some());
            rest.truncate(next.unwrap_or(rest.len()));
            Ok(Stretch::Damaged(rest))
        }
    }
}

/// The segment that is being written.
pub struct Active {
    pub id: u64,
    pub file: File,
    /// What is durable.
    pub bytes: u64,
}

impl Active {
    pub fn append(&mut self, payloads: &[impl AsRef<[u8]>], written_ms: u64) -> io::Result<()> {
        let mut group = Vec::new();
        for payload in payloads.iter().map(AsRef::as_ref) {
            let header = Header::new(payload, written_ms).ok_or(io::ErrorKind::FileTooLarge)?;
            group.extend(header.encode(self.bytes + group.len() as u64));
            group.extend_from_slice(payload);
        }
        self.file.write_all_at(&group, self.bytes)?;
        self.file.sync_data()?;
        self.bytes += group.len() as u64;
        Ok(())
    }
}
