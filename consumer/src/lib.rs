//! Drains a Kafka topic of spans, logs or metrics into a [`Storer`](spanferry_schema::Storer), committing only what it confirmed.
#![warn(missing_docs)]

mod consumer;
pub mod dead_letters;
mod driver;
mod engine;
pub mod lag;
mod losses;
mod reader;
pub mod replay;
pub mod sampling;
mod settings;
mod status;

pub use consumer::{Consumer, Crashed, StartError};
pub use settings::{CatchUp, DeliverySettings, RecordSettings, Settings};
pub use spanferry_backends as backend;
pub use spanferry_buffer::{Stall, StallCause};
pub use status::{BackendStatus, Snapshot, Status};
