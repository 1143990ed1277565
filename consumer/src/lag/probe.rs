use rdkafka::consumer::BaseConsumer;
use spanferry_buffer::kafka::{self, Diagnostics, KafkaSettings, Topic};

/// One partition's backlog.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct PartitionLag {
    /// The partition's number.
    pub partition: i32,
    /// The oldest offset that the partition still holds.
    pub oldest: i64,
    /// The group's commit, if it has one.
    pub committed: Option<i64>,
    /// One past the newest offset.
    pub end: i64,
}

impl PartitionLag {
    /// The records after the commit, or all of them without one.
    pub fn records(&self) -> i64 {
        (self.end - self.committed.unwrap_or(self.oldest)).max(0)
    }

    /// Whether this is another log under the same name. Deleting a topic deletes its commits too.
    pub(super) fn replaces(&self, before: &Self) -> bool {
        self.partition == before.partition
            && (self.end < before.end || (self.committed.is_none() && before.committed > Some(0)))
    }
}

/// Reads a group's offsets without joining it. Every call blocks for up to a few seconds.
pub struct LagProbe {
    client: BaseConsumer<Diagnostics>,
    topic: String,
}

impl LagProbe {
    /// Fails only if the settings are invalid.
    pub fn new(kafka: &KafkaSettings, topic: &str, group: &str) -> Result<Self, kafka::Error> {
        Ok(Self { client: kafka.observer(group)?, topic: topic.to_owned() })
    }

    /// The topic's partitions.
    pub fn topic(&self) -> Result<Topic, kafka::Error> {
        kafka::find_topic(&self.client, &self.topic)
    }

    /// The backlog of the given partitions.
    pub fn measure(&self, partitions: &[i32]) -> Result<Vec<PartitionLag>, kafka::Error> {
        // In this order, so that no commit lies beyond its end.
        let commits = kafka::commits(&self.client, &self.topic, partitions)?;
        let watermarks = kafka::watermarks(&self.client, &self.topic, partitions)?;
        let lag = |(partition, marks): (i32, kafka::Watermarks)| PartitionLag {
            partition,
            oldest: marks.low,
            committed: commits.get(&partition).map(|commit| commit.offset),
            end: marks.high,
        };
        Ok(watermarks.into_iter().map(lag).collect())
    }
}
