//! `--span-metrics`, as Prometheus and Jaeger read them.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use opentelemetry_proto::tonic::common::v1::any_value::Value;
use opentelemetry_proto::tonic::trace::v1::Span;
use prost::Message;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::generator::{named, request};
use spanferry_integration_tests::pipeline::{Node, Pipeline, start_kafka};
use spanferry_integration_tests::{Request, client, corpus, eventually};
use spanferry_xtask::jaeger::{Jaeger, Ports};
use spanferry_xtask::kafka::Options;
use spanferry_xtask::net::{free_port, loopback};

use crate::monitoring::{Prometheus, promtool};

const CALLS: &str = "traces_span_metrics_calls_total";
/// Jaeger's names, in the order of OTLP's numbers.
const KINDS: [&str; 6] = ["unspecified", "internal", "server", "client", "producer", "consumer"];
const BOUNDS: [u32; 16] = [2, 4, 6, 8, 10, 50, 100, 200, 400, 800, 1000, 1400, 2000, 5000, 10_000, 15_000];
const RATE_SECONDS: u64 = 600;
const AWKWARD_NAME: &str = "say \"hi\"} 1\nup{job=\"a\\n\\\r\t\0 🦀\\";

/// A service and a span name.
type Operation = (String, String);

/// The second of two scrapes, in which no series is new.
fn settled_page(node: &Node) -> String {
    node.get("/metrics");
    node.get("/metrics").text()
}

