//! The framing of a unary gRPC message. It is done here because `tonic` would buffer and decompress a message
//! outside the gateway's memory budget, and answers an oversized one with a status that clients retry.

use bytes::Bytes;

/// The path of OTLP's one trace method.
pub const EXPORT_PATH: &str = "/opentelemetry.proto.collector.trace.v1.TraceService/Export";
/// The bytes that precede a message.
pub const PREFIX_BYTES: usize = 5;

/// Puts the prefix before a message.
pub fn frame(message: &[u8], compressed: bool) -> Bytes {
    [&[compressed.into()], &(message.len() as u32).to_be_bytes()[..], message].concat().into()
}

/// The message and whether it is compressed, if `body` holds exactly one.
pub fn unframe(body: &Bytes) -> Option<(Bytes, bool)> {
    let (&[flag @ (0 | 1), ref length @ ..], message) = body.split_first_chunk::<PREFIX_BYTES>()? else { return None };
    (u32::from_be_bytes(*length) as usize == message.len()).then(|| (body.slice(PREFIX_BYTES..), flag == 1))
}
