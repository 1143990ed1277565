//! OTLP over HTTP and over gRPC. Both are one POST, so they share a client.

use std::error::Error as _;
use std::io::Write;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TE};
use http_body_util::BodyExt;
use reqwest::{Client, Url};
use spanferry_schema::{Outage, SpanBatch, StoreError, Stored, Storer, async_trait, grpc};

use super::answer::{Answer, MAX_ANSWER_BYTES};
use super::headers::{self, Headers};
use super::{BackendError, BackendSettings, Compression, tls};

pub struct OtlpBackend {
    client: Client,
    url: Url,
    is_grpc: bool,
    compression: Compression,
    headers: Headers,
}

impl OtlpBackend {
    pub fn new(settings: &BackendSettings) -> Result<Self, BackendError> {
        let (url, is_grpc) = endpoint(&settings.url)?;
        let mut client = Client::builder()
            .user_agent(concat!("spanferry/", env!("CARGO_PKG_VERSION")))
            .timeout(settings.timeout)
            // A host that is gone should be probed as often as one that refuses connections.
            .connect_timeout(settings.timeout.min(std::time::Duration::from_secs(3)))
            // Following one would turn the POST into a GET of some login page, whose 200 stores nothing.
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(tls::client_config(
                settings,
                url.scheme() == "https",
                if is_grpc { &["h2"] } else { &["h2", "http/1.1"] },
            )?);
        if is_grpc {
            client = client.http2_prior_knowledge();
        }
        let client = client.build().map_err(|error| BackendError::Client(causes(error)))?;
        Ok(Self { client, url, is_grpc, compression: settings.compression, headers: Headers::new(settings)? })
    }

    async fn post(&self, headers: HeaderMap, body: Bytes, encoding: Option<&str>) -> Result<Answer, reqwest::Error> {
        let secrets = headers::secrets(&headers, &self.url);
        let mut request = self.client.post(self.url.clone()).headers(headers);
        if let Some(encoding) = encoding {
            request = request.header(if self.is_grpc { "grpc-encoding" } else { CONTENT_ENCODING.as_str() }, encoding);
        }
        let request = if self.is_grpc {
            request
                .header(CONTENT_TYPE, "application/grpc")
                .header(TE, "trailers")
                .body(grpc::frame(&body, encoding.is_some()))
        } else {
            request.header(CONTENT_TYPE, "application/x-protobuf").body(body)
        };
        let (head, mut body) = http::Response::from(request.send().await?).into_parts();
        let mut answer = Answer { status: head.status, headers: head.headers, body: Vec::new(), secrets };
        while answer.body.len() < MAX_ANSWER_BYTES
            && let Some(frame) = body.frame().await
        {
            match frame?.into_data() {
                Ok(data) => answer.body.extend_from_slice(&data),
                Err(frame) => answer.headers.extend(frame.into_trailers().unwrap_or_default()),
            }
        }
        Ok(answer)
    }
}

#[async_trait]
impl Storer for OtlpBackend {
    async fn store(&self, batch: SpanBatch) -> Result<Stored, StoreError> {
        let (body, encoding) = compress(batch.otlp(), self.compression)
            .await
            .map_err(|error| StoreError::unavailable(Outage::Unreachable, format!("cannot compress: {error}")))?;
        let headers =
            self.headers.current().map_err(|error| StoreError::unavailable(Outage::Unreachable, error.to_string()))?;
        let answer = self.post(headers, body, encoding).await.map_err(|error| {
            // In TLS 1.3 a server objects to the client only after the handshake, and a reset can overtake its alert.
            let hung_up = self.url.scheme() == "https" && !error.is_connect() && !error.is_timeout();
            let hint = if hung_up { "; if this lasts, the backend may want another client certificate" } else { "" };
            StoreError::unavailable(
                if error.is_connect() { Outage::Unreachable } else { Outage::Failing },
                causes(error) + hint,
            )
        })?;
        if self.is_grpc { answer.judge_grpc() } else { answer.judge_http() }
    }
}

/// The URL to post to, and whether it speaks gRPC.
fn endpoint(text: &str) -> Result<(Url, bool), BackendError> {
    let invalid = |cause: &str| BackendError::Url(cause.to_owned());
    let (scheme, rest) = text.trim().split_once("://").ok_or_else(|| invalid("it has no scheme"))?;
    let (scheme, is_grpc) = match scheme.to_ascii_lowercase().as_str() {
        "http" => ("http", false),
        "https" => ("https", false),
        "grpc" => ("http", true),
        "grpcs" => ("https", true),
        _ => return Err(invalid("its scheme is not http, https, grpc or grpcs")),
    };
    let mut url = Url::parse(&format!("{scheme}://{rest}")).map_err(|error| invalid(&error.to_string()))?;
    match (is_grpc, url.path()) {
        (true, "/") => url.set_path(grpc::EXPORT_PATH),
        (true, _) => return Err(invalid("a gRPC URL has no path")),
        (false, "/") => url.set_path("/v1/traces"),
        (false, _) => {}
    }
    Ok((url, is_grpc))
}

async fn compress(body: &Bytes, compression: Compression) -> std::io::Result<(Bytes, Option<&'static str>)> {
    let body = body.clone();
    type Codec = fn(&[u8]) -> std::io::Result<Vec<u8>>;
    let (encoding, compress): (_, Codec) = match compression {
        Compression::None => return Ok((body, None)),
        Compression::Zstd => ("zstd", |body| zstd::bulk::compress(body, 1)),
        Compression::Gzip => ("gzip", |body| {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(2));
            encoder.write_all(body)?;
            encoder.finish()
        }),
    };
    Ok((tokio::task::spawn_blocking(move || compress(&body)).await??.into(), Some(encoding)))
}

/// The whole chain of causes, without the URL, which may hold a secret.
fn causes(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(error.source(), |&cause| cause.source())
        .fold(error.to_string(), |text, cause| format!("{text}: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_host_gets_the_standard_path() {
        let url = |text| endpoint(text).unwrap().0.to_string();
        assert_eq!(url("http://jaeger:4318"), "http://jaeger:4318/v1/traces");
        assert_eq!(url("HTTPS://tempo/otlp/v1/traces?a=b"), "https://tempo/otlp/v1/traces?a=b");
        assert_eq!(url("grpcs://jaeger:4317/"), format!("https://jaeger:4317{}", grpc::EXPORT_PATH));
    }

    #[test]
    fn a_bad_url_is_not_repeated() {
        for text in ["user:hunter2@jaeger:4318", "ftp://user:hunter2@jaeger", "http://user:hunter2@jaeger:port"] {
            assert!(!endpoint(text).unwrap_err().to_string().contains("hunter2"));
        }
    }
}
