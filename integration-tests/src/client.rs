//! A plain HTTP client.

use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use http_body_util::BodyExt;
use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceResponse;
use prost::Message;
use reqwest::{Client, ClientBuilder, RequestBuilder};

use crate::{RUNTIME, Signal};

pub const PROTOBUF: (&str, &str) = ("content-type", "application/x-protobuf");
pub const JSON: (&str, &str) = ("content-type", "application/json");

static CLIENT: std::sync::LazyLock<Client> = std::sync::LazyLock::new(|| builder().build().unwrap());

pub fn builder() -> ClientBuilder {
    Client::builder().no_proxy().timeout(Duration::from_secs(60)).tls_certs_only([])
}

/// A way to send OTLP.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Transport {
    Protobuf,
    Json,
    Grpc,
}

impl Transport {
    pub const ALL: [Self; 3] = [Self::Protobuf, Self::Json, Self::Grpc];
}

/// Spelt out here, so that a mistake in Spanferry's own paths shows.
pub fn grpc_path(signal: Signal) -> &'static str {
    match signal {
        Signal::Logs => "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
        Signal::Metrics => "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
        _ => "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
    }
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// With the trailers.
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Response {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }

    pub fn grpc_status(&self) -> tonic::Status {
        tonic::Status::from_header_map(&self.headers).unwrap_or_else(|| panic!("no gRPC status: {self:?}"))
    }

    /// The number of refused items and the reason, from a protobuf answer over HTTP or gRPC. All signals' have one layout.
    pub fn partial_success(&self) -> Option<(i64, String)> {
        let prefix = if self.headers.contains_key("grpc-status") { 5 } else { 0 };
        let partial = ExportTraceServiceResponse::decode(&self.body[prefix..]).unwrap().partial_success?;
        Some((partial.rejected_spans, partial.error_message))
    }

    /// Whether every item of a request over HTTP was acknowledged.
    pub fn is_acknowledgement(&self) -> bool {
        self.status == 200 && self.partial_success().is_none_or(|(refused, _)| refused == 0)
    }
}

pub async fn send(mut request: RequestBuilder, headers: &[(&str, &str)]) -> reqwest::Result<Response> {
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let (head, body) = http::Response::from(request.send().await?).into_parts();
    let (mut headers, body) = (head.headers, body.collect().await?);
    headers.extend(body.trailers().cloned().unwrap_or_default());
    Ok(Response { status: head.status.as_u16(), headers, body: body.to_bytes() })
}

pub fn get(url: &str) -> reqwest::Result<Response> {
    RUNTIME.block_on(send(CLIENT.get(url), &[]))
}

pub async fn export(url: &str, request: Bytes) -> reqwest::Result<Response> {
    export_with(url, &[], request).await
}

pub async fn export_with(url: &str, headers: &[(&str, &str)], request: Bytes) -> reqwest::Result<Response> {
    send(CLIENT.post(url).body(request), &[&[PROTOBUF], headers].concat()).await
}

pub fn post(url: &str, headers: &[(&str, &str)], body: impl Into<Bytes>) -> Response {
    RUNTIME.block_on(send(CLIENT.post(url).body(body.into()), headers)).unwrap()
}

/// Calls OTLP's gRPC method at `origin`. The message counts as compressed if a header names an encoding.
pub fn grpc(
    client: ClientBuilder,
    origin: &str,
    headers: &[(&str, &str)],
    message: &[u8],
) -> reqwest::Result<Response> {
    grpc_call(client, &format!("{origin}{}", grpc_path(Signal::Traces)), headers, message)
}

/// The same for the method at `url`.
pub fn grpc_call(
    client: ClientBuilder,
    url: &str,
    headers: &[(&str, &str)],
    message: &[u8],
) -> reqwest::Result<Response> {
    let compressed = headers.iter().any(|(name, _)| *name == "grpc-encoding");
    let body = [&[compressed.into()], &(message.len() as u32).to_be_bytes()[..], message].concat();
    let request = client.http2_prior_knowledge().build()?.post(url).header("content-type", "application/grpc");
    RUNTIME.block_on(send(request.header("te", "trailers").body(body), headers))
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, bytes).unwrap();
    encoder.finish().unwrap()
}
