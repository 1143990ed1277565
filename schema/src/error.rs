use crate::limits::{MAX_DEPTH, MAX_ENVELOPES, MAX_VALUES};
use crate::{Encoding, Signal};

/// Why bytes cannot be read as spans, logs or metrics.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum DecodeError {
    #[error("the protobuf ends in the middle of a field")]
    Truncated,
    #[error("the data is not protobuf: {0}")]
    NotProtobuf(&'static str),
    #[error("`{0}` has the wrong protobuf wire type")]
    WrongType(&'static str),
    #[error("`{0}` is not UTF-8; put binary data in a bytes value")]
    NotUtf8(&'static str),
    #[error("`{field}` has {actual} bytes instead of {expected}")]
    IdLength { field: &'static str, expected: usize, actual: usize },
    #[error("`{0}` is missing or all zeros")]
    MissingId(&'static str),
    #[error("messages are nested more than {MAX_DEPTH} deep; flatten the attribute")]
    TooDeep,
    #[error("the request is larger than 1 GiB; send smaller batches")]
    TooLarge,
    #[error("the request has more than {MAX_ENVELOPES} different resources and scopes; send smaller batches")]
    TooManyResources,
    #[error("the data holds no `resourceSpans`, so it is not an OTLP trace request")]
    NotTraces,
    #[error("the data holds no `{}`, so it is not an OTLP request for {}", .0.tables().request.name_of(1), .0)]
    NotOfSignal(Signal),
    #[error("{0} holds only traces; {1} need otlp_proto or otlp_json")]
    OnlyTraces(Encoding, Signal),
    #[error("the data is ambiguous: it reads as both {0} and {1}; name its signal")]
    AmbiguousSignal(Signal, Signal),
    #[error("the metric has more than one kind of data, or one that is not known")]
    UnknownMetricData,
    #[error("{0}")]
    Text(&'static str),
    #[error("invalid OTLP JSON: {0}")]
    Json(String),
    #[error("invalid {format}: {cause}")]
    Malformed { format: &'static str, cause: String },
    #[error("the message has more than {MAX_VALUES} values; send smaller batches")]
    TooManyValues,
    #[error("the data is not OTLP, Jaeger, Zipkin or flat JSON spans: {0}")]
    Unrecognised(String),
    #[error("the data holds OTLP logs or metrics, where traces were expected")]
    OtherSignal,
    #[error("the data is ambiguous: it reads as both {0} and {1}; name its encoding")]
    Ambiguous(Encoding, Encoding),
}

impl DecodeError {
    pub(crate) fn not_of(signal: Signal) -> Self {
        if signal == Signal::Traces { Self::NotTraces } else { Self::NotOfSignal(signal) }
    }
}
