//! Jaeger answers after Cassandra has, so what is lost depends on Cassandra's commit log.

use spanferry_integration_tests::{PATIENCE, client, eventually};
use spanferry_xtask::database::{CommitLog, Database};

use super::Setup;

#[test]
fn soak_cassandra_that_syncs_before_it_confirms_loses_nothing() {
    // Slowly, since each of a span's twenty inserts waits for a sync.
    let mut setup = Setup::new(20, |folder| Database::cassandra(folder, CommitLog::Batch));
    assert_eq!(setup.lost_in("killed", Setup::kill_database), 0);
    assert_eq!(setup.lost_in("stopped", Setup::stop_database), 0);
    assert_eq!(setup.lost_in("frozen", Setup::freeze_database), 0);
    assert_eq!(setup.lost_in("killed, and then Jaeger", Setup::kill_database_and_then_jaeger), 0);
}

#[test]
fn soak_cassandra_with_its_stock_commit_log_loses_confirmed_spans_when_killed() {
    let mut setup = Setup::new(100, |folder| Database::cassandra(folder, CommitLog::Periodic));
    // A kill can miss, since only the writes of its last moments are at risk.
    let has_lost = (0..8).any(|_| setup.lost_in("killed", Setup::kill_database) > 0);
    assert!(has_lost, "the docs say that this loses spans");
}

#[test]
fn soak_jaegers_stock_batch_processor_drops_what_arrives_while_cassandra_is_down() {
    let mut setup = Setup::new(50, |folder| Database::cassandra(folder, CommitLog::Periodic));
    let processor = ["--set=processors.batch.timeout=200ms", "--set=service.pipelines.traces.processors=[batch]"];
    setup.jaeger.arguments = processor.map(String::from).into();
    setup.jaeger.restart().unwrap();

    // An orderly stop, so that the commit log loses nothing.
    let lost = setup.lost_in("stopped", |setup| {
        setup.database.process.terminate(PATIENCE).unwrap();
        setup.await_delivery();
        setup.database.restart().unwrap();
        let services = format!("{}/api/services", setup.jaeger.query_url());
        eventually("Jaeger has reconnected", || client::get(&services).unwrap().status == 200);
    });
    assert!(lost >= 250, "five seconds of traffic were answered without Cassandra, but {lost} spans are lost");
}
