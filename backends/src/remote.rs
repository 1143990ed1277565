//! OTLP over HTTP and gRPC, Zipkin and Jaeger's Thrift. All are POSTs, so they share a client.

use std::io::Write;
use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, TE};
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use reqwest::Url;
use spanferry_schema::{
    Batch, Encoding, Forwarded, Outage, Refusal, Signal, StoreError, Stored, Storer, async_trait, grpc,
};

use crate::answer::Answer;
use crate::exhaustion::Exhaustion;
use crate::headers::{self, Headers};
use crate::success::{MALFORMED_REQUEST, Shape, TrustedShapes};
use crate::transport::Transport;
use crate::url::Protocol;
use crate::{BackendError, BackendSettings, Compression, blocking};

/// A batch with a large resource and many spans can grow a thousandfold in Zipkin's format.
const MAX_EXPANDED_BYTES: usize = 64 << 20;
/// Jaeger's Thrift takes a request per resource.
const REQUESTS_PER_BATCH: usize = 4;
/// Several, so that a server which fails at random is unlikely to pass for one that reads them.
const MALFORMED_REQUESTS: usize = 3;

/// A process without a name and no spans, so that an empty batch still asks the backend.
const EMPTY_THRIFT_BATCH: &[u8] = b"\x0c\0\x01\x0b\0\x01\0\0\0\0\0\x0f\0\x02\x0c\0\0\0\0\0";

pub struct Remote {
    transport: Transport,
    signal: Signal,
    protocol: Protocol,
    compression: Compression,
    headers: Headers,
    trusts_any_2xx: bool,
    trusted_shapes: Mutex<TrustedShapes>,
    exhaustion: Mutex<Exhaustion>,
}

impl Remote {
    pub fn new(url: Url, protocol: Protocol, settings: &BackendSettings) -> Result<Self, BackendError> {
        Ok(Self {
            transport: Transport::new(url, protocol == Protocol::OtlpGrpc, settings)?,
            signal: settings.signal,
            protocol,
            compression: settings.compression,
            headers: Headers::new(settings)?,
            trusts_any_2xx: settings.trusts_any_2xx,
            trusted_shapes: Mutex::default(),
            exhaustion: Mutex::default(),
        })
    }

    async fn post(&self, body: Bytes, forwarded: &Forwarded) -> Result<Answer, StoreError> {
        let is_grpc = self.protocol == Protocol::OtlpGrpc;
        let (body, encoding) = compress(body, self.compression).await?;
        let mut headers =
            self.headers.current().map_err(|error| StoreError::unavailable(Outage::Unreachable, error.to_string()))?;
        let secrets = headers::secrets(&headers, self.transport.url());
        // They were checked when the batch got them.
        headers
            .extend(forwarded.iter().filter_map(|(name, value)| Some((Some(name.parse().ok()?), value.parse().ok()?))));
        let mut set = |name, value| _ = headers.insert(name, HeaderValue::from_static(value));
        if let Some(encoding) = encoding {
            set(if is_grpc { HeaderName::from_static("grpc-encoding") } else { CONTENT_ENCODING }, encoding);
        }
        match self.protocol {
            Protocol::OtlpGrpc => {
                set(CONTENT_TYPE, "application/grpc");
                set(TE, "trailers");
            }
            Protocol::OtlpHttp => set(CONTENT_TYPE, "application/x-protobuf"),
            Protocol::Zipkin => {
                set(CONTENT_TYPE, "application/json");
                // Keeps a proxy in front of Zipkin from tracing this request.
                set(HeaderName::from_static("b3"), "0");
            }
            Protocol::JaegerThrift => set(CONTENT_TYPE, "application/x-thrift"),
        }
        let body = if is_grpc { grpc::frame(&body, encoding.is_some()) } else { body };
        Ok(Answer { secrets, ..self.transport.post(headers, body).await? })
    }

    async fn send(&self, body: Bytes, forwarded: &Forwarded) -> Result<Stored, StoreError> {
        let mut judged = self.exchange(body, forwarded).await;
        if let Err(StoreError::Unavailable { reason, .. }) = &mut judged {
            *reason = format!("{reason} ({})", self.transport.describe());
        }
        judged
    }

