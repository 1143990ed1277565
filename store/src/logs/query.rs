//! Searching log records.

use std::time::SystemTime;

use spanferry_schema::TraceId;

use crate::candidates::{Candidates, Search};
use crate::tables::Stretch;
use crate::{Cursor, Error, Page, Severity, Store, StoredLog};

/// A search for log records. A record must meet all of its conditions.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct LogQuery {
    /// The record's trace.
    pub trace_id: Option<TraceId>,
    /// The service's name.
    pub service: Option<String>,
    /// The least [severity](StoredLog::severity). A record without one does not have it.
    pub min_severity: Option<Severity>,
    /// The earliest [time](StoredLog::time).
    pub since: Option<SystemTime>,
    /// The latest time.
    pub until: Option<SystemTime>,
    /// Text that the body, the event name or an attribute's value contains, in any letter case.
    pub text: Option<String>,
    /// Whether the oldest record comes first, instead of the newest.
    pub oldest_first: bool,
    /// The size of a page: 20 if `None`, and at most 10,000.
    pub limit: Option<usize>,
    /// Where the last page ended.
    pub after: Option<Cursor>,
}

impl Search for LogQuery {
    type Item = StoredLog;

    fn page(&self) -> (Option<usize>, Option<Cursor>) {
        (self.limit, self.after)
    }

    async fn fetch(&self, store: &Store, stretch: Stretch) -> Result<Vec<StoredLog>, Error> {
        store.tables.logs(self, stretch).await
    }

    fn place(&self, log: &StoredLog) -> Cursor {
        log.place
    }

    fn matches(&self, log: &StoredLog) -> bool {
        self.service.as_ref().is_none_or(|service| log.service() == service)
            && self.min_severity.is_none_or(|least| log.severity() >= Some(least))
            && self.text.as_deref().is_none_or(|text| mentions(log, &fold_case(text)))
    }

    fn size(log: &StoredLog) -> usize {
        log.bytes.len() + log.origin.size()
    }
}

fn mentions(log: &StoredLog, folded: &str) -> bool {
    let has_it = |text: &str| fold_case(text).contains(folded);
    has_it(&log.body()) || has_it(&log.record.event_name) || log.tags().any(|(_, value)| has_it(&value.to_string()))
}

/// Lowercase would not do, since a sigma's depends on whether it ends a word, and `SS` would not find `ß`.
fn fold_case(text: &str) -> String {
    text.to_uppercase()
}

impl Store {
    /// A page of the log records that meet the query. Those of one time are in the order in which they were stored.
    pub async fn logs(&self, query: &LogQuery) -> Result<Page<StoredLog>, Error> {
        let mut candidates = Candidates::new(self, query)?;
        let mut logs = Vec::new();
        while logs.len() < candidates.limit
            && let Some(log) = candidates.next_match().await?
        {
            logs.push(log);
        }
        Ok(candidates.page(logs))
    }
}
