use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};
use prost::Message;
use spanferry_schema::{Refusal, SpanBatch, response};

use crate::Gateway;
use crate::body::Encoding;
use crate::failure::Failure;

const PROTOBUF: &str = "application/x-protobuf";
const JSON: &str = "application/json";

pub fn router(gateway: Gateway) -> Router {
    let elsewhere = (StatusCode::NOT_FOUND, "this port takes OTLP traces at POST /v1/traces\n");
    Router::new().route("/v1/traces", post(export)).fallback(elsewhere).with_state(gateway)
}

#[derive(Clone, Copy)]
enum Format {
    Protobuf,
    Json,
}

fn format(headers: &HeaderMap) -> Option<Format> {
    match headers.get(CONTENT_TYPE)?.to_str().ok()?.split(';').next()?.trim().to_ascii_lowercase().as_str() {
        PROTOBUF | "application/protobuf" => Some(Format::Protobuf),
        JSON => Some(Format::Json),
        _ => None,
    }
}

async fn export(State(gateway): State<Gateway>, headers: HeaderMap, mut body: Body) -> Response {
    let format = format(&headers);
    match (receive(&gateway, format, &headers, &mut body).await, format.unwrap_or(Format::Json)) {
        (Ok(refused), Format::Protobuf) => {
            ([(CONTENT_TYPE, PROTOBUF)], response::to_protobuf(refused.as_ref())).into_response()
        }
        (Ok(refused), Format::Json) => axum::Json(response::to_json(refused.as_ref())).into_response(),
        (Err(failure), format) => {
            gateway.refuse(&failure, &mut body).await;
            refusal(&failure, format)
        }
    }
}

async fn receive(
    gateway: &Gateway,
    format: Option<Format>,
    headers: &HeaderMap,
    body: &mut Body,
) -> Result<Option<Refusal>, Failure> {
    let format = format.ok_or_else(|| Failure::Unsupported(format!("set Content-Type to {PROTOBUF} or {JSON}")))?;
    let encoding = Encoding::from_header(headers.get(CONTENT_ENCODING))?;
    let payload = gateway.read(headers, body, 0).await?;
    match format {
        Format::Protobuf => gateway.accept(payload, encoding, SpanBatch::parse).await,
        Format::Json => gateway.accept(payload, encoding, |json| SpanBatch::parse_json(&json)).await,
    }
}

/// A `google.rpc.Status` in the request's format.
fn refusal(failure: &Failure, format: Format) -> Response {
    let (status, code) = failure.status();
    let (code, message) = (code as i32, failure.to_string());
    let mut response = match format {
        Format::Json => (status, axum::Json(serde_json::json!({"code": code, "message": message}))).into_response(),
        Format::Protobuf => {
            let body = tonic_types::Status { code, message, details: Vec::new() }.encode_to_vec();
            (status, [(CONTENT_TYPE, PROTOBUF)], body).into_response()
        }
    };
    if let Failure::Unauthenticated = failure {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    if let Some(delay) = failure.retry_after() {
        response.headers_mut().insert(RETRY_AFTER, delay.as_secs().max(1).into());
    }
    response
}
