//! How stalls, and records that Kafka has lost, are shown.

use spanferry_buffer::kafka::Loss;
use spanferry_buffer::{Meter, Stall, StallCause};
use spanferry_schema::Signal;
use spanferry_web::page::{Counters, Notice};

use crate::output::count;

/// Every cause gets a series, so that an alert sees each one end.
pub fn record_stall_gauges(signal: Signal, stalls: &[Stall]) {
    for &cause in StallCause::ALL {
        let is_stalled = stalls.iter().any(|stall| stall.cause == cause);
        Meter::new(signal, &[]).with("cause", cause.name()).gauge("spanferry_stalled").set(u8::from(is_stalled));
    }
}

pub fn notices(stalls: &[Stall], counters: &Counters) -> Vec<Notice> {
    let stalls = stalls
        .iter()
        .map(|stall| Notice::bad(format!("Some {} are safe but do not move.", counters.items()), &stall.detail));
    let loss = |loss: &Loss| {
        let records = counters.total(loss.metric().trim_start_matches("spanferry_"));
        let detail = format!("{} records {}.", count(records), loss.description());
        (records > 0.0).then(|| Notice::bad("Kafka has lost records.", detail))
    };
    stalls.chain(Loss::ALL.iter().filter_map(loss)).collect()
}
