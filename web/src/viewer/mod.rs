//! The trace viewer: a search form and a waterfall, both without script.

mod search;
mod trace;

use axum::Router;
use axum::response::Response;
use maud::html;

pub use self::search::QueryParser;
use crate::page::Frame;
use crate::queries::{Failure, Format, Queries, route};

const FORMAT: Format = Format { success: Frame::respond, failure };

pub fn router(queries: Queries, parse_query: QueryParser) -> Router {
    let search = route(FORMAT, move |store, parameters, answer| search::page(store, parameters, answer, parse_query));
    Router::new().route("/traces", search).route("/trace", route(FORMAT, trace::page)).with_state(queries)
}

fn frame<'a>(title: &'a str, subject: &'a str) -> Frame<'a> {
    Frame { title, subject, has_traces: true, reloads: None }
}

fn failure(failure: &Failure) -> Response {
    let class = if failure.status().is_client_error() { "warning" } else { "bad" };
    frame("traces", "").around(html! { p.notice.(class) { (crate::format::capitalized(&failure.to_string())) } })
}
