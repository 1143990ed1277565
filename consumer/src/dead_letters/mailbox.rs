//! Reading the dead-letter topic. Every call blocks.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::str::FromStr;
use std::time::{SystemTime, UNIX_EPOCH};

use rdkafka::Message;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer};
use spanferry_buffer::kafka::{self, Commit, Diagnostics, KafkaSettings, Scan, Watermarks};

use super::{DeadLetter, topic_for};
use crate::progress::Done;

/// Where a letter lies in the dead-letter topic. Written as `partition:offset`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LetterId {
    /// The partition.
    pub partition: i32,
    /// The offset.
    pub offset: i64,
}

impl fmt::Display for LetterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.partition, self.offset)
    }
}

impl FromStr for LetterId {
    type Err = std::num::ParseIntError;

    /// A bare offset is in partition 0.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (partition, offset) = text.split_once(':').unwrap_or(("0", text));
        Ok(Self { partition: partition.parse()?, offset: offset.parse()? })
    }
}

/// A record of the dead-letter topic.
#[derive(Debug)]
#[non_exhaustive]
pub struct Filed {
    /// Where it lies.
    pub id: LetterId,
    /// When it was written.
    pub written: SystemTime,
    /// `None` if something else, or a newer Spanferry, wrote the record.
    pub letter: Option<DeadLetter>,
    /// Whether a replay for the mailbox's group has delivered it.
    pub replayed: bool,
}

/// The dead letters of a topic as they were when it was opened, and one group's progress in replaying them.
pub struct Mailbox {
    client: BaseConsumer<Diagnostics>,
    topic: String,
    pub(super) group: String,
    watermarks: BTreeMap<i32, Watermarks>,
    /// By partition, the letters that are replayed or not this group's.
    pub(super) done: BTreeMap<i32, Done>,
}

impl Mailbox {
    /// `topic` is the main topic. If it has no dead-letter topic, the mailbox is empty.
    pub fn open(kafka: &KafkaSettings, topic: &str, group: &str) -> Result<Self, kafka::Error> {
        // The progress is the commit of a group that nobody joins.
        let client = kafka.observer(&format!("{group}-dlq-replay"), &[])?;
        let dead_letters = topic_for(topic);
        let partitions = match kafka::find_topic(&client, &dead_letters) {
            // Unless the name is misspelt, that is good news.
            Err(kafka::Error::NoTopic(_)) => kafka::find_topic(&client, topic).map(|_| Vec::new())?,
            found => found?.partitions,
        };
        let watermarks = kafka::watermarks(&client, &dead_letters, &partitions)?;
        let mut done: BTreeMap<i32, Done> = watermarks.keys().map(|&partition| (partition, Done::default())).collect();
        for (partition, commit) in kafka::commits(&client, &dead_letters, &partitions)? {
            let done = done.entry(partition).or_default();
            *done = Done::from_metadata(&commit.metadata);
            done.insert(0..commit.offset);
        }
        Ok(Self { client, topic: dead_letters, group: group.to_owned(), watermarks, done })
    }

    /// Every record, of every group, oldest first.
    pub fn all(&self) -> Result<impl Iterator<Item = Result<Filed, kafka::Error>>, kafka::Error> {
        self.read(self.watermarks.iter().map(|(&partition, marks)| (partition, marks.low..marks.high)).collect())
    }

    /// One record, if it exists.
    pub fn get(&self, id: LetterId) -> Result<Option<Filed>, kafka::Error> {
        let exists =
            self.watermarks.get(&id.partition).is_some_and(|marks| (marks.low..marks.high).contains(&id.offset));
        self.read(exists.then(|| (id.partition, id.offset..id.offset + 1)).into_iter().collect())?.next().transpose()
    }

    /// The records from the first that is not done.
    pub(super) fn unfinished(&self) -> Result<impl Iterator<Item = Result<Filed, kafka::Error>>, kafka::Error> {
        let range = |(partition, marks): (&i32, &Watermarks)| {
            Some((*partition, self.done.get(partition)?.skip(marks.low)..marks.high))
        };
        self.read(self.watermarks.iter().filter_map(range).collect())
    }

    fn read(
        &self,
        ranges: Vec<(i32, Range<i64>)>,
    ) -> Result<impl Iterator<Item = Result<Filed, kafka::Error>>, kafka::Error> {
        Ok(Scan::new(&self.client, &self.topic, ranges)?.map(|record| {
            let record = record?;
            let id = LetterId { partition: record.partition(), offset: record.offset() };
            let letter = DeadLetter::from_record(&record);
            let ours = letter.as_ref().is_some_and(|letter| letter.group == self.group);
            let replayed = ours && self.done.get(&id.partition).is_some_and(|done| done.contains(id.offset));
            Ok(Filed { id, written: kafka::written(&record).unwrap_or(UNIX_EPOCH), letter, replayed })
        }))
    }

    pub(super) fn save(&self, done: &BTreeMap<i32, Done>) -> Result<(), kafka::Error> {
        let commit = |(partition, marks): (&i32, &Watermarks)| {
            let done = done.get(partition)?;
            let offset = done.skip(marks.low);
            Some((*partition, Commit { offset, metadata: done.to_metadata(offset) }))
        };
        let list = kafka::commit_list(&self.topic, self.watermarks.iter().filter_map(commit));
        if list.count() > 0 {
            self.client.commit(&list, CommitMode::Sync)?;
        }
        Ok(())
    }
}
