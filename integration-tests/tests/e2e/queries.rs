//! The query API beside real Jaeger's, the viewer in Chromium, `spanferry query`, and who may look.

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::trace::v1::span::Event;
use opentelemetry_proto::tonic::trace::v1::{Span, Status};
use prost::Message;
use serde_json::{Value, json};
use spanferry_integration_tests::audit::{self, SpanSet};
use spanferry_integration_tests::generator::{self, text};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{RUNTIME, Request, browser, certificates, client, corpus, eventually, jaeger, store};
use spanferry_store::Store;
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::process::Process;

use crate::store::{of, span};

fn holding(requests: &[Request]) -> (Node, Pipeline) {
    let pipeline = Pipeline::local();
    let node = pipeline.run_all(&[]);
    requests.iter().for_each(|request| drop(node.send(request)));
    store::audit(&Store::sqlite(pipeline.path("data/spans.db")).unwrap(), &SpanSet::of(requests)).assert_nothing_lost();
    (node, pipeline)
}

/// Without what has no meaning: the order of lists and the names of processes. Only Jaeger adds warnings.
fn canonical(value: &Value) -> Value {
    match value {
        Value::Array(items) => {
            let mut items: Vec<Value> = items.iter().map(canonical).collect();
            items.sort_by_cached_key(Value::to_string);
            items.into()
        }
        Value::Object(trace) if trace.contains_key("processes") => {
            let with_process = |span: &Value| {
                let mut span = span.clone();
                span["warnings"].take();
                span["processID"] = trace["processes"][span["processID"].as_str().unwrap()].clone();
                span
            };
            canonical(&trace["spans"].as_array().unwrap().iter().map(with_process).collect())
        }
        Value::Object(fields) => fields.iter().map(|(name, value)| (name.clone(), canonical(value))).collect(),
        Value::Number(number) if number.is_f64() && number.as_f64().unwrap().fract() == 0.0 => {
            json!(number.as_f64().unwrap() as i64)
        }
        other => other.clone(),
    }
}

#[test]
fn the_api_answers_as_jaegers_does() {
    let capture = corpus::capture().unwrap_or_default();
    let mut requests: Vec<Request> = capture
        .iter()
        .filter(|body| body.len() < 100_000)
        .take(40)
        .map(|body| Request::decode(&body[..]).unwrap())
        .collect();
    requests.push(generator::request(400));
    let ((node, _pipeline), (jaeger, _data)) = (holding(&requests), jaeger::start());
    for request in &requests {
        let answer =
            client::post(&format!("{}/v1/traces", jaeger.http_url()), &[client::PROTOBUF], request.encode_to_vec());
        assert_eq!(answer.status, 200);
    }
    let both = |path: &str| [node.admin_url(path), jaeger.query_url() + path].map(|url| client::get(&url).unwrap());
    let agreed = |path: &str| {
        let [ours, theirs] = both(path).map(|answer| (answer.status, canonical(&answer.json()["data"])));
        assert_eq!(ours, theirs, "{path}");
        ours.1
    };

    let spans = || requests.iter().flat_map(audit::spans);
    for id in BTreeSet::from_iter(spans().map(|span| hex::encode(&span.trace_id))) {
        assert!(agreed(&format!("/api/traces/{id}?raw=true"))[0][0].is_object());
    }
    let period = format!("start=1000000&end={}&limit=5000&raw=true", generator::now_nanos() / 1000 + 10_000_000);
    for service in agreed("/api/services").as_array().unwrap().iter().map(|name| name.as_str().unwrap()) {
        assert!(agreed(&format!("/api/services/{service}/operations"))[0].is_string());
        assert!(agreed(&format!("/api/traces?service={service}&{period}"))[0].is_array());
    }
    for filter in ["operation=GET /products/{id}", "tag=error:true", r#"tags={"http.response.status_code":"200"}"#] {
        agreed(&format!("/api/traces?service=storefront&{filter}&{period}"));
    }
    let calls =
        agreed(&format!("/api/dependencies?endTs={}&lookback=3600000", generator::now_nanos() / 1_000_000 + 10_000));
    assert!(calls[0]["callCount"].is_u64(), "{calls}");
    for (path, status) in [
        ("/api/traces/abc", 404),
        ("/api/traces/xyz", 400),
        ("/api/traces", 400),
        ("/api/traces?service=a&limit=x", 400),
    ] {
        assert_eq!(both(path).map(|answer| answer.status), [status; 2], "{path}");
    }
}

const MARKUP: &str = r#""><img src=x onerror=alert(1)>"#;

