//! What an entry holds: one byte that names the format, then the batch.

use std::io::{self, Read};

use spanferry_schema::{Batch, Forwarded, Signal};

/// An OTLP protobuf request in one zstd frame.
const OTLP_ZSTD: u8 = 1;
/// Forwarded headers as lines of `name:value`, an empty line, and then the same.
const HEADERS_OTLP_ZSTD: u8 = 2;
/// The same for logs and for metrics, where there need be no header before the empty line.
const LOGS: u8 = 3;
const METRICS: u8 = 4;
/// The same for spans that tail sampling has already kept.
const SAMPLED_SPANS: u8 = 5;
/// No batch is larger.
const MAX_BYTES: usize = 1 << 30;

pub struct Encoder(zstd::bulk::Compressor<'static>);

impl Encoder {
    pub fn new() -> io::Result<Self> {
        zstd::bulk::Compressor::new(1).map(Self)
    }

    pub fn encode(&mut self, batch: &Batch) -> io::Result<Vec<u8>> {
        let frame = self.0.compress(batch.otlp())?;
        let format = match batch.signal() {
            Signal::Traces if batch.forwarded().is_empty() => return Ok([&[OTLP_ZSTD], &frame[..]].concat()),
            Signal::Traces => HEADERS_OTLP_ZSTD,
            Signal::Logs => LOGS,
            Signal::Metrics => METRICS,
            other => return Err(io::Error::other(format!("it has no format for {other}"))),
        };
        Ok(with_headers(format, batch, &frame))
    }

    pub fn encode_sampled(&mut self, spans: &Batch) -> io::Result<Vec<u8>> {
        Ok(with_headers(SAMPLED_SPANS, spans, &self.0.compress(spans.otlp())?))
    }
}

fn with_headers(format: u8, batch: &Batch, frame: &[u8]) -> Vec<u8> {
    let lines: String = batch.forwarded().iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
    [&[format], lines.as_bytes(), b"\n", frame].concat()
}

pub fn is_sampled(payload: &[u8]) -> bool {
    payload.first() == Some(&SAMPLED_SPANS)
}

pub fn decode(payload: &[u8]) -> io::Result<Batch> {
    let (signal, rest) = match payload {
        [OTLP_ZSTD, frame @ ..] => return decompress(Signal::Traces, frame, MAX_BYTES),
        [HEADERS_OTLP_ZSTD | SAMPLED_SPANS, rest @ ..] => (Signal::Traces, rest),
        [LOGS, rest @ ..] => (Signal::Logs, rest),
        [METRICS, rest @ ..] => (Signal::Metrics, rest),
        _ => return Err(io::Error::other("a newer Spanferry wrote it")),
    };
    let (forwarded, frame) = split_headers(rest).ok_or(io::Error::other("its headers are invalid"))?;
    Ok(decompress(signal, frame, MAX_BYTES)?.with_forwarded(forwarded))
}

/// The batch in a zstd frame. It was valid when it was written, so an invalid span means damage.
pub fn decompress(signal: Signal, frame: &[u8], max_bytes: usize) -> io::Result<Batch> {
    let mut request = Vec::new();
    zstd::Decoder::with_buffer(frame)?.take(max_bytes as u64 + 1).read_to_end(&mut request)?;
    if request.len() > max_bytes {
        return Err(io::Error::other(format!("it holds more than {} MiB", max_bytes >> 20)));
    }
    let parsed = Batch::parse_as(signal, request).map_err(io::Error::other)?;
    parsed.refused.map_or(Ok(parsed.batch), |refused| Err(io::Error::other(refused.reason)))
}

fn split_headers(bytes: &[u8]) -> Option<(Forwarded, &[u8])> {
    if let Some(frame) = bytes.strip_prefix(b"\n") {
        return Some((Forwarded::default(), frame));
    }
    let (lines, rest) = bytes.split_at(bytes.windows(2).position(|pair| pair == b"\n\n")?);
    let headers = str::from_utf8(lines).ok()?.lines().map(|line| line.split_once(':')).collect::<Option<Vec<_>>>()?;
    Some((Forwarded::new(headers.into_iter().map(|(name, value)| (name, value.as_bytes()))).ok()?, &rest[2..]))
}
