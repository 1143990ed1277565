//! Jaeger's HTTP query APIs, on the own store.

mod otlp_json;
mod v1;
mod v3;
mod v3_parameters;
mod values;

use axum::Router;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use spanferry_store::{Page, Query};

use crate::queries::Queries;

/// How many traces a search gives unless it is told.
const DEFAULT_LIMIT: usize = 100;

pub fn router(queries: Queries) -> Router {
    v1::router().merge(v3::router()).with_state(queries)
}

fn json_response(body: Body) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// Whether time ran out before the page was full.
fn ended_early<T>(page: &Page<T>, query: &Query) -> bool {
    page.next.is_some() && Some(page.items.len()) < query.limit
}
