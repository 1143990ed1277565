//! The routes under `/api`, which Grafana and earlier releases of Jaeger's UI use.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};
use spanferry_schema::TraceId;
use spanferry_store::{Query, Store, TagFilter, TraceParts, jaeger};

use super::{DEFAULT_LIMIT, ended_early, json_response, values};
use crate::queries::{Answer, Failure, Format, Outcome, Parameters, Queries, route};

const DAY: Duration = Duration::from_secs(24 * 3600);
const MAX_IDS: usize = 1000;
const NOT_FOUND: &str = "trace not found";
const FORMAT: Format = Format { success: json_response, failure };

pub fn router() -> Router<Queries> {
    Router::new()
        .route("/api/services", route(FORMAT, services))
        .route("/api/services/{service}/operations", route(FORMAT, operation_names))
        .route("/api/operations", route(FORMAT, operations))
        .route("/api/traces", route(FORMAT, search))
        .route("/api/traces/{id}", route(FORMAT, trace))
        .route("/api/dependencies", route(FORMAT, dependencies))
}

fn failure(failure: &Failure) -> Response {
    let errors = json!([{"code": failure.status().as_u16(), "msg": failure.to_string()}]);
    Json(json!({"data": null, "total": 0, "limit": 0, "offset": 0, "errors": errors})).into_response()
}

