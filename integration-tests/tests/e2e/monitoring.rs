//! Real Prometheus, with the alert rules and the dashboard's queries.

use std::collections::BTreeSet;
use std::process::Command;

use rdkafka::Offset;
use serde_json::Value;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::client::Transport;
use spanferry_integration_tests::generator::MetricsGenerator;
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{Signal, client, eventually, sleep};
use spanferry_xtask::net::{free_port, loopback};
use spanferry_xtask::process::{Process, output};
use spanferry_xtask::{prometheus, tools, workspace};

use crate::signals::send_each;

fn read(file: &str) -> String {
    std::fs::read_to_string(workspace().join(file)).unwrap()
}

pub fn promtool(arguments: &[&str]) -> Command {
    let mut command = Command::new(tools::which("promtool").unwrap());
    command.current_dir(workspace().join("deploy/prometheus")).args(arguments);
    command
}

pub struct Prometheus {
    pub port: u16,
    _process: Process,
}

impl Prometheus {
    pub fn scraping(pipeline: &Pipeline, nodes: &[&Node]) -> Self {
        let (port, targets) = (free_port(), nodes.iter().map(|node| node.admin).collect::<Vec<_>>());
        let prometheus = Self { port, _process: prometheus::start(pipeline.scratch.path(), port, &targets).unwrap() };
        eventually("Prometheus is ready", || {
            client::get(&format!("http://{}/-/ready", loopback(port))).unwrap().status == 200
        });
        prometheus
    }

    pub fn query(&self, query: &str) -> Vec<Value> {
        let url = reqwest::Url::parse_with_params(
            &format!("http://{}/api/v1/query", loopback(self.port)),
            [("query", query)],
        );
        let answer = client::get(url.unwrap().as_str()).unwrap().json();
        answer["data"]["result"].as_array().unwrap_or_else(|| panic!("{query}: {answer}")).clone()
    }

    fn is_firing(&self, alert: &str) -> bool {
        !self.query(&format!(r#"ALERTS{{alertname="Spanferry{alert}",alertstate="firing"}}"#)).is_empty()
    }
}

#[test]
fn in_an_outage_the_warning_precedes_the_first_loss_which_is_counted_exactly_and_the_alerts_clear() {
    let (pipeline, mut backend) = (Pipeline::shared(), Backend::stopped());
    pipeline.topic.create(1, &[("retention.ms", "90000"), ("segment.ms", "2000")]);
    let (gateway, consumer) = (pipeline.gateway(&[]), pipeline.consumer(&backend.url(), &["--max-pending", "8KiB"]));
    let prometheus = Prometheus::scraping(&pipeline, &[&gateway, &consumer]);
    let oldest = || pipeline.topic.watermarks(Offset::Beginning)[&0];
    let load = Load::with(&gateway.url(), 80, |_| {});
    sleep(30.0);
    assert!(!prometheus.is_firing("RetentionHeadroomLow"));

    eventually("the retention alert fires", || prometheus.is_firing("RetentionHeadroomLow"));
    assert_eq!((oldest(), consumer.metric("records_expired_total")), (0, 0.0));
    eventually("the backend alert fires", || prometheus.is_firing("BackendDown"));
    eventually("the loss is reported", || prometheus.is_firing("RecordsExpired"));

    backend.resume();
    let acknowledged = load.stop();
    pipeline.await_commits();
    eventually("the alerts clear", || {
        !prometheus.is_firing("BackendDown") && !prometheus.is_firing("RetentionHeadroomLow")
    });
    // Each trace is one record of four spans.
    let lost_records = (acknowledged.len() - backend.received().len()) / 4;
    assert_eq!(consumer.metric("records_expired_total"), lost_records as f64);
}

/// The words in `text` that start with our prefix, without it or a histogram's suffix.
fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    words.filter_map(|word| word.strip_prefix("spanferry_")).map(|name| name.trim_end_matches("_bucket")).collect()
}

#[test]
fn the_metrics_pass_promtool_match_their_page_and_answer_every_dashboard_query() {
    let (pipeline, backend) = (Pipeline::shared().carrying(Signal::ALL), Backend::start());
    let rules = pipeline.write_file("rules.toml", "[[drop]]\nname = 'ping'");
    let gateway = pipeline.gateway(&["--jaeger-compact", "0", "--rules", &rules]);
    let sampling =
        pipeline.write_file("all.yaml", "{decision_wait: 100ms, policies: [{name: all, type: always_sample}]}");
    let consumer = pipeline.consumer(&backend.url(), &["--max-rate", "100000", "--tail-sampling", &sampling]);
    let lag = pipeline.lag_server();
    let prometheus = Prometheus::scraping(&pipeline, &[&gateway, &consumer, &lag]);
    backend.audit(&send_each(&gateway, Transport::Protobuf, &mut MetricsGenerator::new(1))).assert_exactly_once();

    let dashboard: Value = serde_json::from_str(&read("deploy/grafana/dashboards/spanferry.json")).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    for query in targets.map(|target| target["expr"].as_str().unwrap()) {
        let query = query.replace("$job", ".*").replace("$__rate_interval", "1m").replace("$__range", "1h");
        eventually(&format!("{query} has a result"), || !prometheus.query(&query).is_empty());
    }

    let scrapes = [&gateway, &consumer, &lag].map(|node| node.get("/metrics").text());
    for scrape in &scrapes {
        let file = std::fs::File::open(pipeline.write_file("metrics", scrape)).unwrap();
        output(promtool(&["check", "metrics"]).stdin(file)).unwrap();
    }
    let types: String = scrapes
        .iter()
        .flat_map(|scrape| scrape.split_inclusive('\n'))
        .filter(|line| line.starts_with("# TYPE"))
        .collect();
    let (served, page) = (metric_names(&types), read("docs/metrics.md"));
    let listed = BTreeSet::from_iter(page.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()));
    let has_twin = |name: &&&str| {
        !["signal_", "udp_", "connections_", "admin_", "spans_sampled", "sampling_"]
            .iter()
            .any(|start| name.starts_with(start))
    };
    let twins =
        Vec::from_iter(listed.iter().filter(has_twin).map(|name| format!("signal_{}", name.replace("spans", "items"))));
    assert_eq!(served, listed.iter().copied().chain(twins.iter().map(String::as_str)).collect());
    for file in ["deploy/grafana/dashboards/spanferry.json", "deploy/prometheus/alerts.yml", "docs/runbook.md"] {
        assert_eq!(metric_names(&read(file)).difference(&served).next(), None, "in {file}");
    }
}

