//! Tells services how to sample, from a file in Jaeger's format.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Query, State};
use axum::response::Response;
use axum::routing::{MethodRouter, get, post};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, StatusCode};
use parking_lot::RwLock;
use spanferry_schema::DecodeError;
use spanferry_schema::strategy::{self, Strategy, Table};

use crate::intake::Payload;
use crate::{Gateway, grpc};

/// Each service's sampling strategy. Clones share them. The default keeps every trace.
#[derive(Clone, Default)]
pub struct Strategies(Arc<RwLock<Table>>);

impl Strategies {
    /// Reads the JSON of Jaeger's strategies file.
    pub fn parse(json: &str) -> Result<Self, DecodeError> {
        Table::parse(json).map(|table| Self(Arc::new(table.into())))
    }

    /// Serves `changed` from the next request on.
    pub fn replace(&self, changed: &Self) {
        let table = changed.0.read().clone();
        *self.0.write() = table;
    }
}

/// The paths of Jaeger's agent and of its collector.
pub fn http_routes() -> Router<Gateway> {
    let current = over_http(Strategy::to_json);
    Router::new()
        .route("/sampling", current.clone())
        .route("/api/sampling", current)
        .route("/", over_http(Strategy::to_legacy_json))
}

pub fn grpc_routes() -> Router<Gateway> {
    Router::new().route(strategy::GRPC_PATH, post(over_grpc))
}

fn over_http(write: fn(&Strategy) -> Vec<u8>) -> MethodRouter<Gateway> {
    get(async move |State(gateway): State<Gateway>, Query(query): Query<HashMap<String, String>>| {
        match query.get("service") {
            Some(service) => {
                Ok(([(CONTENT_TYPE, "application/json")], write(gateway.strategies.0.read().get(service))))
            }
            None => Err((StatusCode::BAD_REQUEST, "name the service: /sampling?service=NAME\n")),
        }
    })
}

async fn over_grpc(State(gateway): State<Gateway>, headers: HeaderMap, body: axum::body::Body) -> Response {
    let answer = async |request: Payload| {
        Ok(gateway.strategies.0.read().get(&strategy::requested_service(&request.bytes)?).to_protobuf())
    };
    grpc::unary(&gateway, &headers, body, answer).await
}
