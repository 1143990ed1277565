//! Asking the brokers for offsets, all partitions at once. Every call here blocks.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::{Offset, TopicPartitionList};

use super::Error;

const TIMEOUT: Duration = Duration::from_secs(3);

/// The range of offsets that a partition holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Watermarks {
    /// The oldest record.
    pub low: i64,
    /// One past the newest.
    pub high: i64,
}

/// What a group committed for a partition.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// The oldest record that is not yet delivered.
    pub offset: i64,
}

/// The watermarks by partition. The client's own lag statistics would freeze while it is paused.
pub fn watermarks<C: ConsumerContext>(
    client: &BaseConsumer<C>,
    topic: &str,
    partitions: &[i32],
) -> Result<BTreeMap<i32, Watermarks>, Error> {
    if partitions.is_empty() {
        return Ok(BTreeMap::new());
    }
    let ask = |end| offsets(&client.offsets_for_times(list(topic, partitions, end)?, TIMEOUT)?);
    let (lows, highs) = (ask(Offset::Beginning)?, ask(Offset::End)?);
    Ok(lows.into_iter().filter_map(|(id, low)| Some((id, Watermarks { low, high: *highs.get(&id)? }))).collect())
}

/// The commits of the client's group. Partitions without one are left out.
pub fn commits<C: ConsumerContext>(
    client: &BaseConsumer<C>,
    topic: &str,
    partitions: &[i32],
) -> Result<BTreeMap<i32, Commit>, Error> {
    if partitions.is_empty() {
        return Ok(BTreeMap::new());
    }
    let committed = client.committed_offsets(list(topic, partitions, Offset::Invalid)?, TIMEOUT)?;
    Ok(offsets(&committed)?.into_iter().map(|(partition, offset)| (partition, Commit { offset })).collect())
}

fn list(topic: &str, partitions: &[i32], offset: Offset) -> Result<TopicPartitionList, Error> {
    let mut list = TopicPartitionList::new();
    for &partition in partitions {
        list.add_partition_offset(topic, partition, offset)?;
    }
    Ok(list)
}

fn offsets(list: &TopicPartitionList) -> Result<BTreeMap<i32, i64>, Error> {
    let mut offsets = BTreeMap::new();
    for entry in list.elements() {
        entry.error()?;
        if let Offset::Offset(offset) = entry.offset() {
            offsets.insert(entry.partition(), offset);
        }
    }
    Ok(offsets)
}
