use std::str::FromStr;

use opentelemetry::propagation::Extractor;

use super::parts::Read;
use super::{b3, cloud_trace, jaeger, w3c};
use crate::Error;

/// A set of headers. It parses from its name in `OTEL_PROPAGATORS`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// `tracecontext`: W3C's `traceparent` and `tracestate`.
    TraceContext,
    /// `baggage`: W3C's header of that name. B3 and Cloud Trace have no baggage of their own.
    Baggage,
    /// `jaeger`: `uber-trace-id`, with baggage in `uberctx-KEY`.
    Jaeger,
    /// `b3`: writes Zipkin's single header, and reads both of its forms.
    B3,
    /// `b3multi`: writes `X-B3-TraceId` and its kin, and reads both forms.
    B3Multi,
    /// `gcp_trace`: Google's `X-Cloud-Trace-Context`.
    CloudTrace,
}

const NAMES: [(&str, Format); 6] = [
    ("tracecontext", Format::TraceContext),
    ("baggage", Format::Baggage),
    ("jaeger", Format::Jaeger),
    ("b3", Format::B3),
    ("b3multi", Format::B3Multi),
    ("gcp_trace", Format::CloudTrace),
];

impl Format {
    pub(crate) const DEFAULT: [Self; 2] = [Self::TraceContext, Self::Baggage];

    pub(super) fn headers(self) -> &'static [&'static str] {
        match self {
            Self::TraceContext => &[w3c::PARENT, w3c::STATE],
            Self::Baggage => &[w3c::BAGGAGE],
            Self::Jaeger => &[jaeger::HEADER],
            Self::B3 | Self::B3Multi => &b3::HEADERS,
            Self::CloudTrace => &[cloud_trace::HEADER],
        }
    }

    pub(super) fn read(self, headers: &dyn Extractor) -> Read {
        match self {
            Self::TraceContext => w3c::read(headers),
            Self::Baggage => Ok(None),
            Self::Jaeger => jaeger::read(headers),
            Self::B3 | Self::B3Multi => b3::read(headers),
            Self::CloudTrace => cloud_trace::read(headers),
        }
    }
}

impl FromStr for Format {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = NAMES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, format)| format);
        let known = || NAMES.map(|(known, _)| known).join(", ");
        found.ok_or_else(|| Error::setting("propagation format", format!("{name:?} is none of {}", known())))
    }
}
