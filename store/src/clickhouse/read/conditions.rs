//! A search as ClickHouse's conditions. They rule out nearly all that does not match, and nothing that does.
//!
//! Users' text goes only into parameters, never into the statement.

use std::cmp::Ordering;
use std::time::{Duration, SystemTime};

use spanferry_schema::TraceId;

use crate::query::{Test, unix_nanos};
use crate::{LogQuery, Query, TagFilter};

/// A span without an end has a duration that has wrapped around. Elsewhere it counts as 0.
pub const DURATION: &str = "greatest(toInt64(Duration), 0)";
/// ClickHouse reads a decimal number less exactly than we do.
const TOLERANCE: f64 = 1e-9;

/// The tags that are made from columns, each of which is absent while it is empty.
const DERIVED_TAGS: [(&str, &str); 7] = [
    ("otel.scope.name", "ScopeName"),
    ("otel.scope.version", "ScopeVersion"),
    ("span.kind", "replaceOne(replaceOne(lower(SpanKind), 'span_kind_', ''), 'unspecified', '')"),
    ("otel.status_code", "replaceOne(replaceOne(upper(StatusCode), 'STATUS_CODE_', ''), 'UNSET', '')"),
    ("otel.status_description", "StatusMessage"),
    ("w3c.tracestate", "TraceState"),
    ("error", "if(StatusCode IN ('Error', 'STATUS_CODE_ERROR'), 'true', '')"),
];

#[derive(Debug, Clone, Default)]
pub struct Conditions {
    all: Vec<String>,
    pub parameters: Vec<(String, String)>,
}

pub fn timestamp(nanos: i64) -> String {
    format!("fromUnixTimestamp64Nano(toInt64({nanos}))")
}

pub fn list(ids: &[TraceId]) -> String {
    Vec::from_iter(ids.iter().map(|id| format!("'{id}'"))).join(", ")
}

impl Conditions {
    pub fn sql(&self) -> String {
        if self.all.is_empty() { "1".into() } else { format!("({})", self.all.join(") AND (")) }
    }

    pub fn add(&mut self, condition: impl Into<String>) {
        self.all.push(condition.into());
    }

    /// What stands for the text in a statement.
    pub fn text(&mut self, text: &str) -> String {
        let name = format!("p{}", self.parameters.len());
        // A parameter is read as a field of tab-separated values.
        let escaped = text.replace('\\', r"\\").replace('\t', r"\t").replace('\n', r"\n").replace('\r', r"\r");
        let placeholder = format!("{{{name}:String}}");
        self.parameters.push((name, escaped.replace('\0', r"\0")));
        placeholder
    }

    pub fn service(&mut self, service: &str) {
        let nameless = if service == "unknown_service" { " OR ServiceName = ''" } else { "" };
        let service = self.text(service);
        self.add(format!("ServiceName = {service}{nameless}"));
    }

    pub fn period(&mut self, since: Option<SystemTime>, until: Option<SystemTime>) {
        for (operator, time) in [(">=", since), ("<=", until)] {
            let Some(time) = time else { continue };
            self.add(format!("Timestamp {operator} {}", timestamp(unix_nanos(time).try_into().unwrap_or(i64::MAX))));
        }
    }

    pub fn for_spans(query: &Query) -> Self {
        let mut conditions = Self::default();
        conditions.period(query.since, query.until);
        query.service.iter().for_each(|service| conditions.service(service));
        if let Some(operation) = &query.operation {
            let operation = conditions.text(operation);
            conditions.add(format!("SpanName = {operation}"));
        }
        let nanos = |duration: Duration| i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX);
        // The column itself has an index.
        query.min_duration.iter().for_each(|&least| conditions.add(format!("Duration >= {}", nanos(least))));
        query.max_duration.iter().for_each(|&most| conditions.add(format!("{DURATION} <= {}", nanos(most))));
        if !query.settled.is_empty() {
            conditions.add(format!("TraceId NOT IN ({})", list(&query.settled)));
        }
        query.tags.iter().for_each(|filter| conditions.tag(filter));
        if let Some(text) = &query.log {
            let texts =
                "arrayConcat(Events.Name, arrayFlatten(arrayMap(pairs -> mapValues(pairs), Events.Attributes)))";
            conditions.mentions(texts, &text.to_lowercase());
        }
        conditions
    }

    pub fn for_logs(query: &LogQuery, event_name: &str) -> Self {
        let mut conditions = Self::default();
        conditions.period(query.since, query.until);
        query.service.iter().for_each(|service| conditions.service(service));
        query.trace_id.iter().for_each(|id| conditions.add(format!("TraceId = '{id}'")));
        if let Some(least) = query.min_severity {
            conditions
                .add(format!("SeverityNumber >= {} OR (SeverityNumber = 0 AND SeverityText != '')", least.number()));
        }
        if let Some(text) = &query.text {
            conditions.mentions(
                &format!("arrayConcat([Body, {event_name}], mapValues(LogAttributes))"),
                &text.to_uppercase(),
            );
        }
        conditions
    }

    /// ClickHouse has other rules for the case of letters beyond ASCII, so it lets every text with one pass.
    fn mentions(&mut self, texts: &str, folded: &str) {
        let text = self.text(folded);
        let has_it = format!("positionCaseInsensitive(text, {text}) > 0 OR length(text) != lengthUTF8(text)");
        self.add(format!("arrayExists(text -> {has_it}, {texts})"));
    }

    fn tag(&mut self, filter: &TagFilter) {
        let key = self.text(&filter.key);
        let compared = if let Test::Compare(_, text) = &filter.test { self.text(text) } else { String::new() };
        let passes = |value: &str| passes(&filter.test, value, &compared);
        let in_map = |map: &str| format!("(mapContains({map}, {key}) AND {})", passes(&format!("{map}[{key}]")));
        let in_column = |column: &str| format!("({column} != '' AND {})", passes(column));
        let mut places = vec![in_map("SpanAttributes"), in_map("ResourceAttributes")];
        places.push(format!("arrayExists(pairs -> {}, Events.Attributes)", in_map("pairs")));
        places.extend(DERIVED_TAGS.iter().filter(|(name, _)| *name == filter.key).map(|(_, column)| in_column(column)));
        places.extend((filter.key == "service.name").then(|| in_column("ServiceName")));
        places.extend(
            (filter.key == "event").then(|| format!("arrayExists(name -> {}, Events.Name)", in_column("name"))),
        );
        let negation = if filter.test == Test::Unset { "NOT " } else { "" };
        self.add(format!("{negation}({})", places.join(" OR ")));
    }
}

/// `compared` stands for the text of the test.
fn passes(test: &Test, value: &str, compared: &str) -> String {
    let Test::Compare(orderings, text) = test else { return "1".into() };
    if orderings.contains(&None) {
        return format!("{value} != {compared}");
    }
    let Ok(number) = text.parse::<f64>() else { return format!("{value} = {compared}") };
    if !number.is_finite() {
        return "1".into();
    }
    let margin = number.abs() * TOLERANCE + f64::MIN_POSITIVE;
    let least = if orderings.contains(&Some(Ordering::Less)) { f64::NEG_INFINITY } else { number - margin };
    let most = if orderings.contains(&Some(Ordering::Greater)) { f64::INFINITY } else { number + margin };
    format!("({value} = {compared} OR ifNull(toFloat64OrNull({value}) BETWEEN {least:e} AND {most:e}, 0))")
}
