//! The outage drill.

use std::time::Instant;

use anyhow::ensure;
use indicatif::{ProgressBar, ProgressStyle};
use spanferry_integration_tests::load::Load;
use spanferry_integration_tests::pipeline::{Node, Pipeline, SHARED_KAFKA};
use spanferry_integration_tests::{PATIENCE, jaeger, sleep};

struct Progress<'a> {
    line: ProgressBar,
    gateway: &'a Node,
    consumer: &'a Node,
}

impl Progress<'_> {
    fn say(&self, text: &str) {
        self.line.suspend(|| println!("\n{text}"));
    }

    /// Shows the figures until `done`, which gets the seconds so far and the lag.
    fn until(&self, done: impl Fn(u64, f64) -> bool) -> anyhow::Result<()> {
        let started = Instant::now();
        for tick in 1.. {
            sleep(0.25);
            let lag = self.consumer.metric("consumer_lag_records");
            let figures = format!(
                "  acknowledged {:>6}   delivered {:>6}   lag {lag:>5} records   Jaeger {:<4} {}",
                self.gateway.metric("spans_accepted_total"),
                self.consumer.metric("spans_delivered_total"),
                if self.consumer.metric("backend_up") == 1.0 { "up" } else { "down" },
                "#".repeat((lag as usize / 150).min(30)),
            );
            let done = done(started.elapsed().as_secs(), lag);
            if done || tick % 8 == 0 {
                self.line.suspend(|| println!("{}", figures.trim_end()));
            }
            self.line.set_message(figures);
            if done {
                break;
            }
            ensure!(
                started.elapsed() < PATIENCE,
                "the drill is stuck; the consumer says:\n{}",
                self.consumer.log_tail()
            );
        }
        Ok(())
    }
}

pub fn run() -> anyhow::Result<()> {
    println!("Starting Kafka, Jaeger, a gateway and a consumer.");
    let pipeline = Pipeline::on(&SHARED_KAFKA.0.bootstrap());
    let (mut jaeger, _data) = jaeger::start();
    let gateway = pipeline.gateway(&[]);
    let consumer = pipeline.consumer(&jaeger.http_url(), &[]);
    let line = ProgressBar::new_spinner().with_style(ProgressStyle::with_template("{wide_msg}")?);
    let progress = Progress { line, gateway: &gateway, consumer: &consumer };

    progress.say("Traces flow: sender -> gateway -> Kafka -> consumer -> Jaeger.");
    let load = Load::with(&gateway.url(), 1000, |_| {});
    progress.until(|seconds, _| seconds >= 6 && consumer.metric("spans_delivered_total") > 0.0)?;

    progress.say("Jaeger gets kill -9. Senders notice nothing, and the backlog grows in Kafka.");
    drop(jaeger.take());
    progress.until(|seconds, _| seconds >= 10)?;

    progress.say("Jaeger returns, and the backlog drains.");
    jaeger.restart()?;
    progress.until(|seconds, _| seconds >= 6)?;
    let acknowledged = load.stop();
    progress.say("The senders stop.");
    progress.until(|seconds, lag| seconds >= 2 && lag == 0.0)?;

    progress.say("Looking up every acknowledged span in Jaeger's query API.");
    progress.line.finish_and_clear();
    let lost = jaeger::missing(&jaeger, &acknowledged);
    println!("  acknowledged {}, found in Jaeger {}, lost {lost}", acknowledged.len(), acknowledged.len() - lost);
    ensure!(lost == 0 && !acknowledged.is_empty(), "spans were lost");
    Ok(())
}
