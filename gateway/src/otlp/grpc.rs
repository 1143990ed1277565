use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};
use http_body_util::{BodyExt, Full};
use spanferry_schema::{Refusal, SpanBatch, grpc, response};
use tonic::Status;
use tonic_types::{ErrorDetails, StatusExt};

use crate::Gateway;
use crate::body::Encoding;
use crate::failure::Failure;

pub fn router(gateway: Gateway) -> Router {
    Router::new().route(grpc::EXPORT_PATH, post(export)).fallback(elsewhere).with_state(gateway)
}

async fn elsewhere(version: Version, headers: HeaderMap) -> Response {
    let is_grpc = headers.get(CONTENT_TYPE).is_some_and(|value| value.as_bytes().starts_with(b"application/grpc"));
    if version == Version::HTTP_2 && is_grpc {
        return Status::unimplemented("this port takes only OTLP traces").into_http();
    }
    // A gRPC error travels in a 200, which an HTTP exporter at the wrong port would take for an acknowledgement.
    (StatusCode::NOT_FOUND, "this port takes OTLP over gRPC; OTLP over HTTP is usually on 4318\n").into_response()
}

async fn export(State(gateway): State<Gateway>, headers: HeaderMap, mut body: Body) -> Response {
    let mut response = match receive(&gateway, &headers, &mut body).await {
        Ok(refused) => {
            let message = Full::new(grpc::frame(&response::to_protobuf(refused.as_ref()), false));
            let ok = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), HeaderValue::from_static("0"))]);
            let body = Body::new(message.with_trailers(async { Some(Ok(ok)) }));
            ([(CONTENT_TYPE, "application/grpc")], body).into_response()
        }
        Err(failure) => {
            gateway.refuse(&failure, &mut body).await;
            let details = failure
                .retry_after()
                .map_or_else(ErrorDetails::new, |delay| ErrorDetails::with_retry_info(Some(delay)));
            Status::with_error_details(failure.status().1, failure.to_string(), details).into_http()
        }
    };
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("gzip,zstd"));
    response
}

async fn receive(gateway: &Gateway, headers: &HeaderMap, body: &mut Body) -> Result<Option<Refusal>, Failure> {
    let mut payload = gateway.read(headers, body, grpc::PREFIX_BYTES).await?;
    let (message, compressed) = grpc::unframe(&payload.bytes)
        .ok_or_else(|| Failure::Malformed("the body is not exactly one gRPC message".into()))?;
    let encoding = if compressed { Encoding::from_header(headers.get("grpc-encoding"))? } else { Encoding::Identity };
    payload.bytes = message;
    gateway.accept(payload, encoding, SpanBatch::parse).await
}
