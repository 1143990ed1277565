use maud::{Markup, html};
use spanferry_store::{Page, Query, Store, TraceSummary};

use super::frame;
use crate::page::Frame;
use crate::queries::{Answer, Outcome, Parameters};
use crate::waterfall;

/// Turns flags of `spanferry query`, each as `--NAME=VALUE`, into a query or a message for the user.
pub type QueryParser = fn(Vec<String>) -> Result<Query, String>;

/// Each is named after the flag of `spanferry query` that it stands for: the name, the label and an example.
const FIELDS: [(&str, &str, &str); 8] = [
    ("service", "Service", "any"),
    ("operation", "Operation", "any"),
    ("tag", "Tags", "error; http.status_code>=500"),
    ("log", "Log contains", ""),
    ("since", "Since", "2h"),
    ("until", "Until", "now"),
    ("min-duration", "At least", "100ms"),
    ("max-duration", "At most", "5s"),
];
const CHOICES: [(&str, &str, &[&str]); 2] = [
    ("state", "State", &["", "finished", "unfinished"]),
    ("sort", "Sort", &["newest", "oldest", "longest", "shortest"]),
];

fn names() -> impl Iterator<Item = &'static str> {
    FIELDS.iter().map(|(name, ..)| *name).chain(CHOICES.iter().map(|(name, ..)| *name))
}

/// Reads the form with the flags' own parser, so that both mean the same.
async fn search(store: &Store, form: &Parameters, parse_query: QueryParser) -> Result<Page<TraceSummary>, String> {
    let flags = names().chain(["after"]).flat_map(|name| {
        let values = form.field(name).split(move |c| name == "tag" && c == ';').map(str::trim);
        values.filter(|value| !value.is_empty()).map(move |value| format!("--{name}={value}"))
    });
    let query = parse_query(flags.collect())?;
    store.summaries(&query).await.map_err(|error| error.to_string())
}

pub async fn page(store: Store, form: Parameters, mut answer: Answer, parse_query: QueryParser) -> Outcome {
    let found = search(&store, &form, parse_query).await;
    let services = store.services().await.unwrap_or_default();
    let operations = store.operations(form.field("service")).await.unwrap_or_default();
    let content = html! {
        form.search {
            @for (name, label, example) in FIELDS {
                label { (label) input name=(name) value=(form.field(name)) placeholder=(example) list=(name); }
            }
            @for (name, label, choices) in CHOICES {
                label { (label) select name=(name) {
                    @for choice in choices {
                        option value=(choice) selected[*choice == form.field(name)] { @if choice.is_empty() { "any" } (choice) }
                    }
                } }
            }
            button { "Search" }
            datalist id="service" { @for service in &services { option value=(service) {} } }
            datalist id="operation" { @for operation in operations.iter().take(1000) { option value=(operation.name) {} } }
        }
        @match &found {
            Ok(page) => (results(page, &form, services.is_empty())),
            Err(cause) => p.notice.bad { (cause) },
        }
    };
    answer.hold(content.0.capacity())?;
    for text in [&frame("traces", "").start(), &content.0, Frame::END] {
        answer.text(text).await?;
    }
    Ok(answer)
}

fn results(page: &Page<TraceSummary>, form: &Parameters, store_is_empty: bool) -> Markup {
    html! {
        section {
            @if store_is_empty { p { "No spans are stored yet. Point an OpenTelemetry SDK at the OTLP address." } }
            @else if page.items.is_empty() { p { "Nothing matches." } }
            @else {
                table.results {
                    tr { th { "Trace" } th {} th { "Spans" } th { "Duration" } th { "Start" } }
                    @for trace in &page.items {
                        @let summary = waterfall::summary(trace);
                        tr {
                            td { a href={ "trace?id=" (trace.id) } { (summary.root) } }
                            td.remarks { (summary.remarks) }
                            td { (trace.total.spans) } td { (summary.duration) } td { (summary.start) }
                        }
                    }
                }
            }
        }
        @if let Some(next) = page.next {
            form {
                @for name in names() { input type="hidden" name=(name) value=(form.field(name)); }
                button name="after" value=(next) { "Next page" }
            }
        }
    }
}
