//! Where spans wait: Kafka client settings, topic administration, a writer that heals itself, and the disk log.
#![warn(missing_docs)]

pub mod disk;
#[cfg(feature = "kafka")]
pub mod kafka;
mod stall;

pub use spanferry_support::{Backoff, FileError, InvalidBackoff, Meter, Secret, read_text};
pub use stall::{Stall, StallCause};
