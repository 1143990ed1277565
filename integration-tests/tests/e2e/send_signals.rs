//! `spanferry send` with logs and metrics.

use std::time::{Duration, Instant};

use opentelemetry_proto::tonic::metrics::v1::MetricsData;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use prost::Message;
use serde_json::{Value, json};
use spanferry_integration_tests::audit::SpanSet;
use spanferry_integration_tests::backend::{Backend, Reply};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{corpus, fixture, generator};
use spanferry_schema::{Batch, Signal, SpanParts, json};

use crate::store::{of, span};
use crate::store_logs::{log, logs_of};

fn sample(signal: Signal) -> Batch {
    if signal == Signal::Traces {
        return Batch::parse(of("web", vec![span(1, 1, 0, "a", 1)]).encode_to_vec()).unwrap().batch;
    }
    Batch::parse_json_as(signal, &std::fs::read(fixture(&format!("signals/{signal}.json"))).unwrap()).unwrap().batch
}

fn line(batch: &Batch) -> String {
    format!("{}\n", json::from_batch(batch))
}

fn frame(batch: &Batch) -> Vec<u8> {
    [&(batch.otlp().len() as u32).to_be_bytes()[..], batch.otlp()].concat()
}

fn gauge(name: &str, times: impl Iterator<Item = u64>) -> String {
    let points = Value::from_iter(times.map(|time| json!({"timeUnixNano": time, "asInt": 1})));
    let metrics = json!([{"name": name, "gauge": {"dataPoints": points}}, {"name": "without data"}]);
    format!("{}\n", json!({"resourceMetrics": [{"scopeMetrics": [{"metrics": metrics}]}]}))
}

#[test]
fn every_signal_is_read_from_every_form_of_file() {
    let pipeline = Pipeline::local();
    let batches = Vec::from_iter(Signal::ALL.iter().copied().map(sample));
    let mut expected = Vec::from_iter(batches.iter().map(json::from_batch));
    let one_object = Value::from_iter(expected.iter().flat_map(|request| request.as_object().unwrap().clone()));
    expected.sort_by_key(Value::to_string);
    let write = |name: &str, content: Vec<u8>| vec![pipeline.write_file(name, content)];
    for files in [
        write("lines.jsonl", String::from_iter(batches.iter().map(line)).into()),
        write("frames.zst", zstd::encode_all(&*Vec::from_iter(batches.iter().flat_map(frame)), 1).unwrap()),
        write("object.json", format!("{one_object:#}").into()),
        batches.iter().flat_map(|batch| write(batch.signal().name(), batch.otlp().to_vec())).collect(),
    ] {
        let sent = pipeline
            .run(&Vec::from_iter(["send", "--to", "stdout"].into_iter().chain(files.iter().map(String::as_str))));
        let mut found = sent.json_lines();
        found.sort_by_key(Value::to_string);
        assert_eq!(found, expected, "{files:?}");
        assert!(sent.success && sent.errors.contains("sent 1 span, 3 log records and 6 data points"), "{sent:?}");
    }
    let file = pipeline.path("lines.jsonl");
    let report = pipeline.run(&["send", &file, "--json", "--dry-run", "--signal", "logs"]);
    assert!(report.success && report.errors.contains("left out 6 data points: --signal is logs"), "{report:?}");
    assert_eq!(
        report.json_lines(),
        [json!({
            "file": file, "formats": ["otlp_json"], "errors": 0, "not_traces": 1,
            "spans": 0, "log_records": 3, "data_points": 0,
            "left_out": {"spans": 1, "log_records": 0, "data_points": 6},
        })]
    );
}

#[test]
fn protobuf_that_reads_as_two_signals_needs_the_flag() {
    let pipeline = Pipeline::local();
    let file = pipeline.write_file("empty-line.binpb", logs_of("web", vec![log(0, "")]).otlp());
    let refused = pipeline.run(&["send", &file, "--to", "stdout"]);
    assert!(!refused.success && refused.errors.contains("name its signal with --signal"), "{refused:?}");
    let sent = pipeline.run(&["send", &file, "--to", "stdout", "--signal", "logs"]);
    assert!(sent.success && sent.out.contains("logRecords"), "{sent:?}");
}

