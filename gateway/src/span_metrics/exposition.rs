//! Writes series in Prometheus's text format.

use std::fmt::{self, Write};

use super::series::{BOUNDS, Key, NANOSECONDS_PER_MILLISECOND};
use super::table::Row;

const CALLS: &str = "traces_span_metrics_calls_total";
const DURATION: &str = "traces_span_metrics_duration_milliseconds";

pub fn render(rows: &[Row]) -> String {
    let mut page = String::new();
    if !rows.is_empty() {
        // Writing to a string cannot fail.
        let _ = write_families(&mut page, rows);
    }
    page
}

fn write_families(page: &mut String, rows: &[Row]) -> fmt::Result {
    let labels = Vec::from_iter(rows.iter().map(|row| labels(row.key.as_deref())));
    writeln!(page, "# HELP {CALLS} Spans that the gateway acknowledged, after rules and before sampling.")?;
    writeln!(page, "# TYPE {CALLS} counter")?;
    for (Row { counts, .. }, labels) in rows.iter().zip(&labels) {
        writeln!(page, "{CALLS}{{{labels}}} {}", counts.calls())?;
    }
    writeln!(page, "# HELP {DURATION} How long those spans took.")?;
    writeln!(page, "# TYPE {DURATION} histogram")?;
    for (Row { counts, .. }, labels) in rows.iter().zip(&labels) {
        let mut so_far = 0;
        for (bound, count) in BOUNDS.iter().zip(counts.buckets) {
            so_far += count;
            writeln!(page, "{DURATION}_bucket{{{labels},le=\"{bound}\"}} {so_far}")?;
        }
        let milliseconds = counts.nanoseconds as f64 / NANOSECONDS_PER_MILLISECOND as f64;
        writeln!(page, "{DURATION}_bucket{{{labels},le=\"+Inf\"}} {}", counts.calls())?;
        writeln!(page, "{DURATION}_sum{{{labels}}} {milliseconds}")?;
        writeln!(page, "{DURATION}_count{{{labels}}} {}", counts.calls())?;
    }
    Ok(())
}

fn labels(key: Option<&Key>) -> String {
    let Some(key) = key else { return r#"otel_metric_overflow="true""#.into() };
    let service = escape(&key.service);
    let name = escape(&key.name);
    format!(r#"service_name="{service}",span_name="{name}",span_kind="{}",status_code="{}""#, key.kind(), key.status())
}

/// Keeps a sender's text from ending its label or its line.
fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n")
}
