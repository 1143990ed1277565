use std::time::Duration;

use spanferry_integration_tests::chaos;

fn short_run(seed: u64, catch_up: &str) {
    let outcome = chaos::run(seed, Duration::from_secs(45), 1, catch_up);
    assert!(outcome.passed() && outcome.faults >= 5, "{outcome}");
}

#[test]
fn nothing_is_lost_in_ordered_mode() {
    short_run(7, "ordered");
}

#[test]
fn nothing_is_lost_in_live_first_mode() {
    short_run(8, "live-first");
}
