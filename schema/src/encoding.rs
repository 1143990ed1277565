use std::fmt;

use crate::Signal;

/// A format of spans, under the name that the OpenTelemetry Collector has for it, where it has one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// An `ExportTraceServiceRequest`. The only one that keeps everything, and the fastest.
    #[default]
    OtlpProto,
    /// The same as JSON. Answers of Tempo's API and of Jaeger's API v3 are read too.
    OtlpJson,
    /// One span with its process.
    JaegerProto,
    /// The same as JSON. Batches, downloads from Jaeger's UI and answers of its API are read too.
    JaegerJson,
    /// A batch in Thrift's binary protocol.
    JaegerThrift,
    /// A list of spans of version 2.
    ZipkinProto,
    /// A list of spans of version 2. Version 1 is read too.
    ZipkinJson,
    /// A list of spans of version 1 in Thrift's binary protocol. It is only read.
    ZipkinThrift,
    /// One flat JSON object per span.
    SpanJson,
}

impl Encoding {
    /// Every encoding.
    pub const ALL: &[Self] = &[
        Self::OtlpProto,
        Self::OtlpJson,
        Self::JaegerProto,
        Self::JaegerJson,
        Self::JaegerThrift,
        Self::ZipkinProto,
        Self::ZipkinJson,
        Self::ZipkinThrift,
        Self::SpanJson,
    ];

    /// Such as `otlp_proto`.
    pub fn name(self) -> &'static str {
        match self {
            Self::OtlpProto => "otlp_proto",
            Self::OtlpJson => "otlp_json",
            Self::JaegerProto => "jaeger_proto",
            Self::JaegerJson => "jaeger_json",
            Self::JaegerThrift => "jaeger_thrift",
            Self::ZipkinProto => "zipkin_proto",
            Self::ZipkinJson => "zipkin_json",
            Self::ZipkinThrift => "zipkin_thrift",
            Self::SpanJson => "span_json",
        }
    }

    /// The encoding of this [name](Encoding::name), in either case.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|encoding| encoding.name().eq_ignore_ascii_case(name))
    }

    /// Whether it can hold that signal. Only OTLP has logs and metrics.
    pub fn carries(self, signal: Signal) -> bool {
        signal == Signal::Traces || matches!(self, Self::OtlpProto | Self::OtlpJson)
    }

    /// Whether it is JSON.
    pub fn is_text(self) -> bool {
        matches!(self, Self::OtlpJson | Self::JaegerJson | Self::ZipkinJson | Self::SpanJson)
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
