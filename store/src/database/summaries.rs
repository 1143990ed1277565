//! Summing up a trace, and reading it in parts. Neither ever holds all of its spans.

use std::collections::{HashMap, HashSet};

use futures_util::{StreamExt, stream};
use prost::Message;
use spanferry_schema::TraceId;

use super::summary_cache::{SummaryCache, Version};
use super::{Cell, Database, Row};
use crate::cells::{bytes, columns};
use crate::origin::OriginDecoder;
use crate::otlp::trace::v1::Status;
use crate::otlp::trace::v1::status::StatusCode;
use crate::rows::{self, SELECT_SPANS};
use crate::summary::{SpanFacts, Summarizer};
use crate::tables::Parts;
use crate::{Cursor, Error, Sort, StoredSpan, TraceSummary};

/// A summary counts no more spans than this.
const MAX_SUMMARY_SPANS: usize = 250_000;
const SCAN_ROWS: usize = 1000;
/// A scan brings no longer span along, which bounds its rows in bytes.
const SHORT_SPAN: usize = 2048;
const PART_SPANS: usize = 500;
/// A part ends with the span that brings it to this size.
const PART_BYTES: usize = 512 << 10;

/// The fields of a span that a summary needs. Decoding just these skips its attributes, events and links.
#[derive(Message)]
struct Heading {
    #[prost(bytes = "vec", tag = "4")]
    parent_id: Vec<u8>,
    #[prost(string, tag = "5")]
    name: String,
    #[prost(fixed64, tag = "7")]
    start: u64,
    #[prost(fixed64, tag = "8")]
    end: u64,
    #[prost(message, tag = "15")]
    status: Option<Status>,
}

/// Walks a trace's entries in the index. Each row starts with the span's ID and its fingerprint.
struct Scan<'a> {
    database: &'a dyn Database,
    sql: String,
    /// The trace, and where the last rows ended. `None` at the end.
    parameters: Option<Row>,
}

impl<'a> Scan<'a> {
    fn new(database: &'a dyn Database, id: TraceId, columns: &str) -> Self {
        // With a limit that it can see, PostgreSQL may sort the whole rest of the trace for each step.
        let sql = format!(
            "SELECT s.span_id, s.fingerprint, {columns} FROM spanferry_spans s \
             WHERE s.trace_id = $1 AND (s.span_id, s.fingerprint) > ($2, $3) \
             ORDER BY s.span_id, s.fingerprint LIMIT (SELECT {SCAN_ROWS})"
        );
        Self { database, sql, parameters: Some(vec![bytes(id.to_bytes()), Cell::Int(i64::MIN), bytes(b"")]) }
    }

    async fn next(&mut self) -> Result<Option<Vec<Row>>, Error> {
        let Some(parameters) = self.parameters.take() else { return Ok(None) };
        let trace = parameters[0].clone();
        let rows = self.database.select(self.sql.clone(), parameters).await?;
        if let Some([span_id, fingerprint, ..]) = rows.get(SCAN_ROWS - 1).map(Vec::as_slice) {
            self.parameters = Some(vec![trace, span_id.clone(), fingerprint.clone()]);
        }
        Ok(Some(rows))
    }
}

/// A span that is yet to be loaded.
struct Entry {
    /// Its start and its row.
    place: Cursor,
    bytes: usize,
}

/// Loads the spans in this order, a part at a time.
fn load(database: &dyn Database, entries: Vec<Entry>) -> Parts<'_> {
    let mut parts: Vec<Vec<i64>> = Vec::new();
    let mut filled = 0;
    for entry in entries {
        match parts.last_mut() {
            Some(part) if part.len() < PART_SPANS && filled < PART_BYTES => part.push(entry.place.row),
            _ => {
                parts.push(vec![entry.place.row]);
                filled = 0;
            }
        }
        filled += entry.bytes;
    }
    stream::iter(parts).then(move |rows| load_part(database, rows)).boxed()
}

async fn load_part(database: &dyn Database, rows: Vec<i64>) -> Result<Vec<StoredSpan>, Error> {
    let list = Vec::from_iter(rows.iter().map(i64::to_string)).join(",");
    let rows = database.select(format!("{SELECT_SPANS} AND s.id IN ({list})"), Row::new()).await?;
    let mut origins = OriginDecoder::default();
    let mut spans = rows.into_iter().map(|row| rows::decode(row, &mut origins)).collect::<Result<Vec<_>, _>>()?;
    spans.sort_by_key(StoredSpan::start_order);
    Ok(spans)
}

