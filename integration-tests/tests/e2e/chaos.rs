use std::time::Duration;

use spanferry_integration_tests::chaos::{self, Mode};

fn short_run(seed: u64, brokers: usize, catch_up: &str) {
    let outcome = chaos::run(seed, Duration::from_secs(45), 5, brokers, Mode::CatchUp(catch_up));
    println!("{outcome}");
    assert!(outcome.passed() && outcome.faults >= 5, "{outcome}");
}

#[test]
fn nothing_is_lost_in_ordered_mode() {
    short_run(7, 1, "ordered");
}

#[test]
fn nothing_is_lost_in_live_first_mode() {
    short_run(8, 1, "live-first");
}

#[test]
fn nothing_is_lost_without_kafka() {
    short_run(9, 0, "ordered");
}
