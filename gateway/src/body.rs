//! Reading and decompressing request bodies within the limits.

use std::io::Read;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http::HeaderValue;
use http_body_util::BodyExt;

use crate::budget::Reservation;
use crate::failure::Failure;

/// 32 MiB: four times what zstd uses at any ordinary level. The decoder allocates it outside the budget.
const MAX_ZSTD_WINDOW_LOG: u32 = 25;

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

/// Grows the buffer and its reservation together, by doubling, but not beyond `most`.
fn make_room(buffer: &mut Vec<u8>, needed: usize, most: usize, reservation: &mut Reservation) -> Result<(), Failure> {
    if needed > buffer.capacity() {
        let capacity = (2 * buffer.capacity()).min(most).max(needed);
        reservation.grow(capacity - buffer.capacity())?;
        buffer.reserve_exact(capacity - buffer.len());
    }
    Ok(())
}

/// Reserves as bytes arrive, so that a sender cannot claim much memory just by announcing a length.
pub async fn read(body: &mut Body, limit: usize, reservation: &mut Reservation) -> Result<Bytes, Failure> {
    let announced = body.size_hint().exact().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
    if announced.is_some_and(|length| length > limit) {
        return Err(Failure::over_limit(limit));
    }
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|_| Failure::Incomplete)?.into_data() else { continue };
        let needed = bytes.len() + data.len();
        if needed > limit {
            return Err(Failure::over_limit(limit));
        }
        let trusted = announced.unwrap_or(0).min(needed.saturating_mul(16));
        make_room(&mut bytes, needed.max(trusted), announced.unwrap_or(limit), reservation)?;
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
        let needed = (out.len() + (64 << 10)).min(limit + 1);
        make_room(&mut out, needed, limit + 1, reservation)?;
        let step = out.capacity() - out.len();
        let read = decoder.by_ref().take(step as u64).read_to_end(&mut out).map_err(corrupt)?;
        if out.len() > limit {
            return Err(Failure::over_limit(limit));
        }
        if read < step {
            return Ok(out.into());
        }
    }
}
