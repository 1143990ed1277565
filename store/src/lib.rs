//! Stores spans and log records in SQLite, PostgreSQL or ClickHouse, and searches them.
//!
//! ```no_run
//! use spanferry_store::{Query, Store};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let store = Store::sqlite("spans.db")?;
//! let mut query = Query::default();
//! query.service = Some("checkout".into());
//! query.tags.push("http.response.status_code>=500".parse()?);
//! for trace in store.traces(&query).await?.items {
//!     println!("{} has {} spans", trace.id, trace.spans.len());
//! }
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod candidates;
mod cells;
mod clickhouse;
mod database;
mod error;
pub mod jaeger;
mod logs;
mod origin;
mod parts;
mod query;
mod rows;
mod search;
mod span;
mod store;
mod summary;
mod tables;
mod trace;

pub use clickhouse::{ClickHouseSettings, Durability};
pub use error::Error;
pub use logs::{LogQuery, Severity, StoredLog};
pub use parts::{Part, TraceParts};
pub use query::{Cursor, Page, Query, Sort, TagFilter};
pub use span::StoredSpan;
pub use spanferry_schema::otlp;
pub use spanferry_schema::tags::{Tag, TagValue};
pub use store::{Dependency, Operation, Store};
pub use summary::{SpanCounts, TraceSummary};
pub use trace::Trace;
