//! The body of an insert, and its deduplication token.

use std::io::Write;

use lz4_flex::frame::{BlockSize, FrameEncoder, FrameInfo};
use spanferry_schema::edit::fields;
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
        for (input, position) in batch.inputs().zip(batch.positions()) {
            token.update(&(input as u64).to_le_bytes()).update(&position.to_le_bytes());
        }
    }
    // A repeat may deal its rows out to the shards anew, and the same line may well be logged twice in a second.
    if layout.is_distributed || (batch.signal() == Signal::Logs && !is_timed_finely(batch)) {
        token.update(&fastrand::u128(..).to_le_bytes());
    }
    Ok(Insert { body, token: token.finalize().to_hex().to_string() })
}

/// Whether any of the log records has a time that is finer than seconds, which no other batch is likely to have.
fn is_timed_finely(logs: &Batch) -> bool {
    const TIME_FIELDS: [u32; 2] = [1, 11];
    let mut times = logs.parts().flat_map(|record| fields(record.span)).filter(|it| TIME_FIELDS.contains(&it.number));
    times.any(|time| time.value.try_into().is_ok_and(|nanos| u64::from_le_bytes(nanos) % 1_000_000_000 != 0))
}
