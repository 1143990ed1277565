//! Asking the brokers for offsets, all partitions at once. Every call here blocks.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::{Message, Offset, TopicPartitionList};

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
pub struct Commit {
    /// The oldest record that is not yet delivered.
    pub offset: i64,
    /// Text that the committer stored with it.
    pub metadata: String,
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

/// By partition, the first offset that was written at `time` or later, or else the partition's end.
pub fn offsets_at<C: ConsumerContext>(
    client: &BaseConsumer<C>,
    topic: &str,
    partitions: &[i32],
    time: SystemTime,
) -> Result<BTreeMap<i32, i64>, Error> {
    let millis = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as i64;
    // The ends first, so that a record written in between is found by the second question.
    let ask = |what| offsets(&client.offsets_for_times(list(topic, partitions, what)?, TIMEOUT)?);
    let mut found = ask(Offset::End)?;
    found.extend(ask(Offset::Offset(millis))?);
    Ok(found)
}

/// A record's timestamp, if it has one.
pub fn written(record: &impl Message) -> Option<SystemTime> {
    // Within the years that can be printed.
    let millis = u64::try_from(record.timestamp().to_millis()?).ok()?.min(1 << 47);
    Some(UNIX_EPOCH + Duration::from_millis(millis))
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
    let metadata = |partition| committed.find_partition(topic, partition).map(|entry| entry.metadata().to_owned());
    let commit =
        |(partition, offset)| (partition, Commit { offset, metadata: metadata(partition).unwrap_or_default() });
    Ok(offsets(&committed)?.into_iter().map(commit).collect())
}

/// The commits in the form that a client takes.
pub fn commit_list(topic: &str, commits: impl IntoIterator<Item = (i32, Commit)>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (partition, commit) in commits {
        let mut entry = list.add_partition(topic, partition);
        // Fails only for a negative offset, which leaves the entry without one, and so uncommitted.
        let _ = entry.set_offset(Offset::Offset(commit.offset));
        if !commit.metadata.is_empty() {
            entry.set_metadata(commit.metadata);
        }
    }
    list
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
