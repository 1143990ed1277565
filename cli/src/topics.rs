//! Which topics hold which signal: by name, or by a pattern that starts with `^`.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::{Context, ensure};
use regex::Regex;
use spanferry_buffer::kafka::{self, KafkaSettings, TopicSpec};
use spanferry_schema::{PerSignal, Signal};

/// Each topic takes several Kafka clients, with their threads and buffers.
pub const MOST_TOPICS: usize = 64;

/// The values of one flag.
#[derive(Debug, Clone, Default)]
pub struct Topics {
    names: BTreeSet<String>,
    patterns: Vec<Regex>,
}

impl Topics {
    /// A pattern is taken whole, since it may have a comma in it.
    pub fn parse(values: &[String]) -> anyhow::Result<Self> {
        let mut topics = Self::default();
        for value in values.iter().map(|value| value.trim()) {
            if value.starts_with('^') {
                topics.patterns.push(Regex::new(value).with_context(|| format!("{value:?} is no valid pattern"))?);
            } else {
                topics.names.extend(value.split(',').map(|name| name.trim().to_owned()));
            }
        }
        Ok(topics)
    }

    fn matches(&self, topic: &str) -> bool {
        self.patterns.iter().any(|pattern| pattern.is_match(topic))
    }
}

/// The topics of the signals that are on.
#[derive(Debug, Clone)]
pub struct Selection {
    /// Also of those that are off, which no pattern of another signal may take.
    topics: PerSignal<Topics>,
    signals: Vec<Signal>,
}

impl Selection {
    pub fn new(topics: PerSignal<Topics>, signals: &[Signal]) -> anyhow::Result<Self> {
        let selection = Self { topics, signals: signals.into() };
        selection.validate()?;
        Ok(selection)
    }

    fn validate(&self) -> anyhow::Result<()> {
        let mut seen = BTreeSet::new();
        for (_, name) in self.named() {
            TopicSpec::new(&name).validate()?;
            ensure!(
                seen.insert(name.clone()),
                "two signals have the topic {name}, and nothing in a record tells them apart"
            );
        }
        ensure!(seen.len() <= MOST_TOPICS, "one process takes up to {MOST_TOPICS} topics; spread them over several");
        for &signal in &self.signals {
            let Topics { names, patterns } = &self.topics[signal];
            ensure!(!names.is_empty() || !patterns.is_empty(), "no topic is named for {signal}");
        }
        Ok(())
    }

    pub fn add(&mut self, signal: Signal, name: &str) -> anyhow::Result<()> {
        self.topics[signal].names.insert(name.into());
        self.validate()
    }

    pub fn signals(&self) -> &[Signal] {
        &self.signals
    }

    /// The signal's topic, if it has exactly one and no pattern.
    pub fn only(&self, signal: Signal) -> Option<&str> {
        let Topics { names, patterns } = &self.topics[signal];
        names.first().filter(|_| names.len() == 1 && patterns.is_empty()).map(String::as_str)
    }

    pub fn has_patterns(&self) -> bool {
        self.signals.iter().any(|&signal| !self.topics[signal].patterns.is_empty())
    }

    pub fn named(&self) -> Vec<(Signal, String)> {
        let of_signal = |&signal| self.topics[signal].names.iter().map(move |name| (signal, name.clone()));
        self.signals.iter().flat_map(of_signal).collect()
    }

    /// The topics among `existing` that a pattern selects, and those that patterns of two signals match.
    pub fn matched(&self, existing: &[String]) -> Matches {
        let is_named = |topic: &str| self.topics.iter().any(|(_, topics)| topics.names.contains(topic));
        // Kafka's own, and those of dead letters and of the demo.
        let is_special = |topic: &str| topic.starts_with("__") || topic.ends_with("-dlq") || topic.ends_with("-demo");
        let mut matches = Matches::default();
        for topic in existing.iter().filter(|topic| !is_named(topic) && !is_special(topic)) {
            let claims = Vec::from_iter(Signal::ALL.iter().filter(|&&signal| self.topics[signal].matches(topic)));
            match claims[..] {
                _ if !claims.iter().any(|signal| self.signals.contains(signal)) => {}
                [&signal] => matches.selected.push((signal, topic.clone())),
                _ => matches.ambiguous.push(topic.clone()),
            }
        }
        matches
    }

    /// All topics as they are now. Blocks if there is a pattern.
    pub fn resolve(&self, kafka: &KafkaSettings, group: &str) -> anyhow::Result<Vec<(Signal, String)>> {
        let mut topics = self.named();
        if self.has_patterns() {
            let matches = self.matched(&kafka::list_topics(&kafka.observer(group, &[])?)?);
            matches.problem().map_or(Ok(()), |problem| Err(anyhow::Error::msg(problem)))?;
            topics.extend(matches.selected);
            topics.sort();
        }
        Ok(topics)
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let of_signal = |&signal| {
            let Topics { names, patterns } = &self.topics[signal];
            names.iter().map(String::as_str).chain(patterns.iter().map(Regex::as_str))
        };
        let all = Vec::from_iter(self.signals.iter().flat_map(of_signal));
        write!(f, "{} {}", if all.len() == 1 { "topic" } else { "topics" }, all.join(", "))
    }
}

#[derive(Debug, Default)]
pub struct Matches {
    pub selected: Vec<(Signal, String)>,
    ambiguous: Vec<String>,
}

impl Matches {
    pub fn problem(&self) -> Option<String> {
        let topic = self.ambiguous.first()?;
        Some(format!("the patterns of two signals match the topic {topic}, so it is not read; narrow one of them"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selection(values: [&str; 3], signals: &[Signal]) -> anyhow::Result<Selection> {
        Selection::new(PerSignal::new(|signal| Topics::parse(&[values[signal as usize].into()]).unwrap()), signals)
    }

    #[test]
    fn a_pattern_takes_neither_dead_letters_nor_another_signals_topic() {
        let selection = selection(["^(otlp|__|x{1,2})", "otlp_logs", "^otlp_m"], &[Signal::Traces]).unwrap();
        let existing = ["__consumer_offsets", "otlp_a", "otlp_a-dlq", "otlp_logs", "otlp_m1", "other", "xx"];
        let matches = selection.matched(&existing.map(String::from));
        assert_eq!(matches.selected, ["otlp_a", "xx"].map(|name| (Signal::Traces, name.to_owned())));
        assert!(matches.problem().unwrap().contains("otlp_m1"));
    }

    #[test]
    fn two_signals_that_are_on_cannot_share_a_topic() {
        assert_eq!(selection(["a, b", "b", "c"], &[Signal::Traces]).unwrap().to_string(), "topics a, b");
        assert!(selection(["a, b", "b", "c"], Signal::ALL).unwrap_err().to_string().contains("the topic b"));
    }
}
