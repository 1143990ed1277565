//! Reading and decompressing request bodies within the limits.

use std::io::Read;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;

use crate::budget::Reservation;
use crate::failure::Failure;

/// 32 MiB: four times what zstd uses at any ordinary level. The decoder allocates it outside the budget.
const MAX_ZSTD_WINDOW_LOG: u32 = 25;
const PREALLOCATED_BYTES: usize = 4 << 20;

pub const PROTOBUF: &str = "application/x-protobuf";
pub const JSON: &str = "application/json";
pub const THRIFT: &str = "application/x-thrift";

/// The content type without its parameters, and under one name where it has several.
pub fn media_type(headers: &HeaderMap) -> String {
    let value = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    match &*value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase() {
        "application/protobuf" => PROTOBUF.into(),
        "application/vnd.apache.thrift.binary" => THRIFT.into(),
        other => other.into(),
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Encoding {
    Identity,
    Gzip,
    Zstd,
}

impl Encoding {
    pub fn from_header(header: Option<&HeaderValue>) -> Result<Self, Failure> {
        match header.map(|value| value.as_bytes().trim_ascii().to_ascii_lowercase()).as_deref() {
            None | Some(b"" | b"identity" | b"none") => Ok(Self::Identity),
            Some(b"gzip" | b"x-gzip") => Ok(Self::Gzip),
            Some(b"zstd") => Ok(Self::Zstd),
            Some(_) => Err(Failure::Unsupported("unsupported compression; use gzip, zstd or none".into())),
        }
    }
}

/// Reserves as bytes arrive, so that a sender cannot claim memory just by announcing a length.
pub async fn read(body: &mut Body, limit: usize, reservation: &mut Reservation) -> Result<Bytes, Failure> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit {
        return Err(Failure::over_limit(limit));
    }
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|_| Failure::Incomplete)?.into_data() else { continue };
        if bytes.len() + data.len() > limit {
            return Err(Failure::over_limit(limit));
        }
        reservation.grow(data.len())?;
        if bytes.is_empty() {
            if data.len() == announced {
                return Ok(data);
            }
            // Only address space until it is written to, and it saves copying as the body grows.
            bytes.reserve_exact(announced.min(PREALLOCATED_BYTES));
        }
        bytes.extend_from_slice(&data);
    }
    Ok(bytes.into())
}

/// Closing on a sender in mid-request would show it a reset, which it retries, instead of our answer.
pub async fn discard(body: &mut Body) {
    while let Some(Ok(_)) = body.frame().await {}
}

pub fn decompress(
    bytes: Bytes,
    encoding: Encoding,
    limit: usize,
    reservation: &mut Reservation,
) -> Result<Bytes, Failure> {
    let corrupt = |error| Failure::Malformed(format!("the body is not valid {encoding:?} data: {error}"));
    let mut decoder: Box<dyn Read> = match encoding {
        Encoding::Identity => return Ok(bytes),
        Encoding::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(&*bytes)),
        Encoding::Zstd => {
            let mut decoder = zstd::Decoder::with_buffer(&*bytes).map_err(corrupt)?;
            decoder.window_log_max(MAX_ZSTD_WINDOW_LOG).map_err(corrupt)?;
            Box::new(decoder)
        }
    };
    let mut out = Vec::new();
    loop {
        // Doubling, but only to one byte past the limit.
        let step = out.len().max(64 << 10).min(limit + 1 - out.len());
        reservation.grow(step)?;
        out.reserve_exact(step);
        let read = decoder.by_ref().take(step as u64).read_to_end(&mut out).map_err(corrupt)?;
        if out.len() > limit {
            return Err(Failure::over_limit(limit));
        }
        if read < step {
            return Ok(out.into());
        }
    }
}
