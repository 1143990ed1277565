use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use spanferry_buffer::kafka::{KafkaSettings, KeyHash, key_hash};
use spanferry_producer::{Builder, KafkaStorer, Partitioner, Signal};

use super::{KafkaArgs, RecordArgs, TopicArgs, duration, size};

#[derive(Args)]
#[command(next_help_heading = "Writing")]
pub struct WriterArgs {
    #[command(flatten)]
    topic: TopicArgs,
    #[command(flatten)]
    partitioner: PartitionerArgs,
    /// How long Kafka may take to confirm a record, before it goes to the spool
    #[arg(long, value_name = "DURATION", default_value = "4s", value_parser = duration)]
    kafka_timeout: Duration,
    /// Where spans wait while Kafka is down, or `off` to refuse them [default: ~/.local/state/spanferry/spool/TOPIC,
    /// or for `run`, the buffer in --data-dir]
    #[arg(long, value_name = "DIR")]
    pub spool_dir: Option<PathBuf>,
    /// The most that the spool, or the buffer of `run`, may take on disk; logs and metrics each have a quarter of it
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = size)]
    pub spool_size: usize,
}

#[derive(Args)]
pub struct PartitionerArgs {
    /// How a trace ID picks its partition: fnv1a as the Collector and Jaeger do, murmur2 as Java clients do
    #[arg(long, value_name = "HASH", default_value = "fnv1a", ignore_case = true)]
    partitioner: Hash,
}

#[derive(Clone, Copy, ValueEnum)]
enum Hash {
    Fnv1a,
    Murmur2,
}

impl PartitionerArgs {
    fn for_writing(&self) -> Partitioner {
        match self.partitioner {
            Hash::Fnv1a => Partitioner::Fnv1a,
            Hash::Murmur2 => Partitioner::Murmur2,
        }
    }

    /// For finding what was written. As for a writer, `-X partitioner` overrides the flag.
    pub fn key_hash(&self, kafka: &KafkaSettings) -> Option<KeyHash> {
        if let Some(name) = kafka.get("partitioner") {
            return key_hash(&name);
        }
        key_hash(match self.partitioner {
            Hash::Fnv1a => "fnv1a",
            Hash::Murmur2 => "murmur2",
        })
    }
}

impl WriterArgs {
    /// A storer as far as the flags decide it.
    pub fn builder(
        &self,
        kafka: &KafkaArgs,
        records: &RecordArgs,
        signal: Signal,
        topic: &str,
    ) -> anyhow::Result<Builder> {
        Ok(KafkaStorer::builder(kafka.settings()?)
            .signal(signal)
            .topic(self.topic.spec(topic))
            .partitioner(self.partitioner.for_writing())
            .encoding(records.encoding_for(signal).unwrap_or_default())
            .timeout(self.kafka_timeout))
    }
}
