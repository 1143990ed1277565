//! Where reading resumes: a segment ID, an offset and a CRC-32, little-endian.
//!
//! It is overwritten in place, which works on a full disk, and never synced. Losing it only repeats entries.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use super::Position;

pub const FILE_NAME: &str = "cursor.v1";

fn encode(position: Position) -> Vec<u8> {
    let fields = [position.segment.to_le_bytes(), position.offset.to_le_bytes()].concat();
    [&fields[..], &crc32fast::hash(&fields).to_le_bytes()].concat()
}

pub fn load(file: &File) -> io::Result<Option<Position>> {
    let mut bytes = Vec::new();
    file.take(64).read_to_end(&mut bytes)?;
    let ([segment, offset], _) = bytes.as_chunks() else { return Ok(None) };
    let position = Position { segment: u64::from_le_bytes(*segment), offset: u64::from_le_bytes(*offset) };
    Ok((encode(position) == bytes).then_some(position))
}

pub fn save(file: &File, position: Position) -> io::Result<()> {
    file.write_all_at(&encode(position), 0)
}
