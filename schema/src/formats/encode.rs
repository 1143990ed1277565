//! Writing a batch in another format.

use prost::Message;

use super::{Encoding, Origin, flat, jaeger, zipkin};
use crate::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span};
use crate::{SpanBatch, SpanParts, json};

/// Spans with one origin. A batch is valid, so decoding cannot fail.
fn group(parts: &[SpanParts<'_>]) -> (Origin, Vec<Span>) {
    let resource = ResourceSpans::decode(parts[0].resource).unwrap_or_default().resource.unwrap_or_default().attributes;
    let scope = ScopeSpans::decode(parts[0].scope).unwrap_or_default().scope.unwrap_or_default();
    (Origin { resource, scope }, parts.iter().map(|part| Span::decode(part.span).unwrap_or_default()).collect())
}

fn each(groups: &[(Origin, Vec<Span>)]) -> impl Iterator<Item = (&Origin, &Span)> {
    groups.iter().flat_map(|(origin, spans)| spans.iter().map(move |span| (origin, span)))
}

impl Encoding {
    /// Whether [`Encoding::encode`] writes it.
    pub fn is_written(self) -> bool {
        self != Self::ZipkinThrift
    }

    /// Whether it may repeat the resource for every span.
    pub(crate) fn repeats_resources(self) -> bool {
        !matches!(self, Self::OtlpProto | Self::OtlpJson)
    }

    /// The batch as messages: one, one per resource for Jaeger's Thrift, or one per span where a message holds no more.
    /// `None` if the encoding is only read, or does not [carry](Encoding::carries) the batch's signal.
    pub fn encode(self, batch: &SpanBatch) -> Option<Vec<Vec<u8>>> {
        let groups = || {
            let parts: Vec<SpanParts<'_>> = batch.parts().collect();
            // A batch holds each distinct resource and scope once.
            let same = |a: &SpanParts<'_>, b: &SpanParts<'_>| {
                std::ptr::eq(a.resource, b.resource) && std::ptr::eq(a.scope, b.scope)
            };
            parts.chunk_by(same).map(group).collect::<Vec<_>>()
        };
        let per_span =
            |write: fn(&Origin, &Span) -> Vec<u8>| each(&groups()).map(|(origin, span)| write(origin, span)).collect();
        Some(match self {
            _ if !self.carries(batch.signal()) => return None,
            Self::OtlpProto => vec![batch.otlp().to_vec()],
            Self::OtlpJson => vec![json::from_batch(batch).to_string().into()],
            Self::JaegerProto => per_span(jaeger::write::protobuf),
            Self::JaegerJson => per_span(jaeger::write::json),
            Self::JaegerThrift => groups()
                .chunk_by(|a, b| a.0.resource == b.0.resource)
                .map(|groups| jaeger::write::thrift(&groups[0].0, each(groups)))
                .collect(),
            Self::ZipkinProto => vec![zipkin::write::protobuf(each(&groups()))],
            Self::ZipkinJson => vec![zipkin::write::json(each(&groups()))],
            Self::ZipkinThrift => return None,
            Self::SpanJson => per_span(flat::write),
        })
    }
}