    async fn exchange(&self, body: Bytes, forwarded: &Forwarded) -> Result<Stored, StoreError> {
        let bytes = body.len();
        let answer = self.post(body, forwarded).await?;
        let judged = match self.protocol {
            Protocol::OtlpGrpc => self.judge_grpc(&answer, bytes),
            _ => self.judge_http(&answer, forwarded).await,
        };
        let is_outage = matches!(&judged, Err(StoreError::Unavailable { outage, .. }) if *outage != Outage::Throttled);
        self.transport.note_answer(is_outage);
        judged
    }

    fn judge_grpc(&self, answer: &Answer, request_bytes: usize) -> Result<Stored, StoreError> {
        let mut exhaustion = self.exhaustion.lock();
        let now = Instant::now();
        match answer.judge_grpc() {
            Err(StoreError::TooLarge(reason))
                if answer.is_resource_exhausted() && exhaustion.refused(request_bytes, now) =>
            {
                Err(StoreError::unavailable(Outage::Throttled, reason))
            }
            judged => judged.inspect(|_| exhaustion.accepted(request_bytes, now)),
        }
    }

    /// A success in the server's own words counts only if that server refuses a malformed request.
    async fn judge_http(&self, answer: &Answer, forwarded: &Forwarded) -> Result<Stored, StoreError> {
        let stored = answer.judge_http()?;
        let is_new =
            |shape: &Shape| !self.trusts_any_2xx && !self.trusted_shapes.lock().contains(shape, Instant::now());
        let Some(shape) = answer.unusual_shape().filter(|shape| answer.status.is_success() && is_new(shape)) else {
            return Ok(stored);
        };
        for _ in 0..MALFORMED_REQUESTS {
            let to_malformed = self.post(MALFORMED_REQUEST.into(), forwarded).await?;
            if to_malformed.refuses_as_malformed() {
                continue;
            }
            return match to_malformed.judge_http() {
                Err(throttled @ StoreError::Unavailable { outage: Outage::Throttled, .. }) => Err(throttled),
                _ => Err(answer.is_from_no_backend(&to_malformed)),
            };
        }
        self.trusted_shapes.lock().insert(shape, Instant::now());
        Ok(stored)
    }
}

#[async_trait]
impl Storer for Remote {
    async fn store(&self, batch: Batch) -> Result<Stored, StoreError> {
        if !self.takes(batch.signal()) {
            return Err(StoreError::not_taken(batch.signal()));
        }
        let forwarded = batch.forwarded().clone();
        let encoding = match self.protocol {
            Protocol::OtlpHttp | Protocol::OtlpGrpc => return self.send(batch.otlp().clone(), &forwarded).await,
            Protocol::Zipkin => Encoding::ZipkinJson,
            Protocol::JaegerThrift => Encoding::JaegerThrift,
        };
        if batch.len() > 1 && encoding.expanded_bytes(&batch) > MAX_EXPANDED_BYTES {
            return Err(StoreError::TooLarge(
                "with its resource repeated for each span, the batch exceeds 64 MiB".into(),
            ));
        }
        let mut bodies =
            blocking(move || encoding.encode(&batch).ok_or(std::io::ErrorKind::Unsupported.into())).await?;
        if bodies.is_empty() {
            bodies.push(EMPTY_THRIFT_BATCH.into());
        }
        let answers =
            stream::iter(bodies).map(|body| self.send(body.into(), &forwarded)).buffer_unordered(REQUESTS_PER_BATCH);
        let add =
            |all: Stored, one: Stored| std::future::ready(Ok(Stored::except(Refusal::join(all.refused, one.refused))));
        answers.try_fold(Stored::ALL, add).await
    }

    fn takes(&self, signal: Signal) -> bool {
        signal == self.signal
    }
}

async fn compress(body: Bytes, compression: Compression) -> Result<(Bytes, Option<&'static str>), StoreError> {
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
    Ok((blocking(move || compress(&body)).await?.into(), Some(encoding)))
}
