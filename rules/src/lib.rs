//! Rules that drop spans and logs, redact what they hold, and add resource attributes. Nothing here does I/O.
//!
//! ```
//! use spanferry_rules::Rules;
//! use spanferry_schema::{Batch, Signal};
//!
//! let rules = Rules::parse("[[delete]]\nkeys = ['*password*']", None)?;
//! let applied = rules.apply(Batch::empty(Signal::Traces))?;
//! assert!(applied.dropped.is_empty());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The kinds of rule apply in a fixed order: drop, delete, hash, mask, truncate, add. So a drop sees what was sent, and
//! no truncation cuts a secret short of its pattern. [`WithRules`] puts them in front of any `Storer`.
#![warn(missing_docs)]

mod additions;
mod changes;
mod drops;
mod editor;
mod error;
mod file;
mod glob;
mod limits;
mod mask;
mod memo;
mod needles;
mod rules;
mod storer;
mod values;

pub use error::{Problem, RulesError};
pub use rules::{Applied, Dropped, Rules};
pub use storer::WithRules;
