//! `/api/v3` beside real Jaeger's, and the requests of Jaeger's current UI, which our Jaeger is too old for.

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use prost::Message;
use serde_json::{Map, Value, json};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{Request, audit, client, corpus, generator, jaeger};
use spanferry_store::Store;
use spanferry_xtask::jaeger::Jaeger;
use spanferry_xtask::process::Scratch;

use crate::store::{of, put, span};

const PERIOD: &str = "query.start_time_min=1970-01-01T00:00:01Z&query.start_time_max=2100-01-01T01:00:00.5%2B01:00";

fn serving(requests: &[Request]) -> (Node, Pipeline) {
    let pipeline = Pipeline::local();
    let store = Store::sqlite(pipeline.path("spans.db")).unwrap();
    requests.iter().for_each(|request| put(&store, request));
    let backend = format!("sqlite:{}", pipeline.path("spans.db"));
    (pipeline.launch(pipeline.command(&["serve", "--backend", &backend])), pipeline)
}

/// It keeps them in memory, as OTLP. Badger would pass them through Jaeger's older model, which holds less.
fn jaeger_holding(requests: &[Request]) -> (Jaeger, Scratch) {
    let (mut jaeger, data) = jaeger::start();
    let settings = [
        "extensions.jaeger_storage.backends.whole.memory.max_traces=100000",
        "extensions.jaeger_query.storage.traces=whole",
        "exporters.jaeger_storage_exporter.trace_storage=whole",
    ];
    jaeger.arguments = settings.map(|setting| format!("--set={setting}")).into();
    jaeger.restart().unwrap();
    for request in requests {
        let url = format!("{}/v1/traces", jaeger.http_url());
        assert_eq!(client::post(&url, &[client::PROTOBUF], request.encode_to_vec()).status, 200);
    }
    (jaeger, data)
}

fn elements<'a>(object: &'a Value, name: &str) -> &'a [Value] {
    object[name].as_array().map(Vec::as_slice).unwrap_or_default()
}

/// Without its children, and without its schema URL, which Jaeger does not keep.
fn envelope(object: &Value) -> Map<String, Value> {
    let mut fields = object.as_object().unwrap().clone();
    fields.retain(|name, _| !["scopeSpans", "spans", "schemaUrl"].contains(&name.as_str()));
    fields
}

/// Go writes a whole double without its fraction.
fn with_doubles(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(with_doubles).collect(),
        Value::Object(fields) => fields.iter().map(|(name, value)| (name.clone(), with_doubles(value))).collect(),
        Value::Number(number) => json!(number.as_f64()),
        other => other.clone(),
    }
}

/// An answer's services, operations, or spans with their resources and scopes. Their order and grouping mean nothing.
fn items(answer: &Value) -> Vec<String> {
    let mut items = [elements(answer, "services"), elements(answer, "operations")].concat();
    for resource in elements(&answer["result"], "resourceSpans") {
        for scope in elements(resource, "scopeSpans") {
            let origin = [resource, scope].map(envelope);
            items.extend(elements(scope, "spans").iter().map(|span| json!([origin, span])));
        }
    }
    let mut items = Vec::from_iter(items.iter().map(|item| with_doubles(item).to_string()));
    items.sort();
    items
}

