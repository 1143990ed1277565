//! Jaeger's spans: its protobuf model and that model's JSON, its Thrift, and the JSON of its query API and UI.

mod read;
pub mod tables;
pub mod write;

pub use read::read;
