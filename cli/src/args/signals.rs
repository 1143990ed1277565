use anyhow::{bail, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use spanferry_schema::{PerSignal, Signal};

use super::KafkaArgs;
use crate::topics::{Selection, Topics};

/// For commands that work on several signals at once.
#[derive(Args)]
#[command(next_help_heading = "Signals")]
pub struct SignalsArgs {
    /// What is carried, out of traces, logs and metrics [default: traces, and for `run` into its own store, logs too]
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = signal)]
    signals: Vec<Signal>,
    #[command(flatten)]
    topics: OtherTopicArgs,
}

/// For commands that work on one.
#[derive(Args)]
#[command(next_help_heading = "Signals")]
pub struct OneSignalArgs {
    /// The signal, which decides the topic and the backend
    #[arg(long, value_name = "NAME", default_value = "traces", ignore_case = true, value_parser = one_signal())]
    pub signal: Signal,
    #[command(flatten)]
    topics: OtherTopicArgs,
}

#[derive(Args)]
struct OtherTopicArgs {
    /// What --topic is for spans
    #[arg(long, value_name = "NAME", default_value = Signal::Logs.default_topic())]
    logs_topic: Vec<String>,
    /// Likewise
    #[arg(long, value_name = "NAME", default_value = Signal::Metrics.default_topic())]
    metrics_topic: Vec<String>,
}

fn signal(name: &str) -> Result<Signal, &'static str> {
    Signal::from_name(name.trim()).ok_or("expected traces, logs or metrics")
}

fn one_signal() -> impl TypedValueParser<Value = Signal> {
    PossibleValuesParser::new(Signal::ALL.iter().map(|signal| signal.name())).try_map(|name| signal(&name))
}

/// Such as `--logs-topic` for `topic`. Traces have the plain flag.
pub fn flag_for(signal: Signal, name: &str) -> String {
    if signal == Signal::Traces { format!("--{name}") } else { format!("--{signal}-{name}") }
}

impl OtherTopicArgs {
    fn select(&self, kafka: &KafkaArgs, signals: &[Signal]) -> anyhow::Result<Selection> {
        let mut topics = PerSignal::<Topics>::default();
        topics[Signal::Traces] = Topics::parse(&kafka.topic)?;
        topics[Signal::Logs] = Topics::parse(&self.logs_topic)?;
        topics[Signal::Metrics] = Topics::parse(&self.metrics_topic)?;
        Selection::new(topics, signals)
    }
}

impl SignalsArgs {
    /// In the usual order, and each once.
    pub fn signals_or(&self, default: &[Signal]) -> Vec<Signal> {
        let given = if self.signals.is_empty() { default } else { &self.signals };
        Signal::ALL.iter().copied().filter(|signal| given.contains(signal)).collect()
    }

    pub fn signals(&self) -> Vec<Signal> {
        self.signals_or(&[Signal::Traces])
    }

    pub fn select(&self, kafka: &KafkaArgs, signals: &[Signal]) -> anyhow::Result<Selection> {
        ensure!(!signals.is_empty(), "--signals names no signal");
        self.topics.select(kafka, signals)
    }
}

impl OneSignalArgs {
    pub fn topic(&self, kafka: &KafkaArgs) -> anyhow::Result<String> {
        match self.topics.select(kafka, &[self.signal])?.only(self.signal) {
            Some(topic) => Ok(topic.to_owned()),
            None => bail!("this command works on one topic at a time; name it with {}", flag_for(self.signal, "topic")),
        }
    }
}
