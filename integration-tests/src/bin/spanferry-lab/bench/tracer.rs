//! What a span costs the thread that makes it: our tracer, beside the SDK's batch processor and OTLP exporter.

use std::time::{Duration, Instant};

use opentelemetry::KeyValue;
use opentelemetry::trace::{Span, Tracer as _, TracerProvider};
use opentelemetry_otlp::{SpanExporter, WithExportConfig};
use opentelemetry_sdk::trace::{BatchConfigBuilder, BatchSpanProcessor, SdkTracerProvider};
use rdkafka::Offset;
use spanferry_integration_tests::backend::Backend;
use spanferry_tracer::{KafkaSettings, KafkaStorer, Logs, QueueSettings, TopicSpec, Tracer};
use spanferry_xtask::net::{free_port, loopback};
use tracing::Dispatch;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;

use super::Bench;
use super::figures::Figures;

/// Paced, since a queue that overflows would make spans look cheap.
const PER_SECOND: u32 = 25_000;
const BURST: u32 = 100;
const SPANS: u32 = 100_000;
const APIS: [&str; 2] = ["OpenTelemetry", "`tracing`"];

pub fn run(bench: &Bench) {
    let mut figures = Figures::default();
    for api in APIS.repeat(bench.runs.into()) {
        stock(api, &mut figures);
        for (column, is_up, has_spool) in
            [("Kafka up", true, true), ("Kafka down", false, true), ("Down, no spool", false, false)]
        {
            let pipeline = bench.topic(12);
            let brokers = if is_up { pipeline.topic.brokers.clone() } else { loopback(free_port()) };
            let storer = KafkaStorer::builder(KafkaSettings::new(brokers)).topic(TopicSpec::new(&pipeline.topic.name));
            let storer = if has_spool { storer.spool(pipeline.path("spool"), 1 << 30) } else { storer };
            let builder = Tracer::builder("bench").storer(storer.start().unwrap()).logs(Logs::Off);
            let tracer = builder.shutdown_timeout(Duration::from_secs(if has_spool { 30 } else { 1 })).build().unwrap();
            measure(tracer.provider(), &tracer.dispatch(), (column, api), &mut figures);
            let _ = tracer.flush();
            // Each span is a trace of its own, and so a record.
            let in_kafka = || pipeline.topic.watermarks(Offset::End).values().sum::<i64>() as u64;
            let stored = tracer.stats().spans_stored;
            drop(tracer);
            figures.add(column, "Spans stored", if is_up { in_kafka() } else { stored } as f64);
            pipeline.topic.delete();
        }
    }
    figures.print("The calling thread");
}

fn stock(api: &str, figures: &mut Figures) {
    let backend = Backend::start();
    let exporter =
        SpanExporter::builder().with_http().with_endpoint(format!("{}/v1/traces", backend.url())).build().unwrap();
    let settings = BatchConfigBuilder::default().with_max_queue_size(QueueSettings::default().spans).build();
    let processor = BatchSpanProcessor::builder(exporter).with_batch_config(settings).build();
    let provider = SdkTracerProvider::builder().with_span_processor(processor).build();
    let layer = tracing_opentelemetry::layer().with_tracer(provider.tracer("bench")).with_filter(LevelFilter::INFO);
    measure(&provider, &tracing_subscriber::registry().with(layer).into(), ("The SDK", api), figures);
    provider.shutdown().unwrap();
    figures.add("The SDK", "Spans stored", backend.received().len() as f64);
}

fn measure(provider: &SdkTracerProvider, dispatch: &Dispatch, (column, api): (&str, &str), figures: &mut Figures) {
    let (tracer, _scope) = (provider.tracer("bench"), tracing::dispatcher::set_default(dispatch));
    let make = |number: i64| {
        if api == APIS[0] {
            let attributes = [
                KeyValue::new("number", number),
                KeyValue::new("route", "/orders"),
                KeyValue::new("user", format!("user-{number}")),
            ];
            tracer.span_builder("order").with_attributes(attributes).start(&tracer).end();
        } else {
            tracing::info_span!("order", number, route = "/orders", user = format!("user-{number}")).in_scope(|| ());
        }
    };
    let (started, mut times) = (Instant::now(), Vec::with_capacity(SPANS as usize));
    for number in 0..SPANS {
        if number % BURST == 0 {
            std::thread::sleep((Duration::from_secs(1) * number / PER_SECOND).saturating_sub(started.elapsed()));
        }
        let before = Instant::now();
        make(number.into());
        times.push(before.elapsed().as_secs_f64() * 1e6);
    }
    times.sort_by(f64::total_cmp);
    figures.add(column, &format!("{api}: mean, µs"), times.iter().sum::<f64>() / f64::from(SPANS));
    figures.add(column, &format!("{api}: median, µs"), times[times.len() / 2]);
    figures.add(column, &format!("{api}: p99, µs"), times[times.len() * 99 / 100]);
}