fn calls_by_series(page: &str) -> Vec<u64> {
    let lines = page.lines().filter(|line| line.starts_with(CALLS));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

fn calls(node: &Node) -> u64 {
    calls_by_series(&settled_page(node)).iter().sum()
}

fn spans_by_operation(requests: &[Bytes]) -> BTreeMap<Operation, Vec<Span>> {
    let mut operations = BTreeMap::<_, Vec<_>>::new();
    for resource in requests.iter().flat_map(|request| Request::decode(&**request).unwrap().resource_spans) {
        let attributes = resource.resource.unwrap().attributes;
        let service = attributes.into_iter().find(|attribute| attribute.key == "service.name").unwrap();
        let Some(Value::StringValue(service)) = service.value.unwrap().value else { panic!("a service has no name") };
        for span in resource.scope_spans.into_iter().flat_map(|scope| scope.spans) {
            operations.entry((service.clone(), span.name.clone())).or_default().push(span);
        }
    }
    operations
}

/// The duration of the span at this rank, as far as the buckets can tell it.
fn duration_at(spans: &[&Span], rank: f64) -> f64 {
    let within = |bound: f64| {
        let durations = spans.iter().map(|span| span.end_time_unix_nano.saturating_sub(span.start_time_unix_nano));
        durations.filter(|&nanoseconds| nanoseconds as f64 <= bound * 1e6).count() as f64
    };
    let mut lower = 0.0;
    let mut below = 0.0;
    for upper in BOUNDS.map(f64::from) {
        let count = within(upper);
        if count >= rank {
            return lower + (upper - lower) * (rank - below) / (count - below);
        }
        lower = upper;
        below = count;
    }
    lower
}

/// What Jaeger answers for each operation, at the end of the range.
fn ask(jaeger: &Jaeger, route: &str, parameters: &[(&str, String)]) -> BTreeMap<Operation, f64> {
    let url = reqwest::Url::parse_with_params(&format!("{}/api/metrics/{route}", jaeger.query_url()), parameters);
    let answer = client::get(url.unwrap().as_str()).unwrap();
    assert_eq!(answer.status, 200, "{answer:?}");
    let read = |series: &serde_json::Value| {
        let labels = series["labels"].as_array().unwrap();
        let label = |name: &str| {
            let found = labels.iter().find(|label| label["name"] == name);
            found.map_or("", |label| label["value"].as_str().unwrap()).to_owned()
        };
        let point = series["metricPoints"].as_array().unwrap().last().unwrap();
        ((label("service_name"), label("operation")), point["gaugeValue"]["doubleValue"].as_f64().unwrap())
    };
    answer.json()["metrics"].as_array().into_iter().flatten().map(read).collect()
}

fn only_value(prometheus: &Prometheus, query: &str) -> Option<f64> {
    Some(prometheus.query(query).first()?["value"][1].as_str()?.parse().unwrap())
}

#[test]
fn jaeger_gives_the_true_counts_of_the_capture_though_a_tenth_is_kept() {
    let Some(mut requests) = corpus::capture() else { return };
    requests.push(named(AWKWARD_NAME).encode_to_vec().into());
    let pipeline = Pipeline::shared();
    let gateway = pipeline.gateway(&["--span-metrics", "--sample-ratio", "0.1"]);
    let prometheus = Prometheus::scraping(&pipeline, &[&gateway]);
    let total = gateway.send_encoded(&requests).len();
    let jaeger = Jaeger::with_prometheus(pipeline.scratch.path(), Ports::free(), prometheus.port).unwrap();
    let operations = spans_by_operation(&requests);
    assert_eq!(operations.values().map(Vec::len).sum::<usize>(), total);
    eventually("Prometheus has every call", || only_value(&prometheus, &format!("sum({CALLS})")) == Some(total as f64));
    assert!(gateway.metric("spans_accepted_total") < total as f64 / 4.0);

    // A range that ends at a scrape leaves `rate()` nothing to extrapolate.
    let last_scrape = only_value(&prometheus, "timestamp(up)").unwrap();
    let mut parameters = vec![
        ("endTs", (last_scrape * 1000.0).round().to_string()),
        ("lookback", "1000".into()),
        ("step", "1000".into()),
        ("ratePer", (RATE_SECONDS * 1000).to_string()),
        ("groupByOperation", "true".into()),
        ("quantile", "0.95".into()),
    ];
    let services = BTreeSet::from_iter(operations.keys().map(|(service, _)| service.clone()));
    parameters.extend(services.into_iter().map(|service| ("service", service)));
    let mut all_errors = 0;
    for (number, kind) in (0..).zip(KINDS) {
        let parameters = [&parameters[..], &[("spanKind", kind.into())]].concat();
        let [calls, errors, latencies] = ["calls", "errors", "latencies"].map(|route| ask(&jaeger, route, &parameters));
        let mut expected = BTreeMap::new();
        for (operation, spans) in &operations {
            expected.insert(operation, Vec::from_iter(spans.iter().filter(|span| span.kind == number)));
        }
        expected.retain(|_, spans| !spans.is_empty());
        assert_eq!(Vec::from_iter(calls.keys()), Vec::from_iter(expected.keys().copied()), "{kind}");
        for (operation, spans) in expected {
            let count = spans.len() as f64;
            let counted = calls[operation] * RATE_SECONDS as f64;
            assert!((counted - count).abs() < 0.01, "{operation:?} has {counted} calls for {count}");

            let failed =
                spans.iter().filter(|span| span.status.as_ref().is_some_and(|status| status.code == 2)).count();
            let counted = errors.get(operation).unwrap_or(&0.0) * count;
            assert!((counted - failed as f64).abs() < 0.01, "{operation:?} has {counted} errors for {failed}");
            all_errors += failed;

            // Rounding decides a rank that falls just between two buckets.
            let [low, high] = [-1e-6, 1e-6].map(|rounding| duration_at(&spans, 0.95 * count + rounding));
            let latency = latencies[operation];
            assert!((low..=high).contains(&latency), "{operation:?} takes {latency} ms for {low}");
        }
    }
    assert!(all_errors > 0 && operations.len() > 50);
    eprintln!("{total} spans, {all_errors} errors, {} series", calls_by_series(&settled_page(&gateway)).len());
}

#[test]
fn counts_are_live_while_kafka_is_down_and_neither_the_spool_nor_a_retry_adds_to_them() {
    let port = free_port();
    let pipeline = Pipeline::on(&loopback(port));
    let spooling = pipeline.launch_gateway(&["--span-metrics"]);
    let refusing = pipeline.launch_gateway(&["--span-metrics", "--spool-dir", "off", "--kafka-timeout", "1s"]);
    let retried = request(12);
    spooling.send(&request(40));
    assert_eq!(refusing.offer(&retried).status, 503);
    assert_eq!([calls(&spooling), calls(&refusing)], [40, 0]);
    assert!(spooling.metric("spool_bytes") > 0.0);

    let _kafka = start_kafka(Options { ports: vec![port], ..Options::brokers(1) });
    eventually("the retry passes", || refusing.offer(&retried).is_acknowledgement());
    eventually("the spool is drained", || spooling.metric("spool_bytes") == 0.0);
    assert_eq!([calls(&spooling), calls(&refusing)], [40, 12]);
}

#[test]
fn counts_are_live_while_the_backend_is_down_and_the_backlog_adds_nothing() {
    let pipeline = Pipeline::local();
    let mut backend = Backend::stopped();
    let node = pipeline.run_all(&["--span-metrics", "--backend", &backend.url()]);
    let sent = node.send(&request(40));
    assert_eq!(calls(&node), 40);
    backend.resume();
    backend.audit(&sent).assert_exactly_once();
    assert_eq!(calls(&node), 40);
}

#[test]
fn series_beyond_the_cap_are_merged_and_promtool_reads_the_page() {
    let pipeline = Pipeline::local();
    let file = pipeline.write_file("spanferry.toml", "[run]\nspan-metrics = true\nspan-metrics-max-series = 3");
    let node = pipeline.run_all(&["--config", &file]);
    node.send(&named(AWKWARD_NAME));
    for number in 0..9 {
        node.send(&named(&format!("GET /users/{number}")));
    }
    // The status page must not use up the first scrape.
    assert!(!node.get("/").text().contains("/users/"));
    assert_eq!(calls_by_series(&node.get("/metrics").text()), [0; 4]);
    let page = node.get("/metrics").text();
    assert_eq!(calls_by_series(&page), [7, 1, 1, 1]);
    assert!(page.contains(&format!("{CALLS}{{otel_metric_overflow=\"true\"}} 7\n")));
    assert_eq!(node.log().matches("raise --span-metrics-max-series").count(), 1);

    // Its only complaint is about the unit, which is the one that Jaeger expects.
    let file = std::fs::File::open(pipeline.write_file("metrics", page)).unwrap();
    let checked = promtool(&["check", "metrics"]).stdin(file).output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&[checked.stdout, checked.stderr].concat()).trim(),
        r#"traces_span_metrics_duration_milliseconds use base unit "seconds" instead of "milliseconds""#
    );
}

#[test]
fn they_are_off_unless_asked_for_and_need_the_admin_address() {
    let pipeline = Pipeline::local();
    let refused = pipeline.run(&["run", "--span-metrics", "--admin", "off"]);
    assert!(!refused.success && refused.errors.contains("give --admin an address"), "{refused:?}");
    let node = pipeline.run_all(&[]);
    node.send(&request(4));
    assert!(!settled_page(&node).contains("traces_span_metrics"));
}
