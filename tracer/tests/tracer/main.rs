//! The tracer without servers. Those with Kafka, Jaeger and NATS are in `integration-tests`.

mod grpc;
mod http;
mod propagation;
mod queue;
mod sampling;
mod setup;

use spanferry_tracer::otlp::common::v1::KeyValue;
use spanferry_tracer::otlp::common::v1::any_value::Value;
use spanferry_tracer::otlp::trace::v1::Span;
use spanferry_tracer::storers::Memory;
use spanferry_tracer::{Builder, Logs, Tracer};

fn builder() -> Builder {
    Tracer::builder("test").logs(Logs::Off)
}

/// The spans that `work` makes, in a runtime on this thread.
fn record(builder: Builder, work: impl AsyncFnOnce(&Tracer)) -> Vec<Span> {
    let memory = Memory::default();
    let tracer = builder.storer(memory.clone()).build().unwrap();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    tracer.in_scope(|| runtime().block_on(work(&tracer)));
    tracer.shutdown().unwrap();
    memory.spans()
}

/// An attribute as text, which is empty if it is missing.
fn text(attributes: &[KeyValue], key: &str) -> String {
    match attributes.iter().find(|one| one.key == key).and_then(|one| one.value.clone()?.value) {
        Some(Value::StringValue(text)) => text,
        Some(Value::IntValue(number)) => number.to_string(),
        Some(Value::DoubleValue(number)) => number.to_string(),
        _ => String::new(),
    }
}

fn has_failed(span: &Span) -> bool {
    span.status.as_ref().is_some_and(|status| status.code == 2)
}

#[track_caller]
fn eventually(mut condition: impl FnMut() -> bool) {
    let is_met = (0..6000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(5));
        condition()
    });
    assert!(is_met, "gave up waiting");
}
