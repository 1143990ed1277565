//! The trace viewer: a search form and a waterfall, both without script.

mod search;
mod trace;

use axum::Router;
use axum::routing::get;
use spanferry_store::Store;

pub fn router(store: Store) -> Router {
    Router::new().route("/traces", get(search::page)).route("/trace", get(trace::page)).with_state(store)
}

/// A request's parameters, in order.
type Pairs = axum::extract::Query<Vec<(String, String)>>;

fn value<'a>(pairs: &'a Pairs, name: &str) -> &'a str {
    pairs.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value.trim())
}
