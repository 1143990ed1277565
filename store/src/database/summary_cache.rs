//! The summaries of large traces, which every search that finds one would otherwise add up again.

use std::collections::VecDeque;

use parking_lot::Mutex;
use spanferry_schema::TraceId;

use super::{Database, Row};
use crate::cells::bytes;
use crate::{Error, TraceSummary};

const CAPACITY: usize = 100;
/// A summary with more services or longer names than this is not kept.
const MAX_BYTES: usize = 32 << 10;

/// How many spans a trace has, and its last row. A stored span never changes, so these tell whether the trace has.
#[derive(PartialEq)]
pub struct Version(Vec<Row>);

impl Version {
    /// It needs only the index.
    pub async fn of(database: &dyn Database, id: TraceId) -> Result<Self, Error> {
        let sql = "SELECT COUNT(*), COALESCE(MAX(id), 0) FROM spanferry_spans WHERE trace_id = $1";
        database.select(sql.into(), vec![bytes(id.to_bytes())]).await.map(Self)
    }
}

/// The newest come first.
#[derive(Default)]
pub struct SummaryCache(Mutex<VecDeque<(Version, TraceSummary)>>);

impl SummaryCache {
    pub fn get(&self, id: TraceId, version: &Version) -> Option<TraceSummary> {
        let entries = self.0.lock();
        let (_, summary) = entries.iter().find(|(known, summary)| summary.id == id && known == version)?;
        Some(summary.clone())
    }

    /// `version` is from before the spans were read.
    pub fn insert(&self, version: Version, summary: &TraceSummary) {
        let names = summary.services.keys().chain([&summary.service, &summary.operation]);
        if names.map(|name| name.len() + 100).sum::<usize>() > MAX_BYTES {
            return;
        }
        let mut entries = self.0.lock();
        entries.retain(|(_, known)| known.id != summary.id);
        entries.push_front((version, summary.clone()));
        entries.truncate(CAPACITY);
    }
}
