//! The status page, the trace viewer and the query API. Nothing here knows of Kafka or listens on a port.

pub mod format;
pub mod logs;
pub mod page;
pub mod queries;
pub mod query_api;
pub mod viewer;
pub mod waterfall;
