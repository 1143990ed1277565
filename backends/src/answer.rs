//! What a backend's answer means.

use std::io::Read;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};
use prost::Message;
use spanferry_schema::{Outage, Refusal, StoreError, Stored, grpc, response};
use tonic::Code;
use tonic_types::StatusExt;

use crate::refusals::{MIMIR, MIMIR_OUT_OF_ORDER};
use crate::success::{self, Shape};

/// A real answer is a few hundred bytes. The rest of a longer one is not read.
pub const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_REASON_CHARS: usize = 400;
const MAX_QUOTED_CHARS: usize = 80;

#[derive(Default)]
pub struct Answer {
    pub status: StatusCode,
    /// With the trailers.
    pub headers: HeaderMap,
    pub body: Vec<u8>,
    /// What the request carried that must not be repeated, even if the backend does.
    pub secrets: Vec<String>,
}

impl Answer {
    pub fn judge_http(&self) -> Result<Stored, StoreError> {
        if self.status.is_success() {
            return self.http_success();
        }
        let message = self.http_message();
        let reason = self.tidy(&format!("HTTP {}: {message}", self.status));
        let outage = match self.status.as_u16() {
            413 => return Err(StoreError::TooLarge(reason)),
            // How the Collector and Jaeger say 413.
            400 if message.contains("body too large") => return Err(StoreError::TooLarge(reason)),
            // Older versions of Mimir say so after they have stored the other samples.
            400 if message.contains(MIMIR_OUT_OF_ORDER) => {
                return Ok(self.stored(Some(Refusal { spans: 0, reason: message })));
            }
            400 | 409 | 422 => return Err(StoreError::Rejected(reason)),
            429 => Outage::Throttled,
            503 if self.retry_after().is_some() => Outage::Throttled,
            _ => Outage::Failing,
        };
        Err(StoreError::Unavailable { outage, reason, retry_after: self.retry_after() })
    }

    /// gRPC servers answer 200 to a POST that they know nothing about.
    fn http_success(&self) -> Result<Stored, StoreError> {
        if self.content_type().starts_with("application/grpc") {
            let reason = "the backend speaks gRPC; check the URL's port and path";
            return Err(StoreError::unavailable(Outage::Unreachable, reason));
        }
        let is_protobuf = self.content_type().ends_with("protobuf") || success::is_otlp_protobuf(&self.body);
        let refused = match response::from_json(&self.body) {
            Err(_) if is_protobuf => response::from_protobuf(&self.body),
            json => json,
        };
        // Some versions of Mimir say why they have refused samples, but give their count as 0.
        let uncounted = || {
            let text = String::from_utf8_lossy(&self.body);
            text.contains(MIMIR).then(|| Refusal { spans: 0, reason: text.into_owned() })
        };
        Ok(self.stored(refused.unwrap_or_default().or_else(uncounted)))
    }

    /// Its shape, if it is a success that no protocol of ours has.
    pub fn unusual_shape(&self) -> Option<Shape> {
        (!success::is_standard(&self.body)).then(|| Shape::of(self.content_type(), &self.body))
    }

    /// Whether it is what a backend says to a request that it cannot read.
    pub fn refuses_as_malformed(&self) -> bool {
        matches!(self.status.as_u16(), 400 | 415 | 422 | 500)
    }

    /// The outage for this success, given what the same server said to a malformed request.
    pub fn is_from_no_backend(&self, to_malformed: &Self) -> StoreError {
        let content_type = self.content_type();
        let kind = if content_type == "text/html" { "a web page" } else { &self.tidy(&content_type) };
        let start: String = self.tidy(&String::from_utf8_lossy(&self.body)).chars().take(MAX_QUOTED_CHARS).collect();
        let reason = format!(
            "this does not seem to be a trace backend: it answered HTTP {} with {kind} `{start}`, and HTTP {} to a \
             malformed request; check the URL's port and path, or if it does store spans, pass --backend-trust-any-2xx",
            self.status.as_u16(),
            to_malformed.status.as_u16(),
        );
        StoreError::unavailable(Outage::Unreachable, reason)
    }

