//! The binary carrier of Jaeger's clients, big-endian: trace, span, parent, flags, and counted items of baggage.

use bytes::{Buf, BufMut};
use opentelemetry::Context;
use opentelemetry::baggage::{Baggage, BaggageExt};
use opentelemetry::trace::TraceContextExt;

use super::jaeger;
use super::parts::{Found, Malformed, span_number};

/// The limits of Go's client.
const MAX_ITEMS: u32 = 180;
const MAX_TEXT_BYTES: usize = 4096;

impl From<bytes::TryGetError> for Malformed {
    fn from(_: bytes::TryGetError) -> Self {
        Self
    }
}

/// Without a span the IDs are zero, so that a reader still finds where the payload starts.
pub fn write(context: &Context) -> Vec<u8> {
    let (span, mut bytes) = (context.span(), Vec::new());
    let ids = span.span_context();
    let items = context.baggage().iter().map(|(key, (value, _))| [key.as_str(), value.as_str()]);
    let items: Vec<_> = items.filter(|item| item.iter().all(|text| text.len() <= MAX_TEXT_BYTES)).collect();
    bytes.put_slice(&ids.trace_id().to_bytes());
    bytes.put_u64(span_number(ids.span_id()));
    bytes.put_u64(0);
    bytes.put_u8(ids.is_sampled().into());
    bytes.put_u32(items.len() as u32);
    for text in items.as_flattened() {
        bytes.put_u32(text.len() as u32);
        bytes.put_slice(text.as_bytes());
    }
    bytes
}

pub fn read(bytes: &[u8]) -> Result<(Context, usize), Malformed> {
    let mut rest = bytes;
    let (trace, span, _parent) = (rest.try_get_u128()?, rest.try_get_u64()?, rest.try_get_u64()?);
    let (flags, items, mut baggage) = (rest.try_get_u8()?, rest.try_get_u32()?, Baggage::new());
    if items > MAX_ITEMS {
        return Err(Malformed);
    }
    for _ in 0..items {
        baggage.insert(text(&mut rest)?, text(&mut rest)?);
    }
    let context = Context::new().with_baggage(baggage);
    let context = match (trace, span) {
        (0, 0) => context,
        _ => Found::new(trace, span, Some(jaeger::is_sampled(flags)))?.add_to(&context),
    };
    Ok((context, bytes.len() - rest.len()))
}

fn text(rest: &mut &[u8]) -> Result<String, Malformed> {
    let size = rest.try_get_u32()? as usize;
    let text = rest.split_off(..size).filter(|_| size <= MAX_TEXT_BYTES).ok_or(Malformed)?;
    Ok(String::from_utf8_lossy(text).into_owned())
}
