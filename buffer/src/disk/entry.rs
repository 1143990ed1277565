//! An entry on disk, format version 1. Numbers are little-endian.
//!
//! | Bytes | Field |
//! |---|---|
//! | 4 | [`MARKER`] |
//! | 4 | the payload's length |
//! | 8 | when it was written, in milliseconds since 1970 |
//! | 4 | CRC-32 of the payload |
//! | 4 | CRC-32 of the fields above and of the entry's offset in its file |
//!
//! With the offset in the checksum, a payload that contains an entry cannot pass for one after damage.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

const MARKER: [u8; 4] = [0xf5, b'S', b'F', 1];
pub const HEADER_BYTES: usize = 24;

pub struct Header {
    pub length: u32,
    written_ms: u64,
    payload_checksum: u32,
}

impl Header {
    pub fn new(payload: &[u8], written_ms: u64) -> Option<Self> {
        Some(Self { length: payload.len().try_into().ok()?, written_ms, payload_checksum: crc32fast::hash(payload) })
    }

    pub fn encode(&self, offset: u64) -> Vec<u8> {
        let fields = [
            &MARKER[..],
            &self.length.to_le_bytes(),
            &self.written_ms.to_le_bytes(),
            &self.payload_checksum.to_le_bytes(),
        ]
        .concat();
        let checksum = crc32fast::hash(&[&fields[..], &offset.to_le_bytes()].concat());
        [&fields[..], &checksum.to_le_bytes()].concat()
    }

    /// The header at the start of `bytes`, if it is whole and belongs at `offset`.
    pub fn decode(bytes: &[u8], offset: u64) -> Option<Self> {
        let (length, rest) = bytes.strip_prefix(&MARKER)?.split_first_chunk()?;
        let (written_ms, rest) = rest.split_first_chunk()?;
        let header = Self {
            length: u32::from_le_bytes(*length),
            written_ms: u64::from_le_bytes(*written_ms),
            payload_checksum: u32::from_le_bytes(*rest.first_chunk()?),
        };
        bytes.starts_with(&header.encode(offset)).then_some(header)
    }

    pub fn written(&self) -> SystemTime {
        UNIX_EPOCH.checked_add(Duration::from_millis(self.written_ms)).unwrap_or(UNIX_EPOCH)
    }

    pub fn entry_bytes(&self) -> u64 {
        HEADER_BYTES as u64 + u64::from(self.length)
    }

    pub fn matches(&self, payload: &[u8]) -> bool {
        crc32fast::hash(payload) == self.payload_checksum
    }
}
