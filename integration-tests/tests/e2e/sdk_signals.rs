//! Real SDKs with their default settings export all three signals through outages.

use std::collections::BTreeSet;

use opentelemetry_proto::tonic::common::v1::InstrumentationScope;
use opentelemetry_proto::tonic::metrics::v1::Metric;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::number_data_point::Value;
use opentelemetry_proto::tonic::resource::v1::Resource;
use prost::Message;
use spanferry_integration_tests::backend::Backend;
use spanferry_integration_tests::facts::{pairs, text};
use spanferry_integration_tests::pipeline::{Node, Pipeline, start_kafka};
use spanferry_integration_tests::{LogsRequest, MetricsRequest, Request, Signal, eventually, within_patience};
use spanferry_xtask::kafka::Options;
use spanferry_xtask::sdk::Sdk;

/// Runs the program, and returns a line for each item that it says it has exported.
fn export(sdk: Sdk, gateway: &Node, phase: &str) -> Vec<String> {
    let run = format!("{sdk:?}-{phase}");
    let port = if sdk.uses_grpc() { gateway.grpc } else { gateway.http };
    let output = sdk.command(port, &run).unwrap().output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && errors.is_empty(), "{run}: {}\n{errors}", output.status);

    let label = format!("run={run}");
    let mut lines = vec![
        format!("sum orders.placed 20 {:?}", [&label]),
        format!("gauge orders.last 19 {:?}", [&label]),
        format!("histogram orders.size count 20 sum 190 {:?}", [&label]),
    ];
    let printed = String::from_utf8(output.stdout).unwrap();
    assert_eq!(printed.lines().count(), 20, "{run}: {printed}");
    for line in printed.lines() {
        let (ids, number) = line.rsplit_once(' ').unwrap();
        let attributes = [format!("number={number}"), label.clone()];
        let ids_of_log = if number.parse::<u8>().unwrap().is_multiple_of(2) { ids } else { " " };
        lines.push(format!("span order {ids} {attributes:?}"));
        lines.push(format!("log INFO order {number} {ids_of_log} {attributes:?}"));
    }
    lines
}

fn export_from_all(gateway: &Node, phase: &str) -> Vec<String> {
    std::thread::scope(|scope| {
        let running = Sdk::ALL.map(|sdk| scope.spawn(move || export(sdk, gateway, phase)));
        running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

/// Java also has metrics about itself, in other scopes.
fn is_of_the_shop(resource: Option<&Resource>, scope: Option<&InstrumentationScope>) -> bool {
    pairs(&resource.unwrap().attributes).contains("service.name=checkout") && scope.unwrap().name == "shop"
}

fn describe_spans(request: &Request, lines: &mut BTreeSet<String>) {
    for part in &request.resource_spans {
        let scopes =
            part.scope_spans.iter().filter(|scope| is_of_the_shop(part.resource.as_ref(), scope.scope.as_ref()));
        for span in scopes.flat_map(|scope| &scope.spans) {
            let ids = format!("{} {}", hex::encode(&span.trace_id), hex::encode(&span.span_id));
            lines.insert(format!("span {} {ids} {:?}", span.name, Vec::from_iter(pairs(&span.attributes))));
        }
    }
}

fn describe_logs(request: &LogsRequest, lines: &mut BTreeSet<String>) {
    for part in &request.resource_logs {
        let scopes =
            part.scope_logs.iter().filter(|scope| is_of_the_shop(part.resource.as_ref(), scope.scope.as_ref()));
        for record in scopes.flat_map(|scope| &scope.log_records) {
            let body = text(record.body.as_ref().unwrap());
            let ids = format!("{} {}", hex::encode(&record.trace_id), hex::encode(&record.span_id));
            let attributes = Vec::from_iter(pairs(&record.attributes));
            lines.insert(format!("log {} {body} {ids} {attributes:?}", record.severity_text));
        }
    }
}

fn describe_metrics(request: &MetricsRequest, lines: &mut BTreeSet<String>) {
    for part in &request.resource_metrics {
        let scopes =
            part.scope_metrics.iter().filter(|scope| is_of_the_shop(part.resource.as_ref(), scope.scope.as_ref()));
        scopes.flat_map(|scope| &scope.metrics).for_each(|metric| describe_points(metric, lines));
    }
}

fn describe_points(metric: &Metric, lines: &mut BTreeSet<String>) {
    let name = &metric.name;
    let (kind, points) = match metric.data.as_ref().unwrap() {
        Data::Sum(sum) => ("sum", &sum.data_points),
        Data::Gauge(gauge) => ("gauge", &gauge.data_points),
        Data::Histogram(histogram) => {
            for point in &histogram.data_points {
                let attributes = Vec::from_iter(pairs(&point.attributes));
                lines.insert(format!(
                    "histogram {name} count {} sum {} {attributes:?}",
                    point.count,
                    point.sum.unwrap()
                ));
            }
            return;
        }
        other => panic!("no program exports {other:?}"),
    };
    for point in points {
        let value = match point.value.unwrap() {
            Value::AsInt(value) => value as f64,
            Value::AsDouble(value) => value,
        };
        lines.insert(format!("{kind} {name} {value} {:?}", Vec::from_iter(pairs(&point.attributes))));
    }
}

fn describe_arrivals(backend: &Backend, lines: &mut BTreeSet<String>) {
    for (signal, body) in backend.take_signals() {
        match signal {
            Signal::Logs => describe_logs(&Message::decode(body).unwrap(), lines),
            Signal::Metrics => describe_metrics(&Message::decode(body).unwrap(), lines),
            _ => describe_spans(&Message::decode(body).unwrap(), lines),
        }
    }
}

#[test]
fn python_go_and_java_see_no_error_and_lose_nothing_across_both_outages() {
    let (mut kafka, _data) = start_kafka(Options::brokers(1));
    let pipeline = Pipeline::on(&kafka.bootstrap()).carrying(Signal::ALL);
    let mut backend = Backend::start().strict();
    let gateway = pipeline.gateway(&[]);
    let consumer = pipeline.consumer(&backend.url(), &[]);

    backend.stop();
    let mut expected = BTreeSet::from_iter(export_from_all(&gateway, "without-backend"));
    eventually("the consumer has tried every signal", || {
        Signal::ALL.iter().all(|signal| consumer.metric_of(*signal, "backend_requests_total") > 0.0)
    });

    drop(kafka.take(0));
    backend.resume();
    expected.extend(export_from_all(&gateway, "without-kafka"));
    kafka.start_all().unwrap();

    let mut arrived = BTreeSet::new();
    within_patience(|| {
        describe_arrivals(&backend, &mut arrived);
        arrived.len() >= expected.len()
    });
    let missing = Vec::from_iter(expected.difference(&arrived));
    let unexpected = Vec::from_iter(arrived.difference(&expected));
    assert!(missing.is_empty() && unexpected.is_empty(), "missing {missing:#?}\nunexpected {unexpected:#?}");
    assert_eq!(arrived.len(), 2 * 3 * 43);
}
