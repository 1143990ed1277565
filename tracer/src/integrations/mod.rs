//! Spans for the libraries that services talk through, named and tagged by OpenTelemetry's semantic conventions.

#[cfg(feature = "axum")]
pub mod axum;
#[cfg(any(feature = "tower", feature = "reqwest"))]
mod http;
#[cfg(feature = "kafka")]
pub mod kafka;
#[cfg(any(feature = "kafka", feature = "nats"))]
mod messaging;
#[cfg(feature = "nats")]
pub mod nats;
#[cfg(feature = "reqwest")]
pub mod reqwest;
#[cfg(any(feature = "kafka", feature = "nats", feature = "tower", feature = "reqwest"))]
mod spans;
#[cfg(feature = "tonic")]
pub mod tonic;
#[cfg(feature = "tower")]
pub mod tower;
