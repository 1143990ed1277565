//! Being a member of the group: taking partitions, giving them up, pausing and committing.

use std::sync::Arc;
use std::time::Duration;

use metrics::counter;
use parking_lot::Mutex;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::KafkaError;
use rdkafka::{ClientContext, TopicPartitionList};
use spanferry_buffer::kafka::{self, Commit, Diagnostics, Watermarks};

use super::books::Books;
use super::expiry;
use crate::Settings;
use crate::lag::Watch;
use crate::progress::Done;

pub const REBALANCES: &str = "spanferry_consumer_rebalances_total";
/// How long a rebalance waits for requests in flight.
const HANDOVER: Duration = Duration::from_secs(2);

pub type Client = BaseConsumer<Member>;

pub struct Member {
    pub settings: Arc<Settings>,
    pub books: Arc<Mutex<Books>>,
    pub watch: Watch,
    pub diagnostics: Diagnostics,
}

impl Member {
    fn take(&self, client: &Client, partitions: &[i32]) {
        let topic = &self.settings.topic;
        // For counting expired records and resuming live lanes: the client finds its starting offsets by itself.
        let offsets = kafka::commits(client, topic, partitions)
            .and_then(|commits| Ok((commits, kafka::watermarks(client, topic, partitions)?)));
        let (commits, watermarks) = offsets.unwrap_or_default();
        let mut books = self.books.lock();
        for &partition in partitions {
            let (commit, marks) = (commits.get(&partition), watermarks.get(&partition));
            let (start, ahead) = marks.map(|marks| starting_point(&self.settings, partition, commit, *marks)).unzip();
            books.ledger.assign(partition, start, ahead.unwrap_or_default());
            books.committed.extend(commit.map(|commit| (partition, commit.clone())));
        }
        // A pause outlives the assignment in which it was set, so each one starts by saying what it wants.
        let paused = books.backed_up;
        self.set_paused(client, &mut books, partitions, paused);
        self.watch.set_partitions(books.ledger.partitions());
        tracing::info!(?partitions, "took partitions");
    }

    fn give_up(&self, client: &Client, partitions: &[i32]) {
        let mut books = self.books.lock();
        // A lost partition may already have a new owner, whose commits ours must not overwrite.
        if !client.assignment_lost() {
            books.settle(partitions, HANDOVER);
            self.commit(client, &mut books, partitions, true);
        }
        books.release(partitions);
        self.watch.set_partitions(books.ledger.partitions());
        tracing::info!(?partitions, "gave up partitions");
    }

    /// Commits what moved, or with `all`, everything. librdkafka completes it before the next rebalance.
    pub fn commit(&self, client: &Client, books: &mut Books, partitions: &[i32], all: bool) {
        if self.watch.log_was_replaced() {
            return;
        }
        let moved = |&partition: &i32| {
            let commit = books.ledger.commit(partition)?;
            let changed = books.committed.insert(partition, commit.clone()).as_ref() != Some(&commit);
            (changed || all).then_some((partition, commit))
        };
        let list = kafka::commit_list(&self.settings.topic, partitions.iter().filter_map(moved));
        if list.count() > 0
            && let Err(error) = client.commit(&list, CommitMode::Async)
        {
            tracing::warn!("cannot commit, and will try again: {error}");
        }
    }

    pub fn set_paused(&self, client: &Client, books: &mut Books, partitions: &[i32], paused: bool) {
        if partitions.is_empty() {
            return;
        }
        let mut list = TopicPartitionList::new();
        for &partition in partitions {
            list.add_partition(&self.settings.topic, partition);
        }
        match if paused { client.pause(&list) } else { client.resume(&list) } {
            Ok(()) if paused => books.paused.extend(partitions),
            Ok(()) => books.paused.retain(|partition| !partitions.contains(partition)),
            Err(error) => tracing::warn!("cannot pause or resume partitions, and will try again: {error}"),
        }
    }
}

/// Where the client will start, and what a live lane has delivered beyond that. Reports what has expired.
fn starting_point(settings: &Settings, partition: i32, commit: Option<&Commit>, marks: Watermarks) -> (i64, Done) {
    let Some(commit) = commit.filter(|commit| commit.offset <= marks.high) else { return (marks.low, Done::default()) };
    let ahead: Done = Done::from_metadata(&commit.metadata).within(commit.offset..marks.high).collect();
    ahead
        .missing(commit.offset..marks.low)
        .into_iter()
        .for_each(|expired| expiry::report(settings, partition, expired));
    (commit.offset.max(marks.low), ahead)
}

fn numbers(list: &TopicPartitionList) -> Vec<i32> {
    list.elements().iter().map(|entry| entry.partition()).collect()
}

impl ConsumerContext for Member {
    fn pre_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Revoke(list) if list.count() > 0 => {
                counter!(REBALANCES, self.settings.delivery.labels(&[])).increment(1);
                self.give_up(client, &numbers(list));
            }
            _ => {}
        }
    }

    fn post_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) if list.count() > 0 => {
                counter!(REBALANCES, self.settings.delivery.labels(&[])).increment(1);
                self.take(client, &numbers(list));
            }
            _ => {}
        }
    }
}

impl ClientContext for Member {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.diagnostics.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.diagnostics.error(error, reason);
    }
}
