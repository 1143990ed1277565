//! Where spans wait: Kafka client settings, topic administration, and a writer that heals itself.
#![warn(missing_docs)]

mod backoff;
pub mod kafka;

pub use backoff::{Backoff, InvalidBackoff};
