//! Values as they stand in columns. The hashes are stored, so they must never change.

use crate::Error;
use crate::database::{Cell, Row};

pub fn hash(parts: &[&[u8]]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    let mut hash = [0; 16];
    hasher.finalize_xof().fill(&mut hash);
    hash
}

/// Stands for a name in an index. Searches compare the name itself again.
pub fn key(names: &[&str]) -> Cell {
    Cell::Int(u128::from_le_bytes(hash(&names.iter().map(|name| name.as_bytes()).collect::<Vec<_>>())) as i64)
}

/// Times beyond the year 2262 sort as equal. The item itself keeps them.
pub fn nanos(value: u64) -> Cell {
    Cell::Int(value.try_into().unwrap_or(i64::MAX))
}

pub fn bytes(value: impl AsRef<[u8]>) -> Cell {
    Cell::Bytes(value.as_ref().into())
}

pub fn columns<const COUNT: usize>(row: Row) -> Result<[Cell; COUNT], Error> {
    row.try_into().map_err(|_| Error::Database("a row has other columns than were asked for".into()))
}
