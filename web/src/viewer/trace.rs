use std::time::Duration;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use spanferry_schema::TraceId;
use spanferry_store::{Error, Page, Store, StoredLog, StoredSpan, Tag, Trace};

use super::parameters::{Pairs, value};
use crate::logs;
use crate::page::Frame;
use crate::waterfall::{self, Bar};

/// Beyond this a page gets too heavy for a browser, so later spans have a bar and no details.
const DETAILED_SPANS: usize = 5000;

pub async fn page(State(store): State<Store>, pairs: Pairs) -> Response {
    let id = value(&pairs, "id");
    let found = match TraceId::from_hex(id) {
        Some(id) => load(&store, id).await,
        None => Ok(None),
    };
    let (status, content) = match found {
        Ok(Some(content)) => (StatusCode::OK, content),
        Ok(None) => (StatusCode::NOT_FOUND, html! { p.notice.warning { "This trace is not in the store." } }),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, html! { p.notice.bad { (error) } }),
    };
    (status, Frame { title: "trace", subject: id, has_traces: true, reloads: None }.around(content)).into_response()
}

async fn load(store: &Store, id: TraceId) -> Result<Option<Markup>, Error> {
    let Some(trace) = store.trace(id).await? else { return Ok(None) };
    let logs = logs::of_trace(store, id).await?;
    Ok(Some(html! { (content(&trace)) @if !logs.items.is_empty() { (log_table(&logs)) } }))
}

fn log_table(page: &Page<StoredLog>) -> Markup {
    html! {
        h2 { "Logs" }
        table.logs {
            tr { th { "Time" } th { "Severity" } th { "Service" } th { "Message" } }
            @for log in &page.items {
                tr { td { (waterfall::time(log.time())) } td { (logs::severity(log)) } td { (log.service()) } td { (logs::message(log)) } }
            }
        }
        @if page.next.is_some() { p.notice.warning { "There may be more; " code { "spanferry query --logs" } " lists them all." } }
    }
}

fn content(trace: &Trace) -> Markup {
    let summary = waterfall::summary(trace);
    html! {
        h2 { (summary.root) }
        p { (summary.start) ", " (summary.duration) ", " (trace.spans.len()) " spans " span.remarks { (summary.remarks) } }
        section.waterfall {
            @for (index, Bar { span, depth, start, length }) in waterfall::bars(trace).into_iter().enumerate() {
                details.error[span.is_error()] {
                    summary {
                        span.name style={ "padding-left:" (depth) "em" } title=(span.span.name) { b { (span.service()) } " " (span.span.name) }
                        span.track { i style=(format!("left:{:.2}%;width:{:.2}%;--hue:{}", start * 100.0, length * 100.0, hue(span))) {} }
                        span.time { @if span.is_error() { "error, " } (waterfall::span_duration(span)) }
                    }
                    @if index < DETAILED_SPANS { (details(span)) }
                }
            }
        }
    }
}

/// The same for a service in every trace, and never red, which is for errors.
fn hue(span: &StoredSpan) -> u32 {
    40 + span.service().bytes().fold(0u32, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into())) % 250
}

fn details(span: &StoredSpan) -> Markup {
    let id = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    html! {
        div.details {
            h3 { "Span " (id(&span.span.span_id)) ", started " (waterfall::time(span.span.start_time_unix_nano)) }
            (tags(span.tags()))
            @for (time, fields) in span.logs() {
                h3 { "Log at +" (format!("{:.1?}", Duration::from_nanos(time.saturating_sub(span.span.start_time_unix_nano)))) }
                (tags(fields))
            }
            @for link in &span.span.links {
                h3 { "Link to " a href={ "trace?id=" (id(&link.trace_id)) } { "span " (id(&link.span_id)) } }
            }
            h3 { "Resource" }
            (tags(span.resource_tags()))
        }
    }
}

fn tags<'a>(tags: impl IntoIterator<Item = Tag<'a>>) -> Markup {
    html! { table { @for (key, value) in tags { tr { th { (key) } td { (value) } } } } }
}
