//! Running the queries of the viewer and the API within one set of limits.
//!
//! A query runs in a task of its own and hands its answer to the connection in pieces. So it ends on time, and frees
//! what it holds, even while the connection is stuck on a client that does not read.

mod answer;
mod failure;
mod limits;
mod parameters;

use axum::body::Body;
use axum::extract::{Query, RawPathParams, State};
use axum::response::Response;
use axum::routing::{MethodRouter, get};
use spanferry_store::Store;

pub(crate) use self::answer::Answer;
pub(crate) use self::failure::Failure;
pub use self::limits::{Limits, QUERY_SHARE};
pub(crate) use self::parameters::Parameters;

/// A store, with the limits that all of its queries share.
#[derive(Clone)]
pub struct Queries {
    pub store: Store,
    pub limits: Limits,
}

/// How a group of routes dresses its answers.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    pub success: fn(Body) -> Response,
    pub failure: fn(&Failure) -> Response,
}

/// An answer that is written to its end, or why not.
pub(crate) type Outcome = Result<Answer, Failure>;

/// A route that `work` answers once it has its turn.
pub(crate) fn route<Work, Running>(format: Format, work: Work) -> MethodRouter<Queries>
where
    Work: Fn(Store, Parameters, Answer) -> Running + Clone + Send + Sync + 'static,
    Running: Future<Output = Outcome> + Send + 'static,
{
    get(move |State(queries): State<Queries>, path: RawPathParams, Query(pairs): Query<Vec<(String, String)>>| {
        let path = path.iter().next().map(|(_, value)| value.to_owned()).unwrap_or_default();
        async move {
            let Queries { store, limits } = queries;
            let turn = match limits.admit().await {
                Ok(turn) => turn,
                Err(failure) => return failure.respond(format),
            };
            answer::run(format, turn, move |answer| work(store, Parameters { path, pairs }, answer)).await
        }
    })
}