#[test]
fn a_target_for_traces_alone_gets_the_spans_at_once() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let gateway = pipeline.run_all(&["--backend", &backend.url()]);
    let logs = line(&sample(Signal::Logs));
    let grpc = format!("grpc://127.0.0.1:{}", gateway.grpc);
    let started = Instant::now();
    for (target, reason) in [
        (gateway.url(), "does not take logs: HTTP 404"),
        (grpc, "does not take logs: gRPC Unimplemented"),
        (backend.url() + "/vendor/spans", "say so with --signal logs"),
    ] {
        let request = generator::request(10);
        let spans = serde_json::to_string(&request).unwrap();
        let file = pipeline.write_file("mixed.jsonl", format!("{logs}{spans}\n{logs}{}", gauge("m", 1..3)));
        let sent = pipeline.run(&["send", &file, "--to", &target, "--retry-for", "10m"]);
        assert_eq!(sent.out, format!("{file}: sent 10 spans (otlp_json, documents of logs or metrics left out: 3)\n"));
        assert!(
            sent.success && sent.errors.contains("left out 6 log records") && sent.errors.contains(reason),
            "{sent:?}"
        );
        let expected = SpanSet::of([&request]);
        backend.audit(&expected).assert_nothing_lost();

        let only_logs = pipeline.write_file("logs.jsonl", &logs);
        let refused = pipeline.run(&["send", &only_logs, "--to", &target, "--retry-for", "10m"]);
        assert!(!refused.success && refused.errors.contains(reason), "{refused:?}");
    }
    assert!(started.elapsed() < Duration::from_secs(60));
}

#[test]
fn once_logs_were_taken_a_404_is_an_outage() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let mut replies = [Reply::Accept, Reply::Status(404)].into_iter();
    backend.script(move |incoming| {
        if incoming.contains("line") { replies.next().unwrap_or(Reply::Accept) } else { Reply::Status(400) }
    });
    let lines = String::from_iter((1..=5).map(|second| line(&logs_of("web", vec![log(second, "line")]))));
    let file = pipeline.write_file("logs.jsonl", lines);
    let sent = pipeline.run(&["send", &file, "--to", &(backend.url() + "/vendor/logs"), "--signal", "logs"]);
    assert!(sent.success && sent.errors.contains("retrying: HTTP 404"), "{sent:?}");
    let requests =
        backend.take_bodies().into_iter().map(|body| Batch::parse_as(Signal::Logs, body).unwrap().batch.len());
    assert_eq!(Vec::from_iter(requests), [1, 4]);
}

#[test]
fn requests_of_metrics_go_unmerged_and_in_order_and_a_refused_one_costs_no_other() {
    let pipeline = Pipeline::local();
    let backend = Backend::start();
    let mut outages = [Reply::Status(503)].into_iter();
    backend.script(move |incoming| match () {
        () if incoming.contains("stale") => Reply::Status(400),
        () if incoming.contains("delta") => Reply::Unavailable("invalid temporality and type combination"),
        () if incoming.contains("second") => outages.next().unwrap_or(Reply::Accept),
        () if incoming.body.len() > 300 => Reply::Status(413),
        () => Reply::Accept,
    });
    let documents = [
        gauge("first", 1..2),
        gauge("stale", 1..2),
        gauge("second", 2..3),
        gauge("delta", 2..3),
        gauge("large", (3..23).rev()),
    ];
    let file = pipeline.write_file("metrics.jsonl", documents.concat());
    let sent = pipeline.run(&["send", &file, "--to", &backend.url(), "--retry-for", "10s"]);
    assert!(!sent.success && sent.out.contains("sent 22 data points (otlp_json, errors: 2)"), "{sent:?}");
    let times = |body| {
        let request = MetricsData::decode(body).unwrap();
        let [metric] = &request.resource_metrics[0].scope_metrics[0].metrics[..] else { panic!("{request:?}") };
        let Some(Data::Gauge(gauge)) = &metric.data else { panic!("{request:?}") };
        Vec::from_iter(gauge.data_points.iter().map(|point| point.time_unix_nano))
    };
    let found = Vec::from_iter(backend.take_bodies().into_iter().map(times));
    assert_eq!(found, [vec![1], vec![2], (3..13).rev().collect(), (13..23).rev().collect()]);
}

#[test]
fn the_real_host_metrics_arrive_request_for_request() {
    let Some(file) = corpus::file("signals/host-metrics.otlp.zst") else { return };
    let backend = Backend::start();
    let sent = Pipeline::local().run(&["send", file.to_str().unwrap(), "--to", &backend.url()]);
    assert!(sent.success && sent.out.contains("sent 208,352 data points (otlp_proto)"), "{sent:?}");
    let points = |request: &[u8]| {
        let batch = Batch::parse_as(Signal::Metrics, request.to_vec()).unwrap().batch;
        Vec::from_iter(batch.parts().map(|part| SpanParts::request(part.resource, part.scope, part.span)))
    };
    let frames = zstd::decode_all(std::fs::File::open(file).unwrap()).unwrap();
    let mut rest = &frames[..];
    for body in backend.take_bodies() {
        let (length, behind) = rest.split_first_chunk().unwrap();
        let (request, behind) = behind.split_at(u32::from_be_bytes(*length) as usize);
        assert!(points(&body) == points(request));
        rest = behind;
    }
    assert!(rest.is_empty());
}