/// The rules' own tests, with each series of traces replaced by that of logs.
#[test]
fn every_rule_holds_for_the_other_signals_too() {
    let for_logs = |test: &str| {
        let lines =
            test.lines().filter(|line| !line.contains("rule_files")).map(|line| match line.split_once("'spanferry_") {
                Some((start, series)) if !series.contains("not_traces") => {
                    format!(
                        "{start}'spanferry_signal_{}\n",
                        series.replace("spans_", "items_").replace('{', r#"{signal="logs","#)
                    )
                }
                _ if test.contains("'spanferry_") => {
                    line.replace("exp_labels: {", "exp_labels: {signal: logs, ") + "\n"
                }
                _ => format!("{line}\n"),
            });
        lines.collect::<String>()
    };
    let tests: String = read("deploy/prometheus/alerts.test.yml").split("\n\n").map(for_logs).collect();
    assert!(tests.matches("signal: logs").count() >= 15);
    let pipeline = Pipeline::local();
    pipeline.write_file("alerts.yml", read("deploy/prometheus/alerts.yml"));
    let file = pipeline.write_file("logs.test.yml", format!("rule_files: [alerts.yml]\n{tests}"));
    output(&mut promtool(&["test", "rules", &file])).unwrap();
}

#[test]
fn every_rule_passes_its_unit_test_and_has_a_runbook_entry() {
    output(&mut promtool(&["check", "config", "prometheus.yml"])).unwrap();
    output(&mut promtool(&["test", "rules", "alerts.test.yml"])).unwrap();
    let (rules, tests, runbook) =
        (read("deploy/prometheus/alerts.yml"), read("deploy/prometheus/alerts.test.yml"), read("docs/runbook.md"));
    let after = |text: &str, prefix: &str| -> Vec<String> {
        text.lines().filter_map(|line| Some(line.trim().strip_prefix(prefix)?.into())).collect()
    };
    let alerts = after(&rules, "- alert: ");
    assert!(!alerts.is_empty() && alerts == after(&tests, "- alertname: ") && alerts == after(&runbook, "## "));
}
