//! What the terminal and the viewer both say about log records.

use spanferry_schema::TraceId;
use spanferry_store::{Error, LogQuery, Page, Store, StoredLog};

/// How many are shown with a trace.
pub const TRACE_LOGS: usize = 1000;

/// The first of a trace's log records.
pub async fn of_trace(store: &Store, id: TraceId) -> Result<Page<StoredLog>, Error> {
    store.logs(&query_of_trace(id)).await
}

pub(crate) fn query_of_trace(id: TraceId) -> LogQuery {
    let mut query = LogQuery::default();
    query.trace_id = Some(id);
    query.oldest_first = true;
    query.limit = Some(TRACE_LOGS);
    query
}

pub fn severity(log: &StoredLog) -> String {
    match log.severity() {
        Some(severity) => severity.to_string(),
        None if log.record.severity_text.is_empty() => "-".into(),
        None => log.record.severity_text.clone(),
    }
}

/// Its event name, its body and its attributes, which is all that a search for text looks at.
pub fn message(log: &StoredLog) -> String {
    let texts = [log.record.event_name.clone(), log.body()].into_iter().filter(|text| !text.is_empty());
    let attributes = log.tags().map(|(key, value)| format!("{key}={value}"));
    Vec::from_iter(texts.chain(attributes)).join("  ")
}
