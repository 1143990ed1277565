//! The builder, the log, the metrics, and what the docs quote.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use spanferry_tracer::storers::{Memory, Null};
use spanferry_tracer::{Error, RemoteSettings, Sampler, WithIds, propagation};
use tracing::{debug_span, info_span};
use tracing_subscriber::fmt;
use tracing_subscriber::layer::SubscriberExt;

use crate::{builder, eventually, has_failed, record, text};

#[test]
fn a_bad_setting_is_named_and_a_password_is_not() {
    let message = |builder: spanferry_tracer::Builder| builder.storer(Null).build().unwrap_err().to_string();
    assert_eq!(message(builder().queue_size(0)), "invalid queue size: it must be at least 1");
    assert!(message(builder().flush_interval(Duration::ZERO)).starts_with("invalid flush interval"));
    assert!(message(builder().shutdown_timeout(Duration::MAX)).starts_with("invalid shutdown timeout"));
    assert!(message(builder().span_filter("shop=loud")).starts_with("invalid span filter"));
    let error = Sampler::remote(RemoteSettings::new("user:hunter2@gateway", "shop")).unwrap_err().to_string();
    assert_eq!(error, "invalid sampling URL: write it like http://gateway:5778");
}

#[test]
fn the_span_filter_picks_levels_and_targets() {
    let names = |filter: &str| {
        let work = async |_: &_| drop([info_span!("info"), debug_span!("debug"), info_span!(target: "other", "other")]);
        Vec::from_iter(record(builder().span_filter(filter), work).into_iter().map(|span| span.name))
    };
    assert_eq!(names("info"), ["info", "other"]);
    assert_eq!(names("tracer=debug"), ["info", "debug"]);
}

#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<u8>>>);

impl Write for Lines {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

#[test]
fn in_a_subscriber_of_ones_own_an_event_is_on_its_span_and_in_the_log_with_the_ids() {
    let (memory, lines) = (Memory::default(), Lines::default());
    let (tracer, writer) = (builder().storer(memory.clone()).build().unwrap(), lines.clone());
    let log = fmt::layer().json().event_format(WithIds::json(fmt::format().json())).with_writer(move || writer.clone());
    tracing::subscriber::with_default(tracing_subscriber::registry().with(tracer.layer()).with(log), || {
        info_span!("pay").in_scope(|| tracing::error!(bank = "}\"\n", "declined"));
        tracing::info!("outside");
    });
    drop(tracer);
    let (span, lines) = (&memory.spans()[0], String::from_utf8(lines.0.lock().unwrap().clone()).unwrap());
    assert!(
        has_failed(span) && span.events[0].name == "declined" && text(&span.events[0].attributes, "bank") == "}\"\n"
    );
    let lines: Vec<serde_json::Value> = lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let hex = |id: &[u8]| id.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    assert_eq!([&lines[0]["trace_id"], &lines[0]["span_id"]], [&hex(&span.trace_id), &hex(&span.span_id)]);
    assert!(lines[1]["fields"]["message"] == "outside" && lines[1].get("trace_id").is_none());
}

/// Other tests' tracers add to the same metrics, so these are lower bounds.
#[test]
fn the_metrics_reach_the_recorder_and_the_manual_lists_them_all() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().install_recorder().unwrap();
    let silent = tokio::net::TcpSocket::new_v4().unwrap();
    silent.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let _failing =
        Sampler::remote(RemoteSettings::new(format!("http://{}", silent.local_addr().unwrap()), "test")).unwrap();
    record(builder(), async |_| {
        (0..1234).for_each(|_| drop(info_span!("span")));
        propagation::extract_binary(b"short");
    });
    let value = |name: &str| {
        let prefix = format!("spanferry_tracer_{name} ");
        recorder.render().lines().find_map(|line| line.strip_prefix(&prefix)?.parse::<f64>().ok()).unwrap_or(0.0)
    };
    eventually(|| value("sampler_updates_total{outcome=\"failed\"}") >= 1.0);
    assert!(
        ["traces_started_total", "spans_sampled_total", "spans_stored_total"].iter().all(|name| value(name) >= 1234.0)
    );
    assert!(value("bad_contexts_total") >= 1.0);
    let (page, manual) = (recorder.render(), include_str!("../../../docs/tracer.md"));
    let names = Vec::from_iter(
        page.lines().filter_map(|line| line.strip_prefix("# HELP spanferry_tracer_")?.split(' ').next()),
    );
    assert!(names.len() == 9 && names.iter().all(|name| manual.contains(&format!("| `{name}` |"))), "{names:?}");
}

#[test]
fn a_second_global_tracer_is_refused() {
    let tracer = builder().storer(Null).build().unwrap();
    assert!(matches!(tracer.in_scope(|| builder().storer(Null).install()), Err(Error::AlreadyInstalled)));
}

#[test]
fn the_readme_shows_the_example_that_is_compiled_with_the_crates_docs() {
    let docs = include_str!("../../src/lib.rs").replace("//! ", "").replace("//!", "");
    let example = docs.split("```no_run\n").nth(1).unwrap().split("```").next().unwrap();
    assert!(include_str!("../../../README.md").contains(&format!("```rust\n{example}```")));
}
