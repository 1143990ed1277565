//! The policies of the OpenTelemetry Collector's `tail_sampling` processor. Nothing here does I/O or reads a clock.
//!
//! ```
//! use std::sync::Arc;
//! use spanferry_sampling::{Policies, Summarizer};
//!
//! let file = b"policies: [{name: slow, type: latency, latency: {threshold_ms: 1000}}]";
//! let policies = Arc::new(Policies::parse(file)?);
//! let mut limits = policies.limits(1);
//! let mut traces = Vec::new();
//! # let request = [];
//! Summarizer::new(Arc::clone(&policies)).summarize(&request, &mut traces)?;
//! for (id, mut summary) in traces {
//!     let decision = policies.decide(id, &mut summary, &mut limits, 0, &mut Vec::new());
//!     println!("{id}: {}", decision.is_kept);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! No policy needs the spans themselves. Each asks whether *any* span meets a condition, or about a count or a time,
//! so a [`Summary`] of fixed size is enough, and it does not depend on the order in which the spans came.
#![warn(missing_docs)]

mod attributes;
mod bits;
mod bounds;
mod conditions;
mod error;
mod file;
mod limits;
mod policies;
mod probability;
mod rule;
mod summarizer;
mod summary;
mod threshold;
mod trace_state;

pub use error::{FileError, Problem};
pub use limits::Limits;
pub use policies::{Decision, Policies};
pub use summarizer::Summarizer;
pub use summary::Summary;
pub use threshold::{Threshold, write_thresholds};
