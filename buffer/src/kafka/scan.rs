//! Reading given ranges of a topic, outside any group's assignment.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Diagnostics, Error};

/// The records in some ranges of offsets, in order within each partition. Iterating blocks.
pub struct Scan<'a> {
    client: &'a BaseConsumer<Diagnostics>,
    topic: &'a str,
    ends: BTreeMap<i32, i64>,
    patience: Duration,
}

impl<'a> Scan<'a> {
    /// `client` must have a [`reader_config`](super::KafkaSettings::reader_config).
    pub fn new(
        client: &'a BaseConsumer<Diagnostics>,
        topic: &'a str,
        ranges: impl IntoIterator<Item = (i32, Range<i64>)>,
    ) -> Result<Self, Error> {
        let (mut starts, mut ends) = (TopicPartitionList::new(), BTreeMap::new());
        for (partition, range) in ranges.into_iter().filter(|(_, range)| !range.is_empty()) {
            starts.add_partition_offset(topic, partition, Offset::Offset(range.start))?;
            ends.insert(partition, range.end);
        }
        client.assign(&starts)?;
        Ok(Self { client, topic, ends, patience: Duration::from_secs(30) })
    }

    /// How long to wait for a record before giving up with an error, 30 seconds by default.
    #[must_use]
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Reads no more of this partition.
    pub fn finish(&mut self, partition: i32) {
        if self.ends.remove(&partition).is_some() {
            let mut list = TopicPartitionList::new();
            list.add_partition(self.topic, partition);
            let _ = self.client.incremental_unassign(&list);
        }
    }
}

impl<'a> Iterator for Scan<'a> {
    type Item = Result<BorrowedMessage<'a>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let started = Instant::now();
        while !self.ends.is_empty() {
            if started.elapsed() > self.patience {
                self.ends.clear();
                return Some(Err(Error::Failed(self.client.context().explain("no records came"))));
            }
            match self.client.poll(Duration::from_millis(200)) {
                Some(Ok(record)) => {
                    let Some(&end) = self.ends.get(&record.partition()) else { continue };
                    if record.offset() + 1 >= end {
                        self.finish(record.partition());
                    }
                    if record.offset() < end {
                        return Some(Ok(record));
                    }
                }
                Some(Err(KafkaError::PartitionEOF(partition))) => self.finish(partition),
                Some(Err(_)) | None => {}
            }
        }
        None
    }
}

impl Drop for Scan<'_> {
    fn drop(&mut self) {
        let _ = self.client.unassign();
    }
}
