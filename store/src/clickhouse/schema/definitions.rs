//! The tables as Spanferry creates them. The columns, their order and the keys are those of the Collector's exporter.

use std::time::Duration;

use spanferry_schema::Signal;

use crate::clickhouse::address::Address;

/// Marks a table as Spanferry's, with the version of its definition.
pub const COMMENT: &str = "Spanferry schema 1";
pub const VIEW: &str = "otel_traces_trace_id_ts_mv";
/// Without them, an insert is confirmed while its rows are only in the page cache.
pub const SYNCED: [(&str, &str); 2] = [("fsync_after_insert", "1"), ("fsync_part_directory", "1")];
/// Without it, a table on one server ignores deduplication tokens.
pub const DEDUPLICATION_WINDOW: &str = "non_replicated_deduplication_window";
pub const DEDUPLICATION: (&str, &str) = (DEDUPLICATION_WINDOW, "10000");

const DAY: Duration = Duration::from_secs(24 * 3600);
/// A `DateTime` ends in 2106, and a sum beyond that would wrap around into the past.
const LONGEST_RETENTION: Duration = Duration::from_secs(30 * 365 * DAY.as_secs());

const TIME: &str = "DateTime64(9)";
const TEXT: &str = "String";
const WORD: &str = "LowCardinality(String)";
const MAP: &str = "Map(LowCardinality(String), String)";
const MAPS: &str = "Array(Map(LowCardinality(String), String))";

pub struct Definition {
    pub name: &'static str,
    /// The names and types of those that are inserted, in the order in which rows are written.
    pub columns: &'static [(&'static str, &'static str)],
    /// The resource attributes that get a column of their own, on which HyperDX filters.
    promoted: &'static [&'static str],
    indexes: &'static [(&'static str, &'static str)],
    keys: &'static str,
    /// How much longer than the retention its rows stay.
    grace: Duration,
}

static TRACES: Definition = Definition {
    name: "otel_traces",
    columns: &[
        ("Timestamp", TIME),
        ("TraceId", TEXT),
        ("SpanId", TEXT),
        ("ParentSpanId", TEXT),
        ("TraceState", TEXT),
        ("SpanName", WORD),
        ("SpanKind", WORD),
        ("ServiceName", WORD),
        ("ResourceAttributes", MAP),
        ("ScopeName", TEXT),
        ("ScopeVersion", TEXT),
        ("SpanAttributes", MAP),
        ("Duration", "UInt64"),
        ("StatusCode", WORD),
        ("StatusMessage", TEXT),
        ("Events.Timestamp", "Array(DateTime64(9))"),
        ("Events.Name", "Array(LowCardinality(String))"),
        ("Events.Attributes", MAPS),
        ("Links.TraceId", "Array(String)"),
        ("Links.SpanId", "Array(String)"),
        ("Links.TraceState", "Array(String)"),
        ("Links.Attributes", MAPS),
    ],
    promoted: &[],
    indexes: &[
        ("idx_trace_id", "TraceId TYPE bloom_filter(0.001)"),
        ("idx_res_attr_key", "mapKeys(ResourceAttributes) TYPE bloom_filter(0.01)"),
        ("idx_res_attr_value", "mapValues(ResourceAttributes) TYPE bloom_filter(0.01)"),
        ("idx_span_attr_key", "mapKeys(SpanAttributes) TYPE bloom_filter(0.01)"),
        ("idx_span_attr_value", "mapValues(SpanAttributes) TYPE bloom_filter(0.01)"),
        ("idx_duration", "Duration TYPE minmax"),
    ],
    keys: "PARTITION BY toDate(Timestamp) ORDER BY (ServiceName, SpanName, toDateTime(Timestamp))",
    grace: Duration::ZERO,
};

/// When the spans of each trace started.
pub static LOOKUP: Definition = Definition {
    name: "otel_traces_trace_id_ts",
    columns: &[("TraceId", TEXT), ("Start", "DateTime"), ("End", "DateTime")],
    promoted: &[],
    indexes: &[("idx_trace_id", "TraceId TYPE bloom_filter(0.01)")],
    keys: "PARTITION BY toDate(Start) ORDER BY (TraceId, Start)",
    // A span stays until the last one of its part has expired, and should be found until then.
    grace: DAY,
};

