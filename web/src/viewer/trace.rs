use std::time::Duration;

use maud::{Markup, html};
use spanferry_schema::TraceId;
use spanferry_store::{LogQuery, Part, Store, StoredLog, StoredSpan, Tag, Trace};

use super::frame;
use crate::logs::{self, TRACE_LOGS};
use crate::page::Frame;
use crate::queries::{Answer, Failure, Outcome, Parameters};
use crate::waterfall::{self, Bar};

/// Beyond either of these a page gets too heavy for a browser, so later spans have a bar and no details.
const DETAILED_SPANS: usize = 5000;
const DETAILED_MEMORY: usize = 32 << 20;
/// The memory that it takes to find a span's place in the waterfall.
const LAYOUT_BYTES: usize = 150;
/// How many log records are loaded at once.
const LOG_PAGE: usize = 100;
const MISSING: Failure = Failure::NotFound("This trace is not in the store.");

pub async fn page(store: Store, parameters: Parameters, mut answer: Answer) -> Outcome {
    let id = TraceId::from_hex(parameters.field("id")).ok_or(MISSING)?;
    let trace = load(&store, id, &mut answer).await?;
    answer.text(&frame("trace", parameters.field("id")).start()).await?;
    answer.text(&heading(&trace).0).await?;
    answer.text(r#"<section class="waterfall">"#).await?;
    for bar in waterfall::bars(&trace) {
        answer.text(&row(bar).0).await?;
    }
    answer.text("</section>").await?;
    drop(trace);
    write_logs(&store, id, &mut answer).await?;
    answer.text(Frame::END).await?;
    Ok(answer)
}

/// A waterfall needs all spans at once, so they are kept as small as they can be.
async fn load(store: &Store, id: TraceId, answer: &mut Answer) -> Result<Trace, Failure> {
    let mut spans = 0;
    let mut memory = 0;
    let admit = |part: &mut Part| {
        let mut so_far = memory;
        for span in &mut part.spans {
            if spans >= DETAILED_SPANS || so_far >= DETAILED_MEMORY {
                span.drop_details();
            }
            spans += 1;
            so_far += span.memory();
        }
        memory += part.memory();
        answer.hold(memory + spans * LAYOUT_BYTES)
    };
    store.trace_parts(id).await?.ok_or(MISSING)?.collect(admit).await
}

async fn write_logs(store: &Store, id: TraceId, answer: &mut Answer) -> Result<(), Failure> {
    let mut query = logs::query_of_trace(id);
    query.limit = Some(LOG_PAGE);
    let mut written = 0;
    while written < TRACE_LOGS {
        let page = store.logs(&query).await?;
        if written == 0 && !page.items.is_empty() {
            let header = html! { tr { th { "Time" } th { "Severity" } th { "Service" } th { "Message" } } };
            answer.text(&format!(r#"<h2>Logs</h2><table class="logs">{}"#, header.0)).await?;
        }
        for log in &page.items {
            answer.text(&log_row(log).0).await?;
        }
        written += page.items.len();
        query.after = page.next;
        if page.items.len() < LOG_PAGE || page.next.is_none() {
            break;
        }
    }
    answer.text(if written > 0 { "</table>" } else { "" }).await?;
    answer.text(&more_logs(&query).0).await
}

fn more_logs(rest: &LogQuery) -> Markup {
    html! {
        @if rest.after.is_some() {
            p.notice.warning { "There may be more; " code { "spanferry query --logs" } " lists them all." }
        }
    }
}

fn log_row(log: &StoredLog) -> Markup {
    html! {
        tr {
            td { (waterfall::time(log.time())) } td { (logs::severity(log)) }
            td { (log.service()) } td { (logs::message(log)) }
        }
    }
}

fn heading(trace: &Trace) -> Markup {
    let summary = waterfall::summary(&trace.summary());
    html! {
        h2 { (summary.root) }
        p {
            (summary.start) ", " (summary.duration) ", " (trace.spans.len()) " spans "
            span.remarks { (summary.remarks) }
        }
    }
}

fn row(Bar { span, depth, start, length }: Bar<'_>) -> Markup {
    let track = format!("left:{:.2}%;width:{:.2}%;--hue:{}", start * 100.0, length * 100.0, hue(span));
    html! {
        details.error[span.is_error()] {
            summary {
                span.name style={ "padding-left:" (depth) "em" } title=(span.span.name) {
                    b { (span.service()) } " " (span.span.name)
                }
                span.track { i style=(track) {} }
                span.time { @if span.is_error() { "error, " } (waterfall::span_duration(span)) }
            }
            @if span.has_details() { (details(span)) }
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
