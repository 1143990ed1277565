//! Small things that several of Spanferry's crates need. Nothing here knows of Kafka.
#![warn(missing_docs)]

mod backoff;
mod files;
mod meter;
mod retry;
mod secret;

pub use backoff::{Backoff, InvalidBackoff};
pub use files::{create_folder, sync_folder};
pub use meter::Meter;
pub use retry::{Failure, Parts, retry};
pub use secret::{FileError, Secret, read_text};
