use super::tables;
use crate::formats::Origin;
use crate::formats::node::{self, Node};
use crate::otlp::trace::v1::Span;
use crate::tags::{self, SERVICE_NAME, Tag, TagValue};

const SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Protobuf,
    Json,
    Thrift,
}

/// One span with its process.
pub fn protobuf(origin: &Origin, span: &Span) -> Vec<u8> {
    node::protobuf::write(&tables::protobuf::SPAN, &Dialect::Protobuf.span(origin, span))
}

/// The same in protobuf's JSON.
pub fn json(origin: &Origin, span: &Span) -> Vec<u8> {
    node::json::write(&Dialect::Json.span(origin, span))
}

/// A batch. Its spans must have one resource.
pub fn thrift<'a>(first: &'a Origin, spans: impl Iterator<Item = (&'a Origin, &'a Span)>) -> Vec<u8> {
    let spans = spans.map(|(origin, span)| Dialect::Thrift.span(origin, span)).collect();
    let (batch, mut out) = (Node::object([("process", Dialect::Thrift.process(first)), ("spans", spans)]), Vec::new());
    node::thrift::write(&tables::thrift::BATCH, &batch, &mut out);
    out
}

impl Dialect {
    fn span<'a>(self, origin: &'a Origin, span: &'a Span) -> Node<'a> {
        let references = tags::references(span)
            .into_iter()
            .map(|to| Node::object(self.ids(to.trace_id, to.span_id).into_iter().chain([("refType", to.kind.into())])));
        let logs = span.events.iter().map(|event| {
            // Thrift requires the list even if it is empty.
            let fields = ("fields".into(), self.tags(tags::of_event(event)));
            Node::Object(vec![("timestamp".into(), self.time(event.time_unix_nano)), fields])
        });
        let own = match self {
            Self::Thrift => ("parentSpanId", number(tags::parent_id(span).unwrap_or_default())),
            _ => ("process", self.process(origin)),
        };
        Node::object(self.ids(&span.trace_id, &span.span_id).into_iter().chain([
            ("operationName", span.name.as_str().into()),
            ("references", references.collect()),
            ("flags", Node::Int((span.flags & 1).into())),
            ("startTime", self.time(span.start_time_unix_nano)),
            ("duration", self.duration(span.end_time_unix_nano.saturating_sub(span.start_time_unix_nano))),
            ("tags", self.tags(tags::of_span(span, &origin.scope))),
            ("logs", logs.collect()),
            own,
        ]))
    }

    fn process(self, origin: &Origin) -> Node<'_> {
        let others = tags::of_attributes(&origin.resource).filter(|(key, _)| *key != SERVICE_NAME);
        Node::object([("serviceName", tags::service(&origin.resource).into()), ("tags", self.tags(others))])
    }

    /// A link's IDs may be empty in OTLP, but not here.
    fn ids<'a>(self, trace_id: &'a [u8], span_id: &'a [u8]) -> Vec<(&'a str, Node<'a>)> {
        let trace_id = if trace_id.is_empty() { &[0; 16] } else { trace_id };
        let span_id = if span_id.is_empty() { &[0; 8] } else { span_id };
        let (high, low) = trace_id.split_at(trace_id.len() / 2);
        match self {
            Self::Thrift => {
                vec![("traceIdLow", number(low)), ("traceIdHigh", number(high)), ("spanId", number(span_id))]
            }
            _ => vec![("traceId", trace_id.into()), ("spanId", span_id.into())],
        }
    }

    fn time(self, nanos: u64) -> Node<'static> {
        if self == Self::Json { Node::from_time(nanos) } else { self.duration(nanos) }
    }

    fn duration(self, nanos: u64) -> Node<'static> {
        let (seconds, rest) = ((nanos / SECOND) as i64, (nanos % SECOND) as i64);
        match self {
            Self::Protobuf => Node::object([("seconds", Node::Int(seconds)), ("nanos", Node::Int(rest))]),
            Self::Json => format!("{seconds}.{rest:09}s").into(),
            Self::Thrift => Node::Int((nanos / 1000) as i64),
        }
    }

    fn tags<'a>(self, tags: impl IntoIterator<Item = Tag<'a>>) -> Node<'a> {
        let tag = |(key, value): Tag<'a>| {
            let (kind, field, value) = match (value, self) {
                (TagValue::Text(text), _) => ("STRING", "vStr", text.into()),
                (TagValue::Bool(value), _) => ("BOOL", "vBool", Node::Bool(value)),
                (TagValue::Int(value), Self::Thrift) => ("LONG", "vLong", Node::Int(value)),
                (TagValue::Int(value), Self::Json) => ("INT64", "vInt64", value.to_string().into()),
                (TagValue::Int(value), Self::Protobuf) => ("INT64", "vInt64", Node::Int(value)),
                (TagValue::Double(value), Self::Thrift) => ("DOUBLE", "vDouble", Node::Float(value)),
                (TagValue::Double(value), _) => ("FLOAT64", "vFloat64", Node::Float(value)),
                (TagValue::Bytes(bytes), _) => ("BINARY", "vBinary", Node::Bytes(bytes.into())),
            };
            Node::object([("key", key.into()), ("vType", kind.into()), (field, value)])
        };
        tags.into_iter().map(tag).collect()
    }
}

fn number(id: &[u8]) -> Node<'static> {
    Node::Int(i64::from_be_bytes(id.try_into().unwrap_or_default()))
}
