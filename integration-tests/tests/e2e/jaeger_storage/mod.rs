//! Delivery through real Jaeger into databases that fail under it. `cargo xtask soak databases` runs these tests,
//! and `docs/jaeger-storage.md` has what they count.

mod cassandra;
mod opensearch;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use opentelemetry_proto::tonic::trace::v1::Span;
use parking_lot::Mutex;
use spanferry_integration_tests::audit::{Key, SpanSet, key, spans};
use spanferry_integration_tests::load::{ITEMS_PER_REQUEST, Load};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_integration_tests::{PATIENCE, eventually, generator, jaeger};
use spanferry_xtask::database::Database;
use spanferry_xtask::jaeger::Jaeger;

/// The batch size that the docs advise, and a time-out that shortens the outages.
const CONSUMER_FLAGS: [&str; 4] = ["--batch-size", "16KiB", "--backend-timeout", "10s"];

struct Setup {
    gateway: Node,
    consumer: Node,
    jaeger: Jaeger,
    database: Database,
    pipeline: Pipeline,
    spans_per_second: u32,
}

impl Setup {
    fn new(spans_per_second: u32, database: impl FnOnce(&Path) -> anyhow::Result<Database>) -> Self {
        let pipeline = Pipeline::shared();
        let database = database(pipeline.scratch.path()).unwrap();
        let jaeger = Jaeger::on(&database, pipeline.scratch.path()).unwrap();
        let gateway = pipeline.gateway(&[]);
        let consumer = pipeline.consumer(&jaeger.grpc_url(), &CONSUMER_FLAGS);
        let setup = Self { gateway, consumer, jaeger, database, pipeline, spans_per_second };
        setup.await_storage();
        setup
    }

    /// Runs `fault` amid steady traffic, and returns how many acknowledged spans Jaeger then lacks.
    fn lost_in(&mut self, name: &str, fault: impl FnOnce(&mut Self)) -> usize {
        let sent = Arc::new(Mutex::new(HashMap::new()));
        let record = Arc::clone(&sent);
        // Requests of a tenth of the usual size, so that a fault meets several.
        let load = Load::with(&self.gateway.url(), self.spans_per_second * 10, move |request| {
            *request = generator::request(ITEMS_PER_REQUEST / 10);
            record.lock().extend(spans(request).map(|span| (key(span), span.clone())));
        });
        self.await_delivery();
        fault(self);
        self.await_delivery();
        let acknowledged = load.stop();
        self.await_storage();

        let copies = self.copies(&acknowledged, &sent.lock());
        let lost = acknowledged.keys().filter(|key| !copies.contains_key(key)).count();
        let repeated = copies.values().filter(|copies| **copies > 1).count();
        println!("{name}: {} acknowledged, {lost} lost, {repeated} stored more than once", acknowledged.len());
        if lost > 0 {
            assert_eq!(jaeger::missing(&self.jaeger, &acknowledged), lost, "a second look must agree");
        }
        assert!(self.pipeline.dead_letters().is_empty());
        lost
    }

    /// How often Jaeger has each span. Its model keeps less than OTLP, so only the name, times and tags are compared.
    fn copies(&self, acknowledged: &SpanSet, sent: &HashMap<Key, Span>) -> HashMap<Key, usize> {
        let mut copies = HashMap::new();
        jaeger::visit(&self.jaeger, acknowledged, |key, stored| {
            let span = &sent[&key];
            assert_eq!(stored["operationName"], span.name);
            assert_eq!(stored["startTime"], span.start_time_unix_nano / 1000);
            assert_eq!(stored["duration"], (span.end_time_unix_nano - span.start_time_unix_nano) / 1000);
            let path = jaeger::tag(stored, "url.path").as_str().unwrap();
            assert!(span.attributes.contains(&generator::text("url.path", path)), "{stored}");
            *copies.entry(key).or_default() += 1;
        });
        copies
    }

    /// Waits until Jaeger has answered for five more seconds of traffic.
    fn await_delivery(&self) {
        let goal = self.consumer.metric("spans_delivered_total") + f64::from(self.spans_per_second * 5);
        eventually("spans flow", || self.consumer.metric("spans_delivered_total") >= goal);
    }

    /// Waits until whatever Jaeger will store can be found. It writes in order, and the marker reaches every shard.
    fn await_storage(&self) {
        self.pipeline.await_commits();
        let marker = self.gateway.send(&generator::request(100));
        self.pipeline.await_commits();
        eventually("Jaeger has the marker", || jaeger::missing(&self.jaeger, &marker) == 0);
    }

    fn await_outage(&self) {
        eventually("the outage shows", || {
            self.consumer.metric("backend_up") == 0.0 && self.consumer.metric("consumer_lag_records") > 0.0
        });
    }

    fn kill_database(&mut self) {
        self.database.process.kill();
        self.await_outage();
        self.database.restart().unwrap();
    }

    fn stop_database(&mut self) {
        self.database.process.terminate(PATIENCE).unwrap();
        self.await_outage();
        self.database.restart().unwrap();
    }

    fn freeze_database(&mut self) {
        self.database.process.signal("STOP").unwrap();
        self.await_outage();
        self.database.process.signal("CONT").unwrap();
    }

    fn kill_database_and_then_jaeger(&mut self) {
        self.database.process.kill();
        self.await_outage();
        drop(self.jaeger.take());
        self.database.restart().unwrap();
        self.jaeger.restart().unwrap();
    }
}
