//! How far a group is behind, as the brokers tell it.

mod probe;
mod watch;

pub use probe::{LagProbe, PartitionLag};
pub(crate) use watch::{Sample, Watch};
