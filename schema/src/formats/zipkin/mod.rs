//! Zipkin's spans: version 2 as JSON and protobuf, and version 1 as JSON and Thrift.

mod resource_tags;
pub mod tables;
mod v1;
mod v2;
pub mod write;

use std::net::{Ipv4Addr, Ipv6Addr};

use super::node::{Node, Read};
use super::request::Request;
use crate::otlp::trace::v1::span::Event;

/// Reads a span, a list of spans or a list of traces. Each span's own fields tell its version.
pub fn read(node: &Node<'_>, request: &mut Request) {
    match node {
        Node::List(items) => items.iter().for_each(|item| read(item, request)),
        _ if v1::is_version_1(node) => request.convert(node, |request| v1::read(node, request)),
        _ => request.convert(node, |request| v2::read(node, request)),
    }
}

/// The IDs of the trace, the span and its parent.
fn ids(span: &Node<'_>) -> Read<[u128; 3]> {
    Ok([span.id("traceId", 16)? | span.id("traceIdHigh", 8)? << 64, span.id("id", 8)?, span.id("parentId", 8)?])
}

fn event(annotation: &Node<'_>) -> Read<Event> {
    let time_unix_nano = super::request::time(annotation.micros("timestamp")?);
    Ok(Event { time_unix_nano, name: annotation.text("value"), ..Default::default() })
}

#[derive(Default, Clone, PartialEq)]
struct Endpoint {
    service: Option<String>,
    ipv4: Option<Ipv4Addr>,
    ipv6: Option<Ipv6Addr>,
    port: Option<u16>,
}

impl Endpoint {
    /// An address that is none is left out, as Zipkin does.
    fn read(node: &Node<'_>) -> Self {
        let ipv4 = match node.get("ipv4") {
            Node::Int(number) => Some(Ipv4Addr::from(*number as u32)).filter(|_| *number != 0),
            Node::Bytes(bytes) => <[u8; 4]>::try_from(&**bytes).ok().map(Ipv4Addr::from),
            // By hand, since real traces have octets with leading zeros.
            text => {
                let octets = text.to_text().split('.').map(str::parse).collect::<Result<Vec<u8>, _>>();
                octets.ok().and_then(|octets| <[u8; 4]>::try_from(octets).ok()).map(Ipv4Addr::from)
            }
        };
        let raw_ipv6 = || <[u8; 16]>::try_from(node.bytes("ipv6").ok()?).ok().map(Ipv6Addr::from);
        Self {
            service: Some(node.text("serviceName")).filter(|name| !name.is_empty()),
            ipv4,
            ipv6: node.text("ipv6").parse().ok().or_else(raw_ipv6),
            // Thrift's is signed.
            port: node.int("port").ok().map(|port| port as u16).filter(|port| *port != 0),
        }
    }
}