    pub fn judge_grpc(&self) -> Result<Stored, StoreError> {
        let Some(status) = self.grpc_status() else {
            let no_status =
                StoreError::unavailable(Outage::Unreachable, "the answer has no gRPC status; check the URL's port");
            // A proxy's error, which means what it does in HTTP.
            return self.judge_http().and(Err(no_status));
        };
        let reason = self.tidy(&format!("gRPC {:?}: {}", status.code(), status.message()));
        let retry_info = status.get_details_retry_info();
        let outage = match status.code() {
            Code::Ok => {
                // It may be a partial success, so the batch is kept as one.
                let unreadable = || Some(Refusal { spans: 0, reason: "its answer cannot be read".into() });
                return Ok(self.stored(self.grpc_refusal().unwrap_or_else(unreadable)));
            }
            Code::Unavailable if retry_info.is_some() => Outage::Throttled,
            Code::ResourceExhausted if retry_info.is_some() => Outage::Throttled,
            Code::ResourceExhausted => return Err(StoreError::TooLarge(reason)),
            // How tonic says it.
            Code::OutOfRange if status.message().contains("too large") => return Err(StoreError::TooLarge(reason)),
            Code::InvalidArgument | Code::FailedPrecondition | Code::AlreadyExists => {
                return Err(StoreError::Rejected(reason));
            }
            _ => Outage::Failing,
        };
        Err(StoreError::Unavailable { outage, reason, retry_after: retry_info.and_then(|info| info.retry_delay) })
    }

    pub fn is_resource_exhausted(&self) -> bool {
        self.grpc_status().is_some_and(|status| status.code() == Code::ResourceExhausted)
    }

    fn grpc_status(&self) -> Option<tonic::Status> {
        // Decoded here, because `tonic` panics if it is not base64.
        let mut headers = self.headers.clone();
        let details = headers.remove("grpc-status-details-bin");
        let details = details.and_then(|text| STANDARD_NO_PAD.decode(text.to_str().ok()?.trim_end_matches('=')).ok());
        let status = tonic::Status::from_header_map(&headers)?;
        Some(tonic::Status::with_details(status.code(), status.message(), details.unwrap_or_default().into()))
    }

    /// `None` if the message cannot be read. Servers compress it the way the request was.
    fn grpc_refusal(&self) -> Option<Option<Refusal>> {
        if self.body.is_empty() {
            return Some(None);
        }
        let (message, compressed) = grpc::unframe(&self.body.clone().into())?;
        let decoder: Box<dyn Read> = match self.headers.get("grpc-encoding").map(|name| name.as_bytes()) {
            _ if !compressed || message.is_empty() => Box::new(&*message),
            Some(b"gzip") => Box::new(flate2::bufread::GzDecoder::new(&*message)),
            Some(b"zstd") => Box::new(zstd::Decoder::with_buffer(&*message).ok()?),
            _ => return None,
        };
        let mut plain = Vec::new();
        decoder.take(MAX_ANSWER_BYTES as u64).read_to_end(&mut plain).ok()?;
        response::from_protobuf(&plain).ok()
    }

    fn content_type(&self) -> String {
        let value = self.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        value.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
    }

    fn http_message(&self) -> String {
        match tonic_types::Status::decode(&*self.body) {
            Ok(status) if self.content_type().ends_with("protobuf") => status.message,
            _ => String::from_utf8_lossy(&self.body).into_owned(),
        }
    }

    fn retry_after(&self) -> Option<Duration> {
        let value = self.headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
        let seconds = value.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        seconds.or_else(|| httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok())
    }

    fn stored(&self, refused: Option<Refusal>) -> Stored {
        Stored::except(refused.map(|refusal| Refusal { reason: self.tidy(&refusal.reason), ..refusal }))
    }

    /// A backend's text goes into logs and dead letters, so it is cut to one short line without secrets.
    fn tidy(&self, text: &str) -> String {
        let text = self.secrets.iter().fold(text.to_owned(), |text, secret| text.replace(secret, "[hidden]"));
        let line: String = text.chars().take(MAX_REASON_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect();
        line.trim_end_matches([' ', ':']).to_owned()
    }
}

#[cfg(test)]
mod tests {
    use tonic_types::ErrorDetails;

    use super::*;