#[test]
fn the_answers_equal_jaegers() {
    let capture = corpus::capture().unwrap_or_default();
    let small = capture.iter().filter(|body| body.len() < 100_000).take(40);
    let mut requests = Vec::from_iter(small.map(|body| Request::decode(&body[..]).unwrap()));
    let bare = (1..=250).map(|id| span(0xabc, id, id / 2, "bare", 5));
    requests.extend([generator::request(200), generator::varied(), of("plain", bare.collect())]);
    for span in requests.iter_mut().flat_map(audit::spans_mut) {
        // Our Jaeger gives an unspecified kind no name in the list of operations, and newer ones call it internal.
        span.kind = span.kind.max(1);
        // Jaeger would do this, and add a warning, before it stores the span.
        span.end_time_unix_nano = span.end_time_unix_nano.max(span.start_time_unix_nano + 1);
    }
    let ((node, _pipeline), (jaeger, _data)) = (serving(&requests), jaeger_holding(&requests));
    let both = |path: &str| {
        let answers =
            [node.admin_url(""), jaeger.query_url()].map(|origin| client::get(&format!("{origin}/api/v3/{path}")));
        answers.map(|answer| answer.map(|answer| (answer.status, answer.json())).unwrap())
    };
    let agreed = |path: &str| {
        let [ours, theirs] = both(path).map(|(status, answer)| (status, items(&answer)));
        assert_eq!((ours.0, theirs.0, ours.1.len()), (200, 200, theirs.1.len()), "{path}");
        ours.1.iter().zip(&theirs.1).for_each(|(ours, theirs)| assert_eq!(ours, theirs, "{path}"));
        ours.1.len()
    };

    let spans = || requests.iter().flat_map(audit::spans);
    let ids = BTreeSet::from_iter(spans().map(|span| hex::encode(&span.trace_id)));
    let found: usize = ids.iter().map(|id| agreed(&format!("traces/{id}?raw_traces=true"))).sum();
    assert_eq!(found, spans().count());
    assert_eq!(agreed("traces/ABC?raw_traces=1&start_time=1970-01-01T00:00:00Z"), 250);
    assert!(agreed("services") > 2);
    let search = format!("traces?{PERIOD}&query.num_traces=5000&query.raw_traces=true");
    for service in elements(&node.get("/api/v3/services").json(), "services") {
        let service = service.as_str().unwrap();
        assert!(agreed(&format!("operations?service={service}")) > 0);
        agreed(&format!("operations?service={service}&span_kind=client"));
        assert!(agreed(&format!("{search}&query.service_name={service}")) > 0);
    }
    assert_eq!(agreed("operations?service=nobody") + agreed("operations"), 0);
    for filter in [
        "operation_name=größe 1",
        "duration_min=88.5ms",
        "duration_max=5000us",
        "duration_min=0&query.duration_max=5ms",
    ] {
        assert!((1..found).contains(&agreed(&format!("{search}&query.{filter}"))), "{filter}");
    }

    for (path, status) in [
        ("traces/def".into(), 404),
        ("traces/xyz".into(), 400),
        (format!("traces/{}", "1".repeat(33)), 400),
        ("traces/abc?start_time=noon".into(), 400),
        ("traces/abc?end_time=1".into(), 400),
        ("traces/abc?raw_traces=maybe".into(), 400),
        ("traces".into(), 400),
        ("traces?query.start_time_min=2020-01-01T00:00:00Z".into(), 400),
        ("traces?query.start_time_min=2020-01-01&query.start_time_max=2021-01-01T00:00:00Z".into(), 400),
        (format!("traces?{PERIOD}&query.num_traces=many"), 400),
        (format!("traces?{PERIOD}&query.raw_traces=2"), 400),
        (format!("{search}&query.duration_min=5"), 400),
        (format!("{search}&query.duration_max=long"), 400),
        (format!("{search}&query.service_name=nobody"), 404),
    ] {
        let [ours, theirs] = both(&path).map(|(status, mut answer)| {
            // What follows the colon is the message of Go's own parser.
            let message = answer["error"]["message"].as_str().unwrap().split(':').next().unwrap().to_owned();
            answer["error"]["message"] = message.into();
            (status, answer)
        });
        assert_eq!((&ours, ours.0), (&theirs, status), "{path}");
    }
}

#[test]
fn the_current_uis_search_gets_summaries() {
    let failed = Span { status: Some(Status { code: 2, ..Default::default() }), ..span(0xabc, 3, 2, "charge", 1500) };
    let (node, _pipeline) = serving(&[
        of("web", vec![span(0xabc, 2, 0, "checkout", 900), span(0xdef, 7, 99, "lonely", 5)]),
        of("bank", vec![failed, span(0xabc, 1, 50, "early", 1)]),
    ]);
    let period = "query.startTimeMin=1970-01-01T00:00:00.000Z&query.startTimeMax=1970-01-01T00:01:00.000Z";
    let search = |more: &str| node.get(&format!("/api/v3/trace-summaries?{period}&{more}"));
    let found = |more: &str| search(more).json()["summaries"].take();
    let checkout = json!({
        "traceId": format!("{:032x}", 0xabc),
        "rootServiceName": "web",
        "rootOperationName": "checkout",
        "minStartTimeUnixNano": "1000000000",
        "maxEndTimeUnixNano": "4500000000",
        "spanCount": 3,
        "errorSpanCount": 1,
        "orphanSpanCount": 1,
        "services": [
            {"name": "bank", "spanCount": 2, "errorSpanCount": 1},
            {"name": "web", "spanCount": 1, "errorSpanCount": 0},
        ],
    });
    for filter in [
        "query.serviceName=bank",
        "query.serviceName=web&query.operationName=checkout",
        "query.durationMin=1.2s",
        "query.durationMax=2ms",
        r#"query.attributes={"error":"true"}"#,
    ] {
        assert_eq!(found(filter), json!([checkout]), "{filter}");
    }
    let newest = found("query.searchDepth=1");
    assert_eq!((newest.as_array().unwrap().len(), &newest[0]["rootOperationName"]), (1, &json!("")));
    assert_eq!(found(""), json!([newest[0], checkout]));
    assert_eq!(found("query.serviceName=nobody"), json!([]));
    for wrong in ["query.attributes=error", "query.filter={}", "query.searchDepth=10001"] {
        assert_eq!(search(wrong).json()["error"]["httpCode"], 400, "{wrong}");
    }
    // The UI refuses an answer without the list, and an operation without a kind.
    assert_eq!(node.get("/api/v3/operations?service=nobody").json(), json!({"operations": []}));
    let operations = node.get("/api/v3/operations?service=bank&spanKind=internal").json();
    assert_eq!(operations["operations"][0], json!({"name": "charge", "spanKind": "internal"}));
}
