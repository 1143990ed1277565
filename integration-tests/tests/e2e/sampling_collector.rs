//! The same files of policies, and the same spans, in Spanferry and in the real Collector's tail sampler.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::process::Command;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use serde_json::json;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::{self, PROTOBUF};
use spanferry_integration_tests::pipeline::Pipeline;
use spanferry_integration_tests::{PATIENCE, Request, corpus};
use spanferry_sampling::{Policies, Summarizer, Summary, write_thresholds};
use spanferry_schema::edit::fields;
use spanferry_schema::otlp::common::v1::any_value::Value;
use spanferry_schema::otlp::common::v1::{AnyValue, KeyValue};
use spanferry_schema::otlp::resource::v1::Resource;
use spanferry_schema::otlp::trace::v1::{ResourceSpans, ScopeSpans, Span, Status};
use spanferry_schema::{Batch, SpanId, TraceId};
use spanferry_xtask::net::{free_port, is_listening, loopback};
use spanferry_xtask::process::{Process, Scratch};
use spanferry_xtask::{tools, workspace};

/// Each span with its `tracestate`.
type Spans = BTreeMap<(TraceId, SpanId), String>;

/// A name, and a bare `tail_sampling` block.
type File = (String, String);

#[test]
fn each_policy_keeps_what_the_collector_keeps_of_the_capture() {
    let Some(capture) = corpus::capture() else { return };
    let mut files = files("capture");
    files.push(example());
    compare(&files, &capture, false);
}

/// The other tests ask the policies directly. This one goes through Kafka and both readings.
#[test]
fn the_example_keeps_the_same_of_the_capture_in_a_pipeline() {
    let Some(capture) = corpus::capture() else { return };
    let pipeline = Pipeline::shared();
    pipeline.gateway(&[]).send_encoded(&capture);
    let backend = Backend::start();
    let file = pipeline.write_file("example.yaml", example().1.replace("decision_wait: 30s", "decision_wait: 10m"));
    assert!(pipeline.run(&["replay", "--since", "1h", "--tail-sampling", &file, "--backend", &backend.url()]).success);
    let theirs = kept_by_collector(&[example()], &capture, false).remove(0);
    assert!(!theirs.is_empty() && spans(&parse(&backend.take_bodies())) == theirs);
}

/// The capture has no `tracestate`, no health check and few odd values.
#[test]
fn odd_spans_are_judged_as_by_the_collector() {
    let mut files = files("odd");
    files.push(example());
    compare(&files, &odd_requests(&ODD_STATES), false);
}

#[test]
fn thresholds_are_the_collectors() {
    compare(&files("thresholds"), &odd_requests(&SAMPLED_STATES), true);
}

