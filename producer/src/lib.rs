//! [`KafkaStorer`] writes spans to a Kafka topic, keyed by trace ID. Another one can write logs, and a third metrics.
//!
//! ```no_run
//! use spanferry_producer::{KafkaSettings, KafkaStorer, SpanBatch, Storer};
//!
//! # async fn example(otlp_protobuf: Vec<u8>) -> Result<(), Box<dyn std::error::Error>> {
//! let storer = KafkaStorer::builder(KafkaSettings::new("127.0.0.1:9092"))
//!     .spool("/var/lib/checkout/spool", 1 << 30) // Rides out Kafka outages.
//!     .start()?;
//! let parsed = SpanBatch::parse(otlp_protobuf)?;
//! let stored = storer.store(parsed.batch).await?;
//! println!("invalid: {:?}, too large: {:?}", parsed.refused, stored.refused);
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod builder;
mod drain;
mod router;
mod spool;
mod storer;
mod write;

pub use builder::{Builder, Partitioner, StartError};
pub use router::HeaderRouter;
pub use spanferry_buffer::disk::DiskStatus;
#[cfg(feature = "aws")]
pub use spanferry_buffer::kafka::aws::MskIam;
pub use spanferry_buffer::kafka::{KafkaSettings, TopicSpec};
pub use spanferry_buffer::{Secret, Stall, StallCause};
pub use spanferry_schema::{Batch, Encoding, Signal, SpanBatch, StoreError, Stored, Storer};
pub use storer::KafkaStorer;
