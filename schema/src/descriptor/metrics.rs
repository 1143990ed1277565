use super::{Field, Kind, Message, RESERVED, RESOURCE, SCOPE, Tables, many, one};

pub static TABLES: Tables = Tables {
    request: &REQUEST,
    resource: &RESOURCE_METRICS,
    scope: &SCOPE_METRICS,
    groups: &[&METRIC, &GAUGE, &SUM, &HISTOGRAM, &EXPONENTIAL_HISTOGRAM, &SUMMARY],
    items: &[&NUMBER_POINT, &HISTOGRAM_POINT, &EXPONENTIAL_POINT, &SUMMARY_POINT],
};

static REQUEST: Message = Message(&[many("resourceMetrics", Kind::Message(&RESOURCE_METRICS))]);

static RESOURCE_METRICS: Message = Message(&[
    one("resource", Kind::Message(&RESOURCE)),
    many("scopeMetrics", Kind::Message(&SCOPE_METRICS)),
    one("schemaUrl", Kind::String),
]);

static SCOPE_METRICS: Message = Message(&[
    one("scope", Kind::Message(&SCOPE)),
    many("metrics", Kind::Message(&METRIC)),
    one("schemaUrl", Kind::String),
]);

pub const NAME_FIELD: u32 = 1;
/// A metric has one of these fields, its *data*, which holds the points.
pub const DATA_FIELDS: &[u32] = &[5, 7, 9, 10, 11];
/// It held a kind of data that OTLP no longer has.
pub const RETIRED_DATA_FIELD: u32 = 4;
/// The value of a point or an exemplar is one of these.
pub const VALUE_NAMES: [&str; 2] = ["asDouble", "asInt"];
/// In every kind of data.
pub const POINTS_FIELD: u32 = 1;
/// In every kind of point.
pub const TIME_FIELD: u32 = 3;

pub static METRIC: Message = Message(&[
    one("name", Kind::String),
    one("description", Kind::String),
    one("unit", Kind::String),
    RESERVED,
    one("gauge", Kind::Message(&GAUGE)),
    RESERVED,
    one("sum", Kind::Message(&SUM)),
    RESERVED,
    one("histogram", Kind::Message(&HISTOGRAM)),
    one("exponentialHistogram", Kind::Message(&EXPONENTIAL_HISTOGRAM)),
    one("summary", Kind::Message(&SUMMARY)),
    many("metadata", Kind::Attribute),
]);

const TEMPORALITY: Field = one(
    "aggregationTemporality",
    Kind::Enum(&[
        "AGGREGATION_TEMPORALITY_UNSPECIFIED",
        "AGGREGATION_TEMPORALITY_DELTA",
        "AGGREGATION_TEMPORALITY_CUMULATIVE",
    ]),
);

static GAUGE: Message = Message(&[many("dataPoints", Kind::Message(&NUMBER_POINT))]);

static SUM: Message =
    Message(&[many("dataPoints", Kind::Message(&NUMBER_POINT)), TEMPORALITY, one("isMonotonic", Kind::Bool)]);

static HISTOGRAM: Message = Message(&[many("dataPoints", Kind::Message(&HISTOGRAM_POINT)), TEMPORALITY]);

static EXPONENTIAL_HISTOGRAM: Message = Message(&[many("dataPoints", Kind::Message(&EXPONENTIAL_POINT)), TEMPORALITY]);

static SUMMARY: Message = Message(&[many("dataPoints", Kind::Message(&SUMMARY_POINT))]);

static NUMBER_POINT: Message = Message(&[
    RESERVED,
    one("startTimeUnixNano", Kind::Fixed64),
    one("timeUnixNano", Kind::Fixed64),
    one("asDouble", Kind::Double),
    many("exemplars", Kind::Message(&EXEMPLAR)),
    one("asInt", Kind::Sfixed64),
    many("attributes", Kind::Attribute),
    one("flags", Kind::Uint32),
]);

static HISTOGRAM_POINT: Message = Message(&[
    RESERVED,
    one("startTimeUnixNano", Kind::Fixed64),
    one("timeUnixNano", Kind::Fixed64),
    one("count", Kind::Fixed64),
    one("sum", Kind::Double),
    many("bucketCounts", Kind::Fixed64),
    many("explicitBounds", Kind::Double),
    many("exemplars", Kind::Message(&EXEMPLAR)),
    many("attributes", Kind::Attribute),
    one("flags", Kind::Uint32),
    one("min", Kind::Double),
    one("max", Kind::Double),
]);

static EXPONENTIAL_POINT: Message = Message(&[
    many("attributes", Kind::Attribute),
    one("startTimeUnixNano", Kind::Fixed64),
    one("timeUnixNano", Kind::Fixed64),
    one("count", Kind::Fixed64),
    one("sum", Kind::Double),
    one("scale", Kind::Sint32),
    one("zeroCount", Kind::Fixed64),
    one("positive", Kind::Message(&BUCKETS)),
    one("negative", Kind::Message(&BUCKETS)),
    one("flags", Kind::Uint32),
    many("exemplars", Kind::Message(&EXEMPLAR)),
    one("min", Kind::Double),
    one("max", Kind::Double),
    one("zeroThreshold", Kind::Double),
]);

static BUCKETS: Message = Message(&[one("offset", Kind::Sint32), many("bucketCounts", Kind::Uint64)]);

static SUMMARY_POINT: Message = Message(&[
    RESERVED,
    one("startTimeUnixNano", Kind::Fixed64),
    one("timeUnixNano", Kind::Fixed64),
    one("count", Kind::Fixed64),
    one("sum", Kind::Double),
    many("quantileValues", Kind::Message(&QUANTILE)),
    many("attributes", Kind::Attribute),
    one("flags", Kind::Uint32),
]);

static QUANTILE: Message = Message(&[one("quantile", Kind::Double), one("value", Kind::Double)]);

static EXEMPLAR: Message = Message(&[
    RESERVED,
    one("timeUnixNano", Kind::Fixed64),
    one("asDouble", Kind::Double),
    one("spanId", Kind::Id(8)),
    one("traceId", Kind::Id(16)),
    one("asInt", Kind::Sfixed64),
    many("filteredAttributes", Kind::Attribute),
]);
