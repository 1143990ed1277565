//! What an entry holds: one byte that names the format, then the batch.

use std::io::{self, Read};

use spanferry_schema::SpanBatch;

/// An OTLP protobuf request in one zstd frame.
const OTLP_ZSTD: u8 = 1;
/// No batch is larger.
const MAX_BYTES: u64 = 1 << 30;

pub struct Encoder(zstd::bulk::Compressor<'static>);

impl Encoder {
    pub fn new() -> io::Result<Self> {
        zstd::bulk::Compressor::new(1).map(Self)
    }

    pub fn encode(&mut self, batch: &SpanBatch) -> io::Result<Vec<u8>> {
        Ok([&[OTLP_ZSTD], &self.0.compress(batch.otlp())?[..]].concat())
    }
}

pub fn decode(payload: &[u8]) -> io::Result<SpanBatch> {
    let [OTLP_ZSTD, frame @ ..] = payload else { return Err(io::Error::other("a newer Spanferry wrote it")) };
    let mut request = Vec::new();
    zstd::Decoder::with_buffer(frame)?.take(MAX_BYTES).read_to_end(&mut request)?;
    let parsed = SpanBatch::parse(request).map_err(io::Error::other)?;
    parsed.refused.map_or(Ok(parsed.batch), |refused| Err(io::Error::other(refused.reason)))
}
