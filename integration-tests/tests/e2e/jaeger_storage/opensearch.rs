//! Jaeger answers before it writes to OpenSearch. These tests pin down what that loses, and what it does not.

use serde_json::{Value, json};
use spanferry_integration_tests::{RUNTIME, client, eventually, generator, jaeger};
use spanferry_xtask::database::Database;
use spanferry_xtask::net::loopback;

use super::Setup;

/// `max_actions` in `deploy/jaeger-opensearch.yaml`.
const BULK_SPANS: usize = 100;
/// Jaeger takes one more span each time that it gives up a round of retries.
const RETRY_ROUNDS: usize = 10;

impl Setup {
    fn set_on_indices(&self, setting: &str, value: Value) {
        let url = format!("http://{}/jaeger-*/_settings", loopback(self.database.port));
        let request = client::builder().build().unwrap().put(url).body(json!({ setting: value }).to_string());
        let answer = RUNTIME.block_on(client::send(request, &[client::JSON])).unwrap();
        assert_eq!(answer.status, 200, "{answer:?}");
    }

    /// Sets the block that OpenSearch sets when its disk is nearly full. Each span then draws a 429.
    fn block_as_if_full(&mut self) {
        self.set_on_indices("index.blocks.read_only_allow_delete", true.into());
        self.await_outage();
        self.set_on_indices("index.blocks.read_only_allow_delete", Value::Null);
    }
}

#[test]
fn soak_an_outage_of_opensearch_loses_nothing_while_jaeger_lives() {
    let mut setup = Setup::new(100, Database::opensearch);
    assert_eq!(setup.lost_in("killed", Setup::kill_database), 0);
    assert_eq!(setup.lost_in("stopped", Setup::stop_database), 0);
    assert_eq!(setup.lost_in("frozen", Setup::freeze_database), 0);
    assert_eq!(setup.lost_in("blocked as if full", Setup::block_as_if_full), 0);
}

#[test]
fn soak_jaeger_that_dies_while_opensearch_is_down_loses_at_most_one_bulk() {
    let mut setup = Setup::new(100, Database::opensearch);
    let lost = setup.lost_in("killed, and then Jaeger", Setup::kill_database_and_then_jaeger);
    assert!(lost <= BULK_SPANS + RETRY_ROUNDS, "{lost}");

    // Under load, the bulk may hold only spans whose requests are still open. Here it holds an answered one.
    setup.database.process.kill();
    let answered = setup.gateway.send(&generator::request(1));
    setup.pipeline.await_commits();
    drop(setup.jaeger.take());
    setup.database.restart().unwrap();
    setup.jaeger.restart().unwrap();
    setup.await_storage();
    assert_eq!(jaeger::missing(&setup.jaeger, &answered), 1);
}

#[test]
fn soak_jaeger_answers_for_spans_that_opensearch_refuses_and_drops_them() {
    let setup = Setup::new(100, Database::opensearch);
    // Each span now draws a 403.
    setup.set_on_indices("index.blocks.write", true.into());
    let refused = setup.gateway.send(&generator::request(200));
    setup.pipeline.await_commits();
    let log = setup.pipeline.path("jaeger.log");
    eventually("Jaeger has logged each refusal", || {
        let log = std::fs::read_to_string(&log).unwrap();
        let refusals = log.lines().filter(|line| line.contains("part of bulk request failed"));
        refusals.filter(|line| line.contains("jaeger-span-")).count() >= refused.len()
    });
    assert_eq!(setup.consumer.metric("backend_up"), 1.0);

    setup.set_on_indices("index.blocks.write", Value::Null);
    setup.await_storage();
    let lost = jaeger::missing(&setup.jaeger, &refused);
    println!("blocked for writing: {} acknowledged, {lost} lost", refused.len());
    assert_eq!(lost, refused.len());
    assert!(setup.pipeline.dead_letters().is_empty());

    // Kafka still has them.
    let replay = setup.pipeline.run(&["replay", "--since", "1h", "--backend", &setup.jaeger.grpc_url()]);
    assert!(replay.success, "{replay:?}");
    eventually("the replay has restored them", || jaeger::missing(&setup.jaeger, &refused) == 0);
}
