//! Log records in the terminal.

use std::io::{Write, stderr, stdout};

use spanferry_schema::{Signal, TraceId};
use spanferry_store::{LogQuery, Store, StoredLog};
use spanferry_web::logs::{self, TRACE_LOGS};
use spanferry_web::waterfall;

use super::print::{conclude, label, list, print_json, shortened};

/// Only `--json` has the rest.
const MESSAGE_WIDTH: usize = 2000;

pub async fn search(store: &Store, query: &LogQuery, as_json: bool) -> anyhow::Result<()> {
    let page = store.logs(query).await?;
    if as_json {
        page.items.iter().try_for_each(|log| print_json(Signal::Logs, [log.otlp()]))?;
    } else {
        let row = |log: &StoredLog| {
            let [time, severity, service, message] = row(log);
            [time, severity, service, log.trace_id().map_or("-".into(), |id| id.to_string()), message]
        };
        list(["TIME", "SEVERITY", "SERVICE", "TRACE", "MESSAGE"], page.items.iter().map(row))?;
    }
    conclude(page.items.len(), page.next)
}

/// Goes below a trace that was drawn. It prints nothing for one without logs.
pub async fn list_of_trace(store: &Store, id: TraceId) -> anyhow::Result<()> {
    let page = logs::of_trace(store, id).await?;
    if page.items.is_empty() {
        return Ok(());
    }
    writeln!(stdout())?;
    list(["TIME", "SEVERITY", "SERVICE", "MESSAGE"], page.items.iter().map(row))?;
    if let Some(next) = page.next {
        writeln!(stderr(), "There may be more than {TRACE_LOGS} log records; add --logs --sort oldest --after {next}")?;
    }
    Ok(())
}

fn row(log: &StoredLog) -> [String; 4] {
    let message = shortened(&logs::message(log), MESSAGE_WIDTH);
    [waterfall::time(log.time()), label(&logs::severity(log)), label(log.service()), message]
}
