//! Storing and searching log records.

mod query;
mod record;
mod repeats;
pub(crate) mod rows;
mod severity;

pub use self::query::LogQuery;
pub use self::record::StoredLog;
pub use self::severity::Severity;