/// See [`Tables::trace_parts`](crate::tables::Tables::trace_parts).
pub async fn parts(
    database: &dyn Database,
    id: TraceId,
    most_spans: usize,
    up_to: Option<(Sort, Cursor)>,
) -> Result<Parts<'_>, Error> {
    let wanted = "s.id, s.start, s.duration, CAST(LENGTH(s.body) + COALESCE(\
                  (SELECT LENGTH(o.resource) + LENGTH(o.scope) FROM spanferry_origins o WHERE o.id = s.origin), 0\
                  ) AS BIGINT)";
    let mut scan = Scan::new(database, id, wanted);
    let mut entries = Vec::new();
    while entries.len() < most_spans
        && let Some(rows) = scan.next().await?
    {
        for row in rows {
            let [_, _, row, start, duration, size] = columns(row)?.map(|cell| cell.int());
            let is_wanted = up_to.is_none_or(|(sort, end)| {
                let key = if sort.column() == "start" { start } else { duration };
                sort.has_passed(Cursor { key, row }, end)
            });
            entries.extend(is_wanted.then_some(Entry { place: Cursor { key: start, row }, bytes: size as usize }));
        }
    }
    entries.truncate(most_spans);
    entries.sort_unstable_by_key(|entry| entry.place);
    Ok(load(database, entries))
}

pub async fn summary(
    database: &dyn Database,
    cache: &SummaryCache,
    id: TraceId,
) -> Result<Option<TraceSummary>, Error> {
    let wanted = format!("s.id, s.service_key, CAST(LENGTH(s.body) AS BIGINT), SUBSTR(s.body, 1, {SHORT_SPAN})");
    let mut scan = Scan::new(database, id, &wanted);
    let mut summarizer = Summarizer::new(id);
    let mut services = HashMap::new();
    let mut version = None;
    while summarizer.spans() < MAX_SUMMARY_SPANS
        && let Some(rows) = scan.next().await?
    {
        if rows.len() == SCAN_ROWS && version.is_none() {
            if let Some(known) = cache.get(id, version.insert(Version::of(database, id).await?)) {
                return Ok(Some(known));
            }
            // These rows are older than the version, so they could lack a span that it covers.
            scan = Scan::new(database, id, &wanted);
            continue;
        }
        add(database, rows, &mut services, &mut summarizer).await?;
    }
    let summary = (summarizer.spans() > 0).then(|| summarizer.finish());
    if let (Some(version), Some(summary)) = (version, &summary) {
        cache.insert(version, summary);
    }
    Ok(summary)
}

/// `services` has the names that are known so far, by their keys.
async fn add(
    database: &dyn Database,
    rows: Vec<Row>,
    services: &mut HashMap<i64, String>,
    summarizer: &mut Summarizer,
) -> Result<(), Error> {
    // A long span is loaded whole, and so is the first of each service, for the service's name.
    let mut whole = Vec::new();
    let mut service_keys = HashMap::new();
    let mut new_services = HashSet::new();
    let mut short = Vec::new();
    for row in rows {
        let [span_id, _, row, service_key, length, body] = columns(row)?;
        let (row, service_key, length) = (row.int(), service_key.int(), length.int() as usize);
        if length > SHORT_SPAN || (!services.contains_key(&service_key) && new_services.insert(service_key)) {
            whole.push(Entry { place: Cursor { key: 0, row }, bytes: length });
            service_keys.insert(row, service_key);
        } else {
            short.push((row, span_id.int().to_be_bytes(), service_key, body));
        }
    }
    let mut parts = load(database, whole);
    while let Some(spans) = parts.next().await {
        for span in spans? {
            services.extend(service_keys.get(&span.row).map(|key| (*key, span.service().to_owned())));
            summarizer.add((&span).into());
        }
    }
    for (row, span_id, service_key, body) in short {
        // Without a name, the trace is expiring just now.
        let Some(service) = services.get(&service_key) else { continue };
        let Heading { parent_id, name, start, end, status } = Heading::decode(body.bytes()).map_err(Error::database)?;
        let is_error = status.is_some_and(|status| status.code() == StatusCode::Error);
        let (span_id, parent_id, name) = (&span_id, &parent_id, &name);
        summarizer.add(SpanFacts { row, span_id, parent_id, service, name, start, end, is_error });
    }
    Ok(())
}
