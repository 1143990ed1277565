//! The OTLP receivers.

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use prost::Message;
use spanferry_schema::grpc::EXPORT_PATH;
use spanferry_schema::{Batch, response};

use crate::body::{JSON, PROTOBUF, media_type};
use crate::failure::Failure;
use crate::intake::Parser;
use crate::{Gateway, grpc};

pub fn router() -> Router<Gateway> {
    Router::new().route("/v1/traces", post(export_over_http)).route(EXPORT_PATH, post(export_over_grpc))
}

async fn export_over_grpc(State(gateway): State<Gateway>, headers: HeaderMap, body: Body) -> Response {
    let accept = async |payload| {
        let refused = gateway.accept(payload, Parser::Otlp(Batch::parse)).await?;
        Ok(response::to_protobuf(refused.as_ref()))
    };
    grpc::unary(&gateway, &headers, body, accept).await
}

async fn export_over_http(State(gateway): State<Gateway>, headers: HeaderMap, body: Body) -> Response {
    let media_type = media_type(&headers);
    let parser = match &*media_type {
        PROTOBUF => Ok(Parser::Otlp(Batch::parse)),
        JSON => Ok(Parser::Otlp(|json| Batch::parse_json(&json))),
        other => Err(Failure::content_type(other, &format!("{PROTOBUF} or {JSON}"))),
    };
    let protobuf = |message: Vec<u8>| ([(CONTENT_TYPE, PROTOBUF)], message);
    match (gateway.receive(&headers, body, parser).await, media_type == PROTOBUF) {
        (Ok(refused), true) => protobuf(response::to_protobuf(refused.as_ref())).into_response(),
        (Ok(refused), false) => axum::Json(response::to_json(refused.as_ref())).into_response(),
        // A `google.rpc.Status` in the request's format.
        (Err(failure), is_protobuf) => {
            let (code, message) = (failure.status().1 as i32, failure.to_string());
            match is_protobuf {
                true => {
                    failure.answer(protobuf(tonic_types::Status { code, message, details: Vec::new() }.encode_to_vec()))
                }
                false => failure.answer(axum::Json(serde_json::json!({"code": code, "message": message}))),
            }
        }
    }
}
