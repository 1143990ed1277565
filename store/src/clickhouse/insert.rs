//! The body of an insert, and its deduplication token.

use std::io::Write;

use lz4_flex::frame::{BlockSize, FrameEncoder, FrameInfo};
use spanferry_schema::{Batch, Signal};

use super::failure::Failure;
use super::rows::RowWriter;
use super::schema::Layout;

/// Each row repeats its resource, so rows can be far larger than their batch.
const MAX_ROWS_BYTES: usize = 128 << 20;
/// Rows are compressed while they are still in the processor's cache.
const CHUNK_BYTES: usize = 64 << 10;

pub struct Insert {
    pub body: Vec<u8>,
    pub token: String,
}

/// `run` is that of the [server](super::server_run).
pub fn encode(batch: &Batch, layout: &Layout, run: u64) -> Result<Insert, Failure> {
    let failed = |error: std::io::Error| Failure::Unusable(format!("cannot compress the rows: {error}"));
    let frame = FrameInfo::new().block_size(BlockSize::Max256KB);
    let mut body = FrameEncoder::with_frame_info(frame, Vec::with_capacity(batch.otlp().len() / 3));
    let mut writer = RowWriter::new(batch.signal(), layout.logs);
    let mut chunk = layout.header.clone();
    let mut total = 0;
    for item in batch.parts() {
        writer.write(&mut chunk, &item);
        if chunk.len() >= CHUNK_BYTES {
            total += chunk.len();
            if total > MAX_ROWS_BYTES {
                return Err(Failure::LongRows(MAX_ROWS_BYTES));
            }
            body.write_all(&chunk).map_err(failed)?;
            chunk.clear();
        }
    }
    body.write_all(&chunk).map_err(failed)?;
    let body = body.finish().map_err(|error| failed(error.into()))?;

    // ClickHouse confirms and discards whatever comes with a token that it knows, so the token covers every byte.
    let mut token = blake3::Hasher::new();
    token.update(&body).update(&run.to_le_bytes());
    // Log records have no IDs, and two may differ only in what has no column.
    if batch.signal() == Signal::Logs {
        token.update(batch.otlp());
    }
    Ok(Insert { body, token: token.finalize().to_hex().to_string() })
}
