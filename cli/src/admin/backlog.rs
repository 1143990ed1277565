//! How a backlog is shown, by a consumer and by `lag --serve`.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use spanferry_buffer::Meter;
use spanferry_consumer::lag::Backlog;
use spanferry_schema::Signal;
use spanferry_web::page::{Chart, Counters, Figure, Notice, Overview};

use super::Process;
use crate::output::{self, count};

pub fn record_gauges(backlog: &Backlog, meter: &Meter) {
    for lag in &backlog.partitions {
        let meter = meter.with("partition", lag.partition.to_string());
        meter.gauge("spanferry_consumer_lag_records").set(lag.records() as f64);
        for (name, duration) in
            [("spanferry_consumer_lag_seconds", lag.age), ("spanferry_retention_headroom_seconds", lag.headroom)]
        {
            if let Some(duration) = duration {
                meter.gauge(name).set(duration);
            }
        }
    }
    if !backlog.partitions.is_empty() {
        meter
            .gauge("spanferry_consumer_drain_seconds")
            .set(backlog.time_to_drain.map_or(f64::INFINITY, |duration| duration.as_secs_f64()));
    }
}

pub fn overview(role: &'static str, items: &str, backlog: &Backlog, buffer_error: Option<&str>) -> Overview {
    let mut notices = Vec::from_iter(
        buffer_error.map(|error| Notice::bad("Lag cannot be measured in full, and is as last known.", error)),
    );
    if let Some(headroom) = backlog.headroom().filter(|&headroom| Some(headroom) < backlog.age()) {
        let detail = format!("Retention may delete them in {}.", output::span_of_time(headroom));
        notices.push(Notice::bad(format!("Undelivered {items} are about to expire."), detail));
    }
    let write_rate: f64 = backlog.partitions.iter().map(|lag| lag.write_rate).sum();
    Overview {
        role,
        notices,
        flow: vec![
            Figure::new("Accepted", count(write_rate), "records a second"),
            Figure::new(
                "Waiting",
                count(backlog.records() as f64),
                format!("records, the oldest for {}", output::or_unknown(backlog.age())),
            ),
        ],
        figures: vec![
            Figure::new("Time to drain", output::time_to_drain(backlog), "at the recent pace"),
            Figure::new(
                "Headroom",
                output::or_unknown(backlog.headroom()),
                "until retention may delete a waiting record",
            ),
        ],
        chart: Chart { title: "Lag, in records", value: backlog.records() as f64 },
        tables: vec![("Partitions", output::partition_rows(backlog))],
    }
}

/// One topic's backlog, with what that lacks, or why it could not be measured.
pub enum Observation {
    Measured(Backlog, Option<String>),
    Failed(String),
}

#[derive(Default)]
struct State {
    /// Each stays as last known while it cannot be measured.
    backlogs: BTreeMap<String, Backlog>,
    error: Option<String>,
}

/// A group's backlog in one signal's topics, as last measured from outside.
pub struct Observed {
    signal: Signal,
    has_several_topics: bool,
    state: Mutex<State>,
}

impl Observed {
    pub fn new(signal: Signal, has_several_topics: bool) -> Self {
        let state = State { error: Some("still connecting".into()), ..State::default() };
        Self { signal, has_several_topics, state: Mutex::new(state) }
    }

    /// Takes all topics, or why they cannot be listed.
    pub fn update(&self, observations: Result<BTreeMap<String, Observation>, String>) {
        let mut state = self.state.lock();
        state.error = observations.as_ref().err().cloned();
        let Ok(observations) = observations else { return };
        state.backlogs.retain(|topic, _| observations.contains_key(topic));
        for (topic, observation) in observations {
            let error = match observation {
                Observation::Failed(error) => Some(error),
                Observation::Measured(backlog, left_out) => {
                    state.backlogs.insert(topic, backlog);
                    left_out
                }
            };
            state.error = state.error.take().or(error);
        }
    }
}

impl Process for Observed {
    fn readiness(&self) -> Result<(), String> {
        self.state.lock().error.clone().map_or(Ok(()), Err)
    }

    fn record_gauges(&self) {
        let State { backlogs, error } = &*self.state.lock();
        let meter = Meter::new(self.signal, &[]);
        meter.gauge("spanferry_kafka_up").set(u8::from(error.is_none()));
        for (topic, backlog) in backlogs {
            record_gauges(backlog, &if self.has_several_topics { meter.with("topic", topic) } else { meter.clone() });
        }
    }

    fn overview(&self, counters: &Counters) -> Overview {
        let State { backlogs, error } = &*self.state.lock();
        let worst = backlogs.values().max_by_key(|backlog| backlog.records()).cloned().unwrap_or_default();
        let mut overview = overview("lag", counters.items(), &worst, error.as_deref());
        if self.has_several_topics {
            let row = |(topic, backlog): (&String, &Backlog)| {
                vec![topic.clone(), count(backlog.records() as f64), output::or_unknown(backlog.age())]
            };
            let header = ["Topic", "Lag", "Behind"].map(String::from).into();
            let rows = [header].into_iter().chain(backlogs.iter().map(row)).collect();
            overview.tables.insert(0, ("Topics, of which the other figures show the one furthest behind", rows));
        }
        overview
    }
}
