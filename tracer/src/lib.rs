//! Tracing for Rust services, straight into Kafka or any other [`Storer`]. It is built on `opentelemetry` and
//! `tracing`, so what is instrumented with either is traced.
//!
//! ```no_run
//! use spanferry_tracer::{KafkaSettings, KafkaStorer, Tracer};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let kafka = KafkaStorer::builder(KafkaSettings::new("127.0.0.1:9092")).spool("spool", 1 << 30).start()?;
//!     let _tracer = Tracer::builder("checkout").storer(kafka).install()?; // Flushes when dropped.
//!     tracing::info_span!("order", items = 3).in_scope(|| tracing::info!("paid"));
//!     Ok(())
//! }
//! ```
//!
//! Ending a span puts it in a queue in memory, and never waits for the network or the disk. It is safe once the
//! storer confirms it. Until then a crash loses it, and so does a full queue, which [`Stats`] counts.
//!
//! | Feature | Adds |
//! |---|---|
//! | `kafka` (default) | `KafkaStorer`, and the module `kafka` for the service's own records |
//! | `disk`, `otlp`, `store` | Further [`storers`] |
//! | `rules` | `storers::WithRules`, which drops and redacts spans before another storer sees them |
//! | `remote-sampler` | `Sampler::remote` |
//! | `axum`, `reqwest`, `tonic`, `nats` | The modules of those names |
//! | `full` | All of these |
#![warn(missing_docs)]

mod background;
mod builder;
mod context;
mod environment;
mod error;
mod export;
mod ids;
mod integrations;
mod logs;
pub mod propagation;
mod sampling;
mod stats;
pub mod storers;
mod tracer;

pub use builder::Builder;
pub use context::{baggage, child_of, follows_from, trace_id, under_baggage, with_baggage};
pub use error::Error;
pub use export::{Exporter, Processor, QueueSettings};
pub use ids::{RandomIds, SequentialIds, SnowflakeIds};
#[allow(unused_imports, reason = "empty without features")]
pub use integrations::*;
pub use logs::{Logs, WithIds};
pub use opentelemetry;
pub use opentelemetry_sdk;
#[cfg(feature = "remote-sampler")]
pub use sampling::RemoteSettings;
pub use sampling::{Decision, NewTrace, Sampler};
#[cfg(feature = "kafka")]
pub use spanferry_producer::{KafkaSettings, KafkaStorer, TopicSpec};
pub use spanferry_schema::{Outage, SpanBatch, StoreError, Stored, Storer, async_trait, otlp};
pub use stats::Stats;
pub use tracer::Tracer;
