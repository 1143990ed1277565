use std::time::Duration;

use spanferry_integration_tests::chaos;

#[test]
fn a_short_chaos_run_loses_nothing() {
    let outcome = chaos::run(7, Duration::from_secs(50), 1);
    assert!(outcome.passed() && outcome.faults >= 5, "{outcome}");
}
