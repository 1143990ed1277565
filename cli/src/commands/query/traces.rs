//! Spans and traces in the terminal.

use std::io::{Write, stdout};

use spanferry_schema::Signal;
use spanferry_store::{Query, Store, StoredSpan, Trace, TraceSummary};
use spanferry_web::waterfall::{self, Bar};

use super::print::{conclude, label, list, print_json};
use crate::output::table;

const BAR_WIDTH: f64 = 40.0;

pub async fn search_spans(store: &Store, query: &Query, as_json: bool) -> anyhow::Result<()> {
    let page = store.spans(query).await?;
    match as_json {
        true => page.items.chunks(1).try_for_each(export)?,
        false => list(["TRACE", "START", "DURATION", "SERVICE", "OPERATION", ""], page.items.iter().map(span_row))?,
    }
    conclude(page.items.len(), page.next)
}

pub async fn search(store: &Store, query: &Query, as_json: bool) -> anyhow::Result<()> {
    if as_json {
        let page = store.trace_ids(query).await?;
        for id in &page.items {
            store.trace(*id).await?.map_or(Ok(()), |trace| export(&trace.spans))?;
        }
        return conclude(page.items.len(), page.next);
    }
    let page = store.summaries(query).await?;
    list(["TRACE", "START", "DURATION", "SPANS", "ROOT", ""], page.items.iter().map(trace_row))?;
    conclude(page.items.len(), page.next)
}

pub fn export(spans: &[StoredSpan]) -> anyhow::Result<()> {
    print_json(Signal::Traces, spans.iter().map(StoredSpan::otlp))
}

fn error_mark(span: &StoredSpan) -> String {
    let status = span.span.status.as_ref().filter(|_| span.is_error());
    status.map(|status| label(format!("ERROR {}", status.message).trim_end())).unwrap_or_default()
}

fn span_row(span: &StoredSpan) -> [String; 6] {
    let start = waterfall::time(span.span.start_time_unix_nano);
    let duration = waterfall::span_duration(span);
    [span.trace_id().to_string(), start, duration, label(span.service()), label(&span.span.name), error_mark(span)]
}

fn trace_row(trace: &TraceSummary) -> [String; 6] {
    let summary = waterfall::summary(trace);
    [
        trace.id.to_string(),
        summary.start,
        summary.duration,
        trace.total.spans.to_string(),
        label(&summary.root),
        summary.remarks,
    ]
}

pub fn draw(trace: &Trace) -> anyhow::Result<()> {
    let (mut out, summary) = (stdout().lock(), waterfall::summary(&trace.summary()));
    let heading = format!(
        "trace {}  {}  {}  {} spans  {}",
        trace.id,
        summary.start,
        summary.duration,
        trace.spans.len(),
        summary.remarks
    );
    writeln!(out, "{}", heading.trim_end())?;
    let row = |Bar { span, depth, start, length }| {
        let before = ((start * BAR_WIDTH) as usize).min(BAR_WIDTH as usize - 1);
        let filled = ((length * BAR_WIDTH).round() as usize).clamp(1, BAR_WIDTH as usize - before);
        let name = label(&format!("{}{}: {}", "  ".repeat(depth), span.service(), span.span.name));
        vec![name, " ".repeat(before) + &"█".repeat(filled), waterfall::span_duration(span), error_mark(span)]
    };
    Ok(table(&mut out, &waterfall::bars(trace).into_iter().map(row).collect::<Vec<_>>())?)
}