fn compare(files: &[File], requests: &[Bytes], has_thresholds: bool) {
    let batches = parse(requests);
    let all = spans(&batches).len();
    let mut differences = Vec::new();
    for ((name, file), theirs) in files.iter().zip(kept_by_collector(files, requests, has_thresholds)) {
        let ours = kept_by_spanferry(file, &batches, has_thresholds);
        let traces = BTreeSet::from_iter(theirs.keys().map(|(trace, _)| trace)).len();
        println!("{name}: the Collector kept {traces} traces, with {} of {all} spans", theirs.len());
        assert!((1..all).contains(&theirs.len()), "{name} must keep some spans but not all, and kept {}", theirs.len());
        if let Some(span) = ours.keys().chain(theirs.keys()).find(|span| ours.get(span) != theirs.get(span)) {
            let counts = format!("we keep {} spans and the Collector {}", ours.len(), theirs.len());
            differences.push(format!("{name}: {counts}; {span:x?} is {:?} and {:?}", ours.get(span), theirs.get(span)));
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
}

fn kept_by_spanferry(file: &str, batches: &[Batch], has_thresholds: bool) -> Spans {
    let policies = Policies::parse(file.as_bytes()).unwrap();
    let policies = Arc::new(if has_thresholds { policies.with_thresholds() } else { policies });
    let mut summarizer = Summarizer::new(Arc::clone(&policies));
    let mut summaries = BTreeMap::<TraceId, Summary>::new();
    let mut pieces = Vec::new();
    for batch in batches {
        summarizer.summarize(batch.otlp(), &mut pieces).unwrap();
        pieces.iter().for_each(|(trace, piece)| summaries.entry(*trace).or_default().merge(piece));
    }
    let mut limits = policies.limits(1);
    let decide = |(trace, mut summary)| (trace, policies.decide(trace, &mut summary, &mut limits, 0, &mut Vec::new()));
    let decisions: HashMap<_, _> = summaries.into_iter().map(decide).collect();
    let keep = |batch: &Batch| {
        let is_kept = Vec::from_iter(batch.ids().map(|(trace, _)| decisions[&trace].is_kept));
        write_thresholds(&batch.filter(|index| is_kept[index]), |trace| decisions[&trace].threshold)
    };
    spans(&Vec::from_iter(batches.iter().map(keep)))
}

/// One process with a pipeline for each file. It decides only as it shuts down, so it has whole traces by then.
fn kept_by_collector(files: &[File], requests: &[Bytes], has_thresholds: bool) -> Vec<Spans> {
    let port = free_port();
    let backends = Vec::from_iter(files.iter().map(|_| Backend::start()));
    let mut samplers = "processors:\n".to_owned();
    let mut wiring = json!({
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": loopback(port)}}}},
        "service": {"telemetry": {"metrics": {"level": "none"}}},
    });
    for ((name, file), backend) in files.iter().zip(&backends) {
        let sampler = format!("tail_sampling/{name}");
        let exporter = format!("otlp_http/{name}");
        samplers += &format!("  {sampler}:\n    {}\n", file.replace('\n', "\n    "));
        wiring["processors"][&sampler] = json!({"decision_wait": "10m"});
        let queue = json!({"queue_size": 100_000, "batch": {"min_size": 2000, "sizer": "items"}});
        wiring["exporters"][&exporter] =
            json!({"endpoint": backend.url(), "compression": "none", "sending_queue": queue});
        wiring["service"]["pipelines"][format!("traces/{name}")] =
            json!({"receivers": ["otlp"], "processors": [sampler], "exporters": [exporter]});
    }
    let folder = Scratch::new().unwrap();
    let mut command = Command::new(tools::which("otelcol").unwrap());
    for (name, text) in [("samplers.yaml", samplers), ("wiring.yaml", wiring.to_string())] {
        std::fs::write(folder.path().join(name), text).unwrap();
        command.arg("--config").arg(folder.path().join(name));
    }
    command.args(has_thresholds.then_some("--feature-gates=processor.tailsamplingprocessor.usetracestate"));
    let mut collector = Process::spawn(&mut command, folder.path().join("collector.log")).unwrap();
    collector.wait_until(|| is_listening(port)).unwrap();
    for request in requests {
        let response = client::post(&format!("http://{}/v1/traces", loopback(port)), &[PROTOBUF], request.clone());
        assert_eq!(response.status, 200, "{}", collector.log_tail());
    }
    assert!(collector.terminate(PATIENCE).unwrap().success(), "{}", collector.log_tail());
    backends.iter().map(|backend| spans(&parse(&backend.take_bodies()))).collect()
}

fn example() -> File {
    ("example".to_owned(), std::fs::read_to_string(workspace().join("deploy/tail-sampling.yaml")).unwrap())
}

/// The documents of a fixture, each of which starts with `--- # NAME`.
fn files(fixture: &str) -> Vec<File> {
    let path = spanferry_integration_tests::fixture(&format!("sampling/{fixture}.yaml"));
    let text = std::fs::read_to_string(path).unwrap();
    let documents = text.split("\n--- # ").skip(1).map(|document| document.split_once('\n').unwrap());
    let files = Vec::from_iter(documents.map(|(name, file)| (name.to_owned(), file.to_owned())));
    assert!(!files.is_empty());
    files
}

fn parse(requests: &[Bytes]) -> Vec<Batch> {
    requests.iter().map(|request| Batch::parse(request.clone()).unwrap().batch).collect()
}

fn spans(batches: &[Batch]) -> Spans {
    let state = |span| fields(span).find(|field| field.number == 3).map_or(&[][..], |field| field.value);
    let spans = batches.iter().flat_map(|batch| batch.ids().zip(batch.parts()));
    spans.map(|(ids, parts)| (ids, String::from_utf8(state(parts.span).to_vec()).unwrap())).collect()
}

const ODD_STATES: [&str; 12] = [
    "",
    "a=1",
    "a=2",
    "b=2, a=1 ,,c=3",
    "a=1,a=1",
    "a=1,B=2",
    "a=1,b",
    "a=1,b=",
    "a= 1",
    "a=1,b=c=d",
    "7t@s=x y,a=1",
    "a=1,7t=x",
];

/// The first span of each trace has one of these. Without a threshold or `rv`, the Collector would go by its hash.
const SAMPLED_STATES: [&str; 8] = [
    "ot=th:0",
    "ot=th:8",
    "a=1, ot=x:y;th:fff",
    "ot=th:C0,b=2",
    "ot=rv:ffffffffffffff",
    "a=1,ot=th:4;rv:00000000000001",
    "ot=p:1;rv:e6666666666666",
    "ot=rv:e6666666666665",
];

/// Traces of three spans, each in a request of its own.
fn odd_requests(first_states: &[&str]) -> Vec<Bytes> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut requests = [Request::default(), Request::default(), Request::default()];
    for _ in 0..1500 {
        let trace_id = random.u128(1..).to_be_bytes();
        let states = [random.choice(first_states).unwrap(), random.choice(["", "z=9", "ot=th:zz", "?"]).unwrap(), ""];
        for (request, state) in requests.iter_mut().zip(states) {
            let start = 1_700_000_000_000_000_000 + random.u64(..2) * 500_000;
            let span = Span {
                trace_id: trace_id.to_vec(),
                span_id: random.u64(1..).to_be_bytes().to_vec(),
                trace_state: state.to_owned(),
                flags: random.choice([0, 0, 1, 2, 0x300, 0x301]).unwrap(),
                start_time_unix_nano: start,
                end_time_unix_nano: start + random.choice([0, 1, 1_000_000_000, 1_000_500_000]).unwrap(),
                status: random.bool().then(|| Status { code: random.i32(0..4), ..Status::default() }),
                attributes: odd_attributes(&mut random),
                ..Span::default()
            };
            request.resource_spans.push(ResourceSpans {
                resource: Some(Resource { attributes: odd_attributes(&mut random), ..Resource::default() }),
                scope_spans: vec![ScopeSpans { spans: vec![span], ..ScopeSpans::default() }],
                ..ResourceSpans::default()
            });
        }
    }
    requests.iter().map(|request| request.encode_to_vec().into()).collect()
}

/// Values of every type, under keys that may stand twice.
fn odd_attributes(random: &mut fastrand::Rng) -> Vec<KeyValue> {
    let texts = ["", "5", "\u{665}", "true", "/health", "/users/{id}", "a&b", "é", "<a.b>", "$5", "-"];
    let attribute = |_| {
        let value = match random.u8(..8) {
            0 => None,
            1 => Some(Value::BoolValue(random.bool())),
            2 => Some(Value::DoubleValue(5.0)),
            3 => Some(Value::IntValue(random.choice([-7, -1, 0, 5, 9]).unwrap())),
            _ => Some(Value::StringValue(random.choice(texts).unwrap().to_owned())),
        };
        let key = random.choice(["k", "url.path", "j", "kk", "other"]).unwrap().to_owned();
        KeyValue { key, value: Some(AnyValue { value }), ..KeyValue::default() }
    };
    (0..2).map(attribute).collect()
}
