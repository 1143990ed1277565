//! Version 2, as the Collector writes and reads it.

use std::net::IpAddr;

use super::tables;
use crate::formats::Origin;
use crate::formats::node::{self, Node};
use crate::formats::text_tags::{self, TextTags};
use crate::otlp::trace::v1::Span;
use crate::tags::{self, SERVICE_NAME};

/// The tags that hold each endpoint's address and port, the preferred first.
const LOCAL: [&[&str]; 2] = [&["net.host.ip", "network.local.address", "ipv4", "ipv6"], &["net.host.port"]];
const REMOTE: [&[&str]; 2] = [&["net.peer.ip", "network.peer.address"], &["net.peer.port"]];
const PEER_SERVICE: &[&str] = &["peer.service", "service.peer.name"];

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Protobuf,
    Json,
}

pub fn protobuf<'a>(spans: impl Iterator<Item = (&'a Origin, &'a Span)>) -> Vec<u8> {
    let list_of = |(origin, span)| Node::object([("spans", Dialect::Protobuf.span(origin, span))]);
    spans.flat_map(|span| node::protobuf::write(&tables::protobuf::LIST_OF_SPANS, &list_of(span))).collect()
}

pub fn json<'a>(spans: impl Iterator<Item = (&'a Origin, &'a Span)>) -> Vec<u8> {
    let spans: Vec<_> = spans.map(|(origin, span)| node::json::write(&Dialect::Json.span(origin, span))).collect();
    [b"[", &spans.join(&b',')[..], b"]"].concat()
}

impl Dialect {
    fn span<'a>(self, origin: &'a Origin, span: &'a Span) -> Node<'a> {
        let (mut tags, service) = (text_tags::of(origin, span), tags::text(&origin.resource, SERVICE_NAME));
        take_if(&mut tags, &[SERVICE_NAME], |name| (Some(name) == service).then_some(()));
        let kind =
            take_if(&mut tags, &["span.kind"], |_| (2..6).contains(&span.kind).then(|| tags::kind_name(span.kind)));
        spell_status(&mut tags, span);
        let peer = take_if(&mut tags, PEER_SERVICE, |name| (!name.is_empty()).then(|| name.to_owned()));
        let annotations = span.events.iter().map(|event| {
            let value = match (&event.attributes[..], event.dropped_attributes_count) {
                ([], 0) => event.name.clone(),
                (attributes, dropped) => text_tags::with_attributes(&event.name, attributes, dropped),
            };
            Node::object([("timestamp", micros(event.time_unix_nano.max(1))), ("value", value.into())])
        });
        // Readers of the protobuf take only whole IDs.
        let short_id = span.trace_id.strip_prefix(&[0; 8]).filter(|_| self == Self::Json);
        Node::object([
            ("traceId", self.id(short_id.unwrap_or(&span.trace_id))),
            ("parentId", tags::parent_id(span).map(|id| self.id(id)).into()),
            ("id", self.id(&span.span_id)),
            ("kind", kind.map(str::to_uppercase).into()),
            ("name", span.name.as_str().into()),
            ("timestamp", micros(span.start_time_unix_nano)),
            ("duration", micros(span.end_time_unix_nano.saturating_sub(span.start_time_unix_nano))),
            ("localEndpoint", self.endpoint(service.map(String::from), LOCAL, &mut tags)),
            ("remoteEndpoint", self.endpoint(peer, REMOTE, &mut tags)),
            ("annotations", annotations.collect()),
            ("tags", self.tags(tags)),
        ])
    }

    fn id(self, id: &[u8]) -> Node<'_> {
        if self == Self::Json { hex::encode(id).into() } else { id.into() }
    }

    fn endpoint(self, service: Option<String>, [ips, ports]: [&[&str]; 2], tags: &mut TextTags<'_>) -> Node<'static> {
        let ip = take_if(tags, ips, |text| text.parse::<IpAddr>().ok());
        if service.is_none() && ip.is_none() {
            return Node::Null;
        }
        let address = ip.map(|ip| {
            let (name, bytes) = match ip {
                IpAddr::V4(ip) => ("ipv4", ip.octets().to_vec()),
                IpAddr::V6(ip) => ("ipv6", ip.octets().to_vec()),
            };
            (name, if self == Self::Json { ip.to_string().into() } else { Node::Bytes(bytes.into()) })
        });
        let port = take_if(tags, ports, |text| text.parse::<std::num::NonZeroU16>().ok());
        let port = port.map(|port| ("port", Node::Int(port.get().into())));
        Node::object([("serviceName", service.into())].into_iter().chain(address).chain(port))
    }

    fn tags(self, tags: TextTags<'_>) -> Node<'_> {
        let pair = |(key, text): (_, String)| Node::object([("key", Node::Text(key)), ("value", text.into())]);
        match self {
            Self::Json => Some(tags).filter(|tags| !tags.is_empty()).map(text_tags::to_object).into(),
            Self::Protobuf => tags.into_iter().map(pair).collect(),
        }
    }
}

/// To Zipkin, any `error` tag is a failure, and its value the message.
fn spell_status(tags: &mut TextTags<'_>, span: &Span) {
    if tags::is_error(span) {
        tags.extend(tags::text(&span.attributes, "error").map(|message| ("error".into(), message.into())));
        if !tags.contains_key("otel.status_description") {
            tags.remove("otel.status_code");
        }
    } else {
        take_if(tags, &["error"], |text| (text == "false").then_some(()));
    }
    // The Collector knows no shorter spelling.
    if let Some(code) = tags.get_mut("otel.status_code").filter(|code| ["OK", "ERROR"].contains(&code.as_str())) {
        code.insert_str(0, "STATUS_CODE_");
    }
}

/// Removes the first of these tags that `understand` makes something of.
fn take_if<T>(tags: &mut TextTags<'_>, keys: &[&str], understand: impl Fn(&str) -> Option<T>) -> Option<T> {
    let (key, understood) = keys.iter().find_map(|&key| Some((key, understand(tags.get(key)?)?)))?;
    tags.remove(key);
    Some(understood)
}

/// Zero means unknown, so anything above it is at least 1.
fn micros(nanos: u64) -> Node<'static> {
    (nanos > 0).then_some(Node::Int((nanos / 1000).max(1) as i64)).into()
}