static LOGS: Definition = Definition {
    name: "otel_logs",
    columns: &[
        ("Timestamp", TIME),
        ("TraceId", TEXT),
        ("SpanId", TEXT),
        ("TraceFlags", "UInt8"),
        ("SeverityText", WORD),
        ("SeverityNumber", "UInt8"),
        ("ServiceName", WORD),
        ("Body", TEXT),
        ("ResourceSchemaUrl", WORD),
        ("ResourceAttributes", MAP),
        ("ScopeSchemaUrl", WORD),
        ("ScopeName", TEXT),
        ("ScopeVersion", WORD),
        ("ScopeAttributes", MAP),
        ("LogAttributes", MAP),
        ("EventName", TEXT),
    ],
    promoted: &[
        "k8s.cluster.name",
        "k8s.container.name",
        "k8s.deployment.name",
        "k8s.namespace.name",
        "k8s.node.name",
        "k8s.pod.name",
        "k8s.pod.uid",
        "deployment.environment.name",
    ],
    indexes: &[
        ("idx_trace_id", "TraceId TYPE bloom_filter(0.001)"),
        ("idx_res_attr_key", "mapKeys(ResourceAttributes) TYPE bloom_filter(0.01)"),
        ("idx_res_attr_value", "mapValues(ResourceAttributes) TYPE bloom_filter(0.01)"),
        ("idx_scope_attr_key", "mapKeys(ScopeAttributes) TYPE bloom_filter(0.01)"),
        ("idx_scope_attr_value", "mapValues(ScopeAttributes) TYPE bloom_filter(0.01)"),
        ("idx_log_attr_key", "mapKeys(LogAttributes) TYPE bloom_filter(0.01)"),
        ("idx_log_attr_value", "mapValues(LogAttributes) TYPE bloom_filter(0.01)"),
        ("idx_lower_body", "lower(Body) TYPE tokenbf_v1(32768, 3, 0)"),
        ("idx_event_name", "EventName TYPE bloom_filter(0.01)"),
    ],
    keys: "PARTITION BY toDate(Timestamp) ORDER BY (toStartOfFiveMinutes(Timestamp), ServiceName, Timestamp)",
    grace: Duration::ZERO,
};

impl Definition {
    pub fn of(signal: Signal) -> &'static Self {
        if signal == Signal::Logs { &LOGS } else { &TRACES }
    }

    /// It counts from the insert. By the row's own time, a backlog or a wrong clock would be deleted on arrival.
    pub fn ttl(&self, retention: Duration) -> String {
        format!("StoredAt + toIntervalSecond({})", (retention.min(LONGEST_RETENTION) + self.grace).as_secs())
    }

    pub fn create(&self, address: &Address, retention: Option<Duration>) -> String {
        let mut parts = Vec::new();
        for (name, kind) in self.columns {
            let delta = if kind.starts_with("DateTime") { "Delta, " } else { "" };
            parts.push(format!("`{name}` {kind} CODEC({delta}ZSTD(1))"));
        }
        for key in self.promoted {
            parts.push(format!("`__otel_materialized_{key}` {WORD} MATERIALIZED ResourceAttributes['{key}']"));
        }
        parts.push("StoredAt DateTime MATERIALIZED now() CODEC(ZSTD(1))".into());
        parts.extend(self.indexes.iter().map(|(name, index)| format!("INDEX {name} {index} GRANULARITY 1")));

        // Expiry drops whole parts, and a new retention rewrites none.
        let mut settings = vec![("ttl_only_drop_parts", "1"), ("materialize_ttl_recalculate_only", "1")];
        settings.extend(SYNCED);
        settings.extend(address.cluster.is_none().then_some(DEDUPLICATION));
        format!(
            "CREATE TABLE IF NOT EXISTS {table}{cluster} ({parts}) ENGINE = {engine} {keys}{ttl} \
             SETTINGS {settings} COMMENT '{COMMENT}'",
            table = address.table(self.name),
            cluster = address.on_cluster(),
            parts = parts.join(", "),
            engine = if address.cluster.is_some() { "ReplicatedMergeTree" } else { "MergeTree" },
            keys = self.keys,
            ttl = retention.map(|retention| format!(" TTL {}", self.ttl(retention))).unwrap_or_default(),
            settings = Vec::from_iter(settings.iter().map(|(name, value)| format!("{name} = {value}"))).join(", "),
        )
    }
}

/// The view that fills the lookup table.
pub fn create_view(address: &Address) -> String {
    let view = address.table(VIEW) + &address.on_cluster();
    let lookup = address.table(LOOKUP.name);
    format!("CREATE MATERIALIZED VIEW IF NOT EXISTS {view} TO {lookup} AS {}", view_query(address))
}

/// A view follows a table that is renamed, and would get nothing from the one that takes its place.
pub fn reattach_view(address: &Address) -> String {
    format!("ALTER TABLE {}{} MODIFY QUERY {}", address.table(VIEW), address.on_cluster(), view_query(address))
}

fn view_query(address: &Address) -> String {
    format!(
        "SELECT TraceId, min(Timestamp) AS Start, max(Timestamp) AS End FROM {} WHERE TraceId != '' GROUP BY TraceId",
        address.table(TRACES.name)
    )
}
