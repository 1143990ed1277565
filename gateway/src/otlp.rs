//! The OTLP receivers.

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use prost::Message;
use spanferry_schema::{Batch, Signal, response};

use crate::body::{JSON, PROTOBUF, media_type};
use crate::failure::Failure;
use crate::intake::Parser;
use crate::{Gateway, grpc};

pub fn router() -> Router<Gateway> {
    let add_routes = |router: Router<Gateway>, &signal: &Signal| {
        let over_http =
            async move |State(gateway), headers, body| export_over_http(gateway, signal, headers, body).await;
        let over_grpc =
            async move |State(gateway), headers, body| export_over_grpc(gateway, signal, headers, body).await;
        router.route(signal.http_path(), post(over_http)).route(signal.grpc_path(), post(over_grpc))
    };
    Signal::ALL.iter().fold(Router::new(), add_routes)
}

async fn export_over_grpc(gateway: Gateway, signal: Signal, headers: HeaderMap, body: Body) -> Response {
    let gateway = gateway.for_signal(signal);
    let accept = async |payload| {
        let refused = gateway.accept(payload, Parser::Otlp(Batch::parse_as)).await?;
        Ok(response::to_protobuf(refused.as_ref()))
    };
    grpc::unary(&gateway, &headers, body, accept).await
}

async fn export_over_http(gateway: Gateway, signal: Signal, headers: HeaderMap, body: Body) -> Response {
    let gateway = gateway.for_signal(signal);
    let media_type = media_type(&headers);
    let parser = match &*media_type {
        PROTOBUF => Ok(Parser::Otlp(Batch::parse_as)),
        JSON => Ok(Parser::Otlp(|signal, json| Batch::parse_json_as(signal, &json))),
        other => Err(Failure::content_type(other, &format!("{PROTOBUF} or {JSON}"))),
    };
    let protobuf = |message: Vec<u8>| ([(CONTENT_TYPE, PROTOBUF)], message);
    match (gateway.receive(&headers, body, parser).await, media_type == PROTOBUF) {
        (Ok(refused), true) => protobuf(response::to_protobuf(refused.as_ref())).into_response(),
        (Ok(refused), false) => axum::Json(response::to_json_as(signal, refused.as_ref())).into_response(),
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