/// One trace of 1,000 spans, whose last has failed and is full of markup, and a trace of one.
fn big_trace() -> [Request; 3] {
    let spans = (1..1000).map(|id| span(0xabc, id, id / 3, &format!("step {id}"), (1000 - id) * 600));
    let hostile = Span {
        attributes: vec![text(MARKUP, MARKUP)],
        events: vec![Event { name: MARKUP.into(), ..Default::default() }],
        status: Some(Status { code: 2, message: "\x1b[2Jbroken".into() }),
        ..span(0xabc, 1000, 1, MARKUP, 5)
    };
    [of("web", spans.collect()), of(MARKUP, vec![hostile]), of("web", vec![span(0xdef, 7, 0, "lonely", 5)])]
}

#[test]
fn the_viewer_finds_and_opens_a_trace_of_1000_spans_and_markup_stays_text() {
    let (node, _pipeline) = holding(&big_trace());
    assert!(browser::load(&node.admin_url("/traces"), "traces").contains("lonely"));
    let found = browser::load(&node.admin_url("/traces?tag=error&sort=longest"), "search");
    assert!(found.contains("<td>1000</td>") && !found.contains("lonely"), "{found}");
    let link = found.split("href=\"").find(|link| link.starts_with("trace?")).unwrap().split('"').next().unwrap();
    let page = browser::load(&node.admin_url(&format!("/{link}")), "trace");
    assert_eq!((page.matches("<summary>").count(), page.matches("<details class=\"error\">").count()), (1000, 1));
    let as_text = r#""&gt;&lt;img src=x onerror=alert(1)&gt;"#;
    assert!(
        page.contains(&format!("<th>{as_text}</th><td>{as_text}</td>"))
            && page.contains(&format!("</b> {as_text}</span>"))
    );
    assert!(node.get("/traces?since=soon").text().contains("invalid value"));
    // As sent, since a browser writes attributes back without escaping.
    for path in [format!("/{link}"), format!("/traces?service={MARKUP}"), format!("/trace?id={MARKUP}")] {
        assert!(!node.get(&path).text().contains("<img"), "{path}");
    }
    assert!(browser::load(&node.admin_url("/?paused"), "one-machine").contains("The backend is up"));
}

#[test]
fn query_lists_draws_and_exports() {
    let requests = big_trace();
    let (_node, pipeline) = holding(&requests);
    let listed = pipeline.run(&["query", "--operation", "lonely"]);
    assert!(listed.out.contains("0def") && !listed.out.contains("0abc"), "{listed:?}");
    let drawn = pipeline.run(&["query", "abc"]);
    assert_eq!(drawn.out.lines().filter(|line| line.contains('█')).count(), 1000);
    assert!(drawn.out.contains("broken") && !drawn.out.contains('\x1b'));
    let exported = pipeline.run(&["query", "--spans", "--json", "--tag", "error"]).json_lines();
    assert_eq!(
        (exported.len(), &exported[0]["resourceSpans"][0]["scopeSpans"][0]["spans"][0]["name"]),
        (1, &json!(MARKUP))
    );
    let missing = pipeline.run(&["query", "123"]);
    assert!(!missing.success && missing.errors.contains("is not in the store"), "{missing:?}");
}

#[test]
fn the_admin_address_can_require_tls_and_a_token_but_probes_need_none() {
    let (pipeline, address, [certificate, key]) =
        (Pipeline::local(), loopback(free_port()), ["server.pem", "server.key"].map(certificates::path));
    let mut command = pipeline.command(&["run", "--otlp-grpc", "off", "--admin", &address, "--admin-token", "sesame"]);
    command.args(["--otlp-http", &loopback(free_port()), "--admin-tls-cert", &certificate, "--admin-tls-key", &key]);
    let _process = Process::spawn(&mut command, pipeline.path("log").into()).unwrap();
    let authority = reqwest::Certificate::from_pem(certificates::read("ca.pem").as_bytes()).unwrap();
    let https = client::builder().tls_certs_only([authority]).build().unwrap();
    let get = |path: &str| https.get(format!("https://{address}{path}"));
    let status = |request| RUNTIME.block_on(client::send(request, &[])).map_or(0, |answer| answer.status);
    eventually("it answers", || status(get("/healthz")) == 200);
    for path in ["/", "/metrics", "/traces", "/api/services"] {
        let attempts = [
            get(path),
            get(path).bearer_auth("sesam"),
            get(path).bearer_auth("sesame"),
            get(path).basic_auth("me", Some("sesame")),
        ];
        assert_eq!(attempts.map(status), [401, 401, 200, 200], "{path}");
    }
    assert!(!client::get(&format!("http://{address}/healthz")).is_ok_and(|answer| answer.status == 200));
}
