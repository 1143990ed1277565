//! Batches of spans, logs and metrics, the [`Storer`] interface and the Kafka record format. Nothing here does I/O.
//!
//! OTLP protobuf is never decoded into a tree. [`Batch::parse`] validates it and notes where each item lies,
//! [`Batch::records`] slices it by key, and [`Merger`] joins records into large requests again. Other
//! [`formats`] are converted at the edge.
#![warn(missing_docs)]

mod batch;
mod descriptor;
pub mod edit;
mod encoding;
mod error;
pub mod formats;
mod forwarded;
pub mod grpc;
mod id;
pub mod json;
mod key;
mod layout;
mod limits;
mod log_throttle;
mod merge;
mod outline;
mod record;
mod refusal;
mod repair;
pub mod response;
mod signal;
mod storer;
pub mod strategy;
pub mod tags;
pub mod text;
mod trace_reader;
mod trace_state;
mod validate;
mod wire;

pub use async_trait::async_trait;
pub use batch::{Batch, Parsed, SpanBatch, SpanParts};
pub use encoding::Encoding;
pub use error::DecodeError;
pub use forwarded::{ForwardError, Forwarded};
pub use id::{SpanId, TraceId};
pub use key::Key;
#[doc(hidden)]
pub use log_throttle::LogThrottle;
pub use merge::{Merged, Merger};
pub use opentelemetry_proto::tonic as otlp;
pub use outline::SpanOutline;
pub use record::{RECORD_BYTES, Record, Records};
pub use refusal::Refusal;
pub use repair::Repairs;
pub use signal::{PerSignal, Signal};
pub use storer::{Outage, StoreError, Stored, Storer};
pub use trace_reader::{ReadTraces, TraceReader, TraceSpans};

/// The former name of [`LogThrottle`].
#[doc(hidden)]
#[deprecated(note = "use `LogThrottle`")]
pub type Every = LogThrottle;
