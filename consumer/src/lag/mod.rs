//! How far a group is behind, as the brokers tell it, and what that means in time.

mod backlog;
mod disk;
mod horizon;
mod monitor;
mod probe;
mod record_size;
mod trend;

pub(crate) use backlog::SamplingLag;
pub use backlog::{Backlog, PartitionLag};
pub use disk::DiskLag;
pub(crate) use horizon::WINDOW;
pub(crate) use monitor::{PartitionMonitor, Recent, Replaced, Sample};
pub use probe::LagProbe;