    fn http(status: u16, headers: &[(&'static str, &str)], body: &[u8]) -> Result<Stored, StoreError> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        Answer { status: status.try_into().unwrap(), headers, body: body.into(), secrets: vec!["hunter2".into()] }
            .judge_http()
    }

    fn grpc(status: tonic::Status) -> Result<Stored, StoreError> {
        Answer { headers: status.into_http::<()>().headers().clone(), ..Answer::default() }.judge_grpc()
    }

    fn delay(answer: Result<Stored, StoreError>) -> Duration {
        let Err(StoreError::Unavailable { outage: Outage::Throttled, retry_after: Some(delay), .. }) = answer else {
            panic!("{answer:?}")
        };
        delay
    }

    #[test]
    fn misconfiguration_and_server_errors_are_outages() {
        for status in [302, 401, 403, 404, 405, 408, 415, 500, 502, 503] {
            assert!(matches!(http(status, &[], b""), Err(StoreError::Unavailable { .. })), "{status}");
        }
        for code in [Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented, Code::Internal] {
            assert!(matches!(grpc(tonic::Status::new(code, "")), Err(StoreError::Unavailable { .. })), "{code}");
        }
    }

    #[test]
    fn a_200_from_something_else_is_no_success() {
        assert!(Answer { body: b"<html>".into(), ..Answer::default() }.unusual_shape().is_some());
        assert!(http(200, &[("content-type", "application/grpc")], b"").is_err());
        assert!(Answer::default().judge_grpc().is_err());
        assert_eq!(http(200, &[("content-type", "text/plain")], b"OK"), Ok(Stored::ALL));
    }

    #[test]
    fn a_partial_success_is_read_whatever_its_content_type() {
        let refusal = Refusal { spans: 2, reason: "too old".into() };
        for body in [response::to_protobuf(Some(&refusal)), response::to_json(Some(&refusal)).to_string().into()] {
            for kind in ["application/json", "application/x-protobuf", "text/plain"] {
                assert_eq!(http(200, &[("content-type", kind)], &body).unwrap().refused.as_ref(), Some(&refusal));
            }
        }
    }

    #[test]
    fn a_compressed_partial_success_is_seen_and_an_unreadable_answer_is_no_full_success() {
        let refusal = Refusal { spans: 2, reason: "too old".into() };
        let message = zstd::encode_all(&*response::to_protobuf(Some(&refusal)), 1).unwrap();
        let refused = |encoding: &str| {
            let headers =
                [("grpc-status", "0"), ("grpc-encoding", encoding), ("grpc-status-details-bin", "not base64!")];
            let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            Answer { headers, body: grpc::frame(&message, true).into(), ..Answer::default() }
                .judge_grpc()
                .unwrap()
                .refused
        };
        assert_eq!(refused("zstd"), Some(refusal));
        assert!(refused("snappy").is_some());
    }

    #[test]
    fn too_large_is_recognised_in_each_dialect() {
        for answer in [
            http(413, &[], b""),
            http(400, &[], b"http: request body too large"),
            grpc(tonic::Status::resource_exhausted("grpc: received message larger than max")),
            grpc(tonic::Status::out_of_range("Error, decoded message length too large")),
        ] {
            assert!(matches!(answer, Err(StoreError::TooLarge(_))), "{answer:?}");
        }
    }

    #[test]
    fn delays_are_read_as_seconds_dates_and_retry_info() {
        let minute = Duration::from_secs(60);
        assert_eq!([429, 503].map(|status| delay(http(status, &[("retry-after", "60")], b""))), [minute; 2]);
        let date = httpdate::fmt_http_date(SystemTime::now() + minute);
        assert!((minute / 2..=minute).contains(&delay(http(429, &[("retry-after", &date)], b""))));
        let details = ErrorDetails::with_retry_info(Some(minute));
        assert_eq!(delay(grpc(tonic::Status::with_error_details(Code::ResourceExhausted, "", details))), minute);
    }

    #[test]
    fn a_reason_is_one_short_line_without_secrets() {
        let echo = http(401, &[], b"token hunter2 expired").unwrap_err().to_string();
        assert_eq!(echo, "HTTP 401 Unauthorized: token [hidden] expired");
        let reason = http(500, &[], "a\n\x1b[31m".repeat(1000).as_bytes()).unwrap_err().to_string();
        assert!(reason.len() <= MAX_REASON_CHARS && !reason.contains(char::is_control));
    }
}
