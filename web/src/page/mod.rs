//! The status page. It has no script and no external asset, and reloads itself.

mod counters;
mod frame;
mod history;

use maud::{Markup, html};
use spanferry_schema::Signal;

pub use self::counters::Counters;
pub use self::frame::Frame;
pub use self::history::History;
use crate::format::capitalized;

pub struct Overview {
    pub role: &'static str,
    pub notices: Vec<Notice>,
    /// The stages that a span passes, in order.
    pub flow: Vec<Figure>,
    pub figures: Vec<Figure>,
    pub chart: Chart,
    /// Each with a title, and a header as its first row.
    pub tables: Vec<(&'static str, Vec<Vec<String>>)>,
}

pub struct Chart {
    pub title: &'static str,
    pub value: f64,
}

pub struct Notice {
    pub class: &'static str,
    pub summary: String,
    pub detail: String,
}

impl Notice {
    pub fn good(summary: impl ToString) -> Self {
        Self { class: "good", summary: summary.to_string(), detail: String::new() }
    }

    pub fn warning(summary: impl ToString, detail: impl ToString) -> Self {
        Self { class: "warning", summary: summary.to_string(), detail: detail.to_string() }
    }

    pub fn bad(summary: impl ToString, detail: impl ToString) -> Self {
        Self { class: "bad", summary: summary.to_string(), detail: detail.to_string() }
    }
}

pub struct Figure {
    label: &'static str,
    value: String,
    note: String,
}

impl Figure {
    pub fn new(label: &'static str, value: impl ToString, note: impl ToString) -> Self {
        Self { label, value: value.to_string(), note: note.to_string() }
    }
}

/// The first signal fills the page, and the others follow under their names. Their troubles also stand at the top.
pub fn render(first: &Overview, history: &History, others: &[(Signal, Overview)]) -> Markup {
    html! {
        @for (signal, overview) in others {
            @for notice in overview.notices.iter().filter(|notice| notice.class != "good").take(1) {
                p.notice.(notice.class) { a href={ "#" (signal.name()) } { (capitalized(signal.name())) } ": " strong { (notice.summary) } }
            }
        }
        (signal(first, Some(history)))
        @for (name, overview) in others {
            h2.signal id=(name.name()) { (capitalized(name.name())) }
            (signal(overview, None))
        }
    }
}

fn signal(overview: &Overview, history: Option<&History>) -> Markup {
    html! {
        @for notice in &overview.notices {
            p.notice.(notice.class) { strong { (notice.summary) } " " (notice.detail) }
        }
        (figures("flow", &overview.flow))
        (figures("facts", &overview.figures))
        @if let Some(history) = history {
            section { h2 { (overview.chart.title) } (history.draw(overview.chart.title, overview.chart.value)) }
        }
        @for (title, rows) in &overview.tables {
            section { h2 { (title) } (table(rows)) }
        }
    }
}

fn figures(class: &str, figures: &[Figure]) -> Markup {
    html! {
        dl.(class) {
            @for figure in figures {
                div { dt { (figure.label) } dd { b { (figure.value) } (figure.note) } }
            }
        }
    }
}

fn table(rows: &[Vec<String>]) -> Markup {
    let [header, rows @ ..] = rows else { return html! {} };
    html! {
        @if rows.is_empty() { p { "None." } } @else {
            table {
                tr { @for title in header { th { (title) } } }
                @for row in rows { tr { @for cell in row { td { (cell) } } } }
            }
        }
    }
}
