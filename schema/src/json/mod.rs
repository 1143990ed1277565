//! OTLP JSON, converted straight to and from the protobuf wire format.

mod read;
mod scalar;
mod write;

pub use read::to_protobuf;
pub use write::from_batch;
