//! Writes a group's dead letters, and counts and logs those that are durable.

use spanferry_schema::async_trait;

use super::sink::DeadLetterSink;
use super::{DeadLetter, Kind};
use crate::DeliverySettings;
use crate::driver::WriteLetters;
use crate::engine::WriteFailure;

const SPANS: &str = "spanferry_spans_dead_lettered_total";
const LETTERS: &str = "spanferry_dead_letters_total";

pub struct DeadLetterWriter {
    sink: DeadLetterSink,
    topic: String,
    group: String,
    settings: DeliverySettings,
}

impl DeadLetterWriter {
    pub fn new(sink: DeadLetterSink, topic: &str, group: &str, settings: &DeliverySettings) -> Self {
        let writer = Self { sink, topic: topic.into(), group: group.into(), settings: settings.clone() };
        let can_occur = |kind: &&Kind| match kind {
            Kind::Repeat => false,
            Kind::OutOfOrder => settings.signal.is_ordered(),
            _ => true,
        };
        Kind::ALL.iter().filter(can_occur).for_each(|&kind| writer.count(kind, 0, 0));
        writer
    }

    fn count(&self, kind: Kind, letters: u64, spans: u64) {
        for (name, count) in [(LETTERS, letters), (SPANS, spans)] {
            self.settings.meter().with("reason", kind.name()).counter(name).increment(count);
        }
    }
}

#[async_trait]
impl WriteLetters for DeadLetterWriter {
    async fn write(&mut self, mut letters: Vec<DeadLetter>) -> Result<(), WriteFailure> {
        for letter in &mut letters {
            letter.group.clone_from(&self.group);
            letter.topic.clone_from(&self.topic);
        }
        self.sink.write(letters.clone()).await?;
        // They are to be expected after any crash, and have a counter of their own.
        letters.retain(|letter| letter.kind != Kind::Repeat);
        if let Some(DeadLetter { kind, partition, offset, reason, .. }) = letters.first() {
            let count = letters.len();
            tracing::warn!(
                count,
                kind = kind.name(),
                partition,
                offset,
                "wrote dead letters, the first because: {reason}"
            );
        }
        letters.iter().for_each(|letter| self.count(letter.kind, 1, letter.spans));
        Ok(())
    }
}
