//! The routes under `/api/v3`, which Jaeger's UI uses now. Their traces are OTLP JSON.

use std::collections::BTreeSet;

use axum::response::{IntoResponse, Response};
use axum::{Json, Router};
use serde_json::{Value, json};
use spanferry_schema::TraceId;
use spanferry_store::{SpanCounts, Store, TraceSummary, jaeger};

use super::otlp_json::resource_spans;
use super::{ended_early, json_response, v3_parameters};
use crate::queries::{Answer, Failure, Format, Outcome, Parameters, Queries, route};

const FORMAT: Format = Format { success: json_response, failure };
/// How many spans are turned into JSON at once. Their resources and scopes are then written again.
const GROUP_SPANS: usize = 100;

pub fn router() -> Router<Queries> {
    Router::new()
        .route("/api/v3/services", route(FORMAT, services))
        .route("/api/v3/operations", route(FORMAT, operations))
        .route("/api/v3/traces", route(FORMAT, search))
        .route("/api/v3/traces/{id}", route(FORMAT, trace))
        .route("/api/v3/trace-summaries", route(FORMAT, summaries))
}

fn failure(failure: &Failure) -> Response {
    Json(json!({"error": {"httpCode": failure.status().as_u16(), "message": failure.to_string()}})).into_response()
}

async fn list(mut answer: Answer, name: &str, values: impl Iterator<Item = Value>) -> Outcome {
    answer.text(&format!(r#"{{"{name}":"#)).await?;
    answer.array(values).await?;
    answer.text("}").await?;
    Ok(answer)
}

async fn services(store: Store, _: Parameters, answer: Answer) -> Outcome {
    list(answer, "services", store.services().await?.into_iter().map(Value::from)).await
}

async fn operations(store: Store, parameters: Parameters, answer: Answer) -> Outcome {
    let wanted = parameters.first("spanKind").or(parameters.first("span_kind"));
    let mut operations = BTreeSet::new();
    for operation in store.operations(parameters.first("service").unwrap_or_default()).await? {
        // The UI requires a kind, and OTLP lets an unspecified one be taken for this.
        let kind = if operation.kind.is_empty() { "internal" } else { operation.kind };
        if wanted.is_none_or(|wanted| wanted == kind) {
            operations.insert((operation.name, kind));
        }
    }
    list(answer, "operations", operations.into_iter().map(|(name, kind)| json!({"name": name, "spanKind": kind}))).await
}

async fn trace(store: Store, parameters: Parameters, answer: Answer) -> Outcome {
    write_traces(&store, &[v3_parameters::trace_id(&parameters)?], answer).await
}

async fn search(store: Store, parameters: Parameters, mut answer: Answer) -> Outcome {
    let ids = find(&store, &parameters, &mut answer).await?;
    write_traces(&store, &ids, answer).await
}

async fn summaries(store: Store, parameters: Parameters, mut answer: Answer) -> Outcome {
    let ids = find(&store, &parameters, &mut answer).await?;
    let mut written = 0;
    answer.text(r#"{"summaries":["#).await?;
    for id in ids {
        if let Some(found) = store.summary(id).await? {
            answer.element(written, summary(&found)).await?;
            written += 1;
        }
    }
    answer.text("]}").await?;
    Ok(answer)
}

async fn find(store: &Store, parameters: &Parameters, answer: &mut Answer) -> Result<Vec<TraceId>, Failure> {
    let query = v3_parameters::query(parameters)?;
    let page = store.trace_ids(&query).await?;
    if ended_early(&page, &query) {
        // An empty answer would say that nothing matches, which is not known.
        if page.items.is_empty() {
            return Err(Failure::EndedEarly);
        }
        answer.warn(Failure::EndedEarly).await?;
    }
    Ok(page.items)
}

fn summary(summary: &TraceSummary) -> Value {
    let service = |(name, counts): (&String, &SpanCounts)| json!({"name": name, "spanCount": counts.spans, "errorSpanCount": counts.errors});
    let of_root = |text: &str| if summary.has_root { text.to_owned() } else { String::new() };
    json!({
        "traceId": summary.id.to_string(),
        "rootServiceName": of_root(&summary.service),
        "rootOperationName": of_root(&summary.operation),
        "minStartTimeUnixNano": summary.period.start.to_string(),
        "maxEndTimeUnixNano": summary.period.end.to_string(),
        "spanCount": summary.total.spans,
        "errorSpanCount": summary.total.errors,
        "orphanSpanCount": summary.orphans,
        "services": summary.services.iter().map(service).collect::<Value>(),
    })
}

/// The spans of all the traces make one OTLP request.
async fn write_traces(store: &Store, ids: &[TraceId], mut answer: Answer) -> Outcome {
    let mut written = 0;
    answer.text(r#"{"result":{"resourceSpans":["#).await?;
    for id in ids {
        let Some(mut parts) = store.trace_parts(*id).await? else { continue };
        while let Some(part) = parts.next().await? {
            answer.hold(part.memory())?;
            let mut warning = parts.is_truncated().then_some(jaeger::TRUNCATED);
            for request in part.otlp(GROUP_SPANS) {
                answer.element(written, resource_spans(request, warning.take())?).await?;
                written += 1;
            }
        }
    }
    if written == 0 {
        return Err(Failure::NotFound("No traces found"));
    }
    answer.text("]}}").await?;
    Ok(answer)
}