async fn list(mut answer: Answer, data: impl Iterator<Item = Value>) -> Outcome {
    answer.text(r#"{"data":"#).await?;
    let total = answer.array(data).await?;
    end(answer, total, Vec::new()).await
}

/// Writes what follows `data`.
async fn end(mut answer: Answer, total: usize, errors: Vec<Value>) -> Outcome {
    let errors = json!((!errors.is_empty()).then_some(errors));
    answer.text(&format!(r#","total":{total},"limit":0,"offset":0,"errors":{errors}}}"#)).await?;
    Ok(answer)
}

type Parser<T> = fn(&str) -> Result<T, &'static str>;

fn parse<T>(name: &str, text: &str, parser: Parser<T>) -> Result<T, Failure> {
    parser(text).map_err(|expected| Failure::invalid(format!("`{name}` must be {expected}")))
}

fn optional<T>(parameters: &Parameters, name: &str, parser: Parser<T>) -> Result<Option<T>, Failure> {
    parameters.first(name).map(|text| parse(name, text, parser)).transpose()
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T, &'static str> {
    text.parse().map_err(|_| "a whole number")
}

fn time(parameters: &Parameters, name: &str, unit: fn(u64) -> Duration) -> Result<Option<SystemTime>, Failure> {
    Ok(optional(parameters, name, number)?.and_then(|count| UNIX_EPOCH.checked_add(unit(count))))
}

fn service(parameters: &Parameters) -> Result<&str, Failure> {
    parameters.first("service").ok_or_else(|| Failure::invalid("parameter 'service' is required"))
}

fn query(parameters: &Parameters) -> Result<Query, Failure> {
    let mut query = Query::default();
    query.service = Some(service(parameters)?.into());
    query.operation = parameters.first("operation").map(String::from);
    for pair in parameters.all("tag") {
        let (key, value) = pair.split_once(':').ok_or_else(|| Failure::invalid("`tag` must be KEY:VALUE"))?;
        query.tags.push(TagFilter::equals(key, value));
    }
    for object in parameters.all("tags") {
        query.tags.extend(parse("tags", object, values::tags)?);
    }
    query.min_duration = optional(parameters, "minDuration", values::duration)?;
    query.max_duration = optional(parameters, "maxDuration", values::duration)?;
    query.since = time(parameters, "start", Duration::from_micros)?.or(SystemTime::now().checked_sub(2 * DAY));
    query.until = time(parameters, "end", Duration::from_micros)?;
    query.limit = Some(optional(parameters, "limit", number)?.filter(|limit| *limit > 0).unwrap_or(DEFAULT_LIMIT));
    Ok(query)
}

async fn services(store: Store, _: Parameters, answer: Answer) -> Outcome {
    list(answer, store.services().await?.into_iter().map(Value::from)).await
}

async fn operation_names(store: Store, parameters: Parameters, answer: Answer) -> Outcome {
    let operations = store.operations(&parameters.path).await?;
    let names = BTreeSet::from_iter(operations.into_iter().map(|operation| operation.name));
    list(answer, names.into_iter().map(Value::from)).await
}

async fn operations(store: Store, parameters: Parameters, answer: Answer) -> Outcome {
    let mut operations = store.operations(service(&parameters)?).await?;
    operations.retain(|operation| parameters.first("spanKind").is_none_or(|kind| kind == operation.kind));
    list(answer, operations.into_iter().map(|one| json!({"name": one.name, "spanKind": one.kind}))).await
}

async fn dependencies(store: Store, parameters: Parameters, answer: Answer) -> Outcome {
    let end = time(&parameters, "endTs", Duration::from_millis)?.unwrap_or_else(SystemTime::now);
    let lookback = optional(&parameters, "lookback", number)?.map_or(DAY, Duration::from_millis);
    let mut links = store.dependencies(end.checked_sub(lookback).unwrap_or(UNIX_EPOCH)..=end).await?;
    links.retain(|link| parameters.first("service").is_none_or(|name| link.parent == name || link.child == name));
    let links =
        links.into_iter().map(|link| json!({"parent": link.parent, "child": link.child, "callCount": link.calls}));
    list(answer, links).await
}

async fn trace(store: Store, parameters: Parameters, mut answer: Answer) -> Outcome {
    let id = parse("traceID", &parameters.path, values::trace_id)?;
    if !write_traces(&store, &[id], &mut answer).await?.is_empty() {
        return Err(Failure::NotFound(NOT_FOUND));
    }
    end(answer, 1, Vec::new()).await
}

async fn search(store: Store, parameters: Parameters, mut answer: Answer) -> Outcome {
    let named = Vec::from_iter(parameters.all("traceID"));
    if !named.is_empty() {
        return by_ids(&store, &named, answer).await;
    }
    let query = query(&parameters)?;
    let page = store.trace_ids(&query).await?;
    let expired = write_traces(&store, &page.items, &mut answer).await?;
    let errors = ended_early(&page, &query).then(|| json!({"msg": Failure::EndedEarly.to_string()}));
    end(answer, page.items.len() - expired.len(), Vec::from_iter(errors)).await
}

async fn by_ids(store: &Store, named: &[&str], mut answer: Answer) -> Outcome {
    if named.len() > MAX_IDS {
        return Err(Failure::invalid(format!("ask for at most {MAX_IDS} traces at once")));
    }
    let ids = named.iter().map(|id| parse("traceID", id, values::trace_id)).collect::<Result<Vec<_>, _>>()?;
    let missing = write_traces(store, &ids, &mut answer).await?;
    let errors = Vec::from_iter(missing.iter().map(|&index| json!({"msg": NOT_FOUND, "traceID": named[index]})));
    end(answer, ids.len() - missing.len(), errors).await
}

/// Writes the answer up to the end of `data`, and returns the positions of the traces that are not stored.
async fn write_traces(store: &Store, ids: &[TraceId], answer: &mut Answer) -> Result<Vec<usize>, Failure> {
    let mut missing = Vec::new();
    answer.text(r#"{"data":["#).await?;
    for (index, id) in ids.iter().enumerate() {
        let Some(parts) = store.trace_parts(*id).await? else {
            missing.push(index);
            continue;
        };
        answer.text(if index > missing.len() { "," } else { "" }).await?;
        write_trace(parts, answer).await?;
    }
    answer.text("]").await?;
    Ok(missing)
}

async fn write_trace(mut parts: TraceParts<'_>, answer: &mut Answer) -> Result<(), Failure> {
    let mut processes = jaeger::Processes::default();
    let mut written = 0;
    answer.text(&format!(r#"{{"traceID":"{}","spans":["#, jaeger::id(parts.id()))).await?;
    while let Some(part) = parts.next().await? {
        answer.hold(part.memory() + processes.memory())?;
        for span in &part.spans {
            answer.element(written, processes.span(span)).await?;
            written += 1;
        }
    }
    answer.text(r#"],"processes":{"#).await?;
    for (index, (id, process)) in processes.into_json().enumerate() {
        answer.text(&format!(r#"{}"{id}":{process}"#, if index > 0 { "," } else { "" })).await?;
    }
    let warnings = json!(parts.is_truncated().then_some([jaeger::TRUNCATED]));
    answer.text(&format!(r#"}},"warnings":{warnings}}}"#)).await
}
