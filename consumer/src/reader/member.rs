//! Being a member of the group: taking partitions, giving them up, pausing and committing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rdkafka::client::OAuthToken;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, CommitMode, Consumer, ConsumerContext, Rebalance};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::{ClientContext, Offset, TopicPartitionList};
use spanferry_buffer::kafka::{self, Commit, Diagnostics};

use super::commits::CommitFailures;
use super::positions;
use super::state::ReaderState;
use crate::Settings;
use crate::lag::PartitionMonitor;

pub const REBALANCES: &str = "spanferry_consumer_rebalances_total";

pub type Client = BaseConsumer<Member>;

pub struct Member {
    pub settings: Arc<Settings>,
    pub state: Arc<Mutex<ReaderState>>,
    pub monitor: PartitionMonitor,
    pub diagnostics: Diagnostics,
    pub commit_failures: Mutex<CommitFailures>,
}

impl Member {
    /// Before the client has the partitions. Their first fetch must not be out of range, which would reset them.
    fn find_starts(&self, client: &Client, assignment: &TopicPartitionList) {
        let mut state = self.state.lock();
        numbers(assignment).into_iter().for_each(|partition| state.cursors.add(partition));
        // The poll loop tries again, and reports a failure.
        let _ = positions::start(client, &mut state);
        for mut entry in assignment.elements() {
            let start = state.next_offset(entry.partition()).unwrap_or(0);
            let _ = entry.set_offset(Offset::Offset(start));
        }
    }

    fn take(&self, client: &Client, partitions: &[i32]) {
        let mut state = self.state.lock();
        state.horizon = self.monitor.horizon();
        positions::seek(client, &mut state);
        // The group has just answered, and the first commit need not be waited for.
        state.engine.lock().commit_arrived(Instant::now());
        // A pause outlives the assignment in which it was set, so each one starts by saying what it wants.
        let paused = state.backed_up;
        self.set_paused(client, &mut state, partitions, paused);
        self.monitor.set_partitions(state.cursors.partitions());
        tracing::info!(?partitions, "took partitions");
    }

    fn give_up(&self, client: &Client, partitions: &[i32]) {
        let mut state = self.state.lock();
        // A lost partition may already have a new owner, whose commits ours must not overwrite.
        if !client.assignment_lost() {
            state.engine.hand_over(partitions, self.settings.delivery.shutdown_timeout);
            self.commit(client, &mut state, partitions, true);
        }
        state.release(partitions);
        self.monitor.set_partitions(state.cursors.partitions());
        tracing::info!(?partitions, "gave up partitions");
    }

    /// Commits what moved, or with `all`, everything. librdkafka completes it before the next rebalance.
    pub fn commit(&self, client: &Client, state: &mut ReaderState, partitions: &[i32], all: bool) {
        if let Some(list) = self.commit_list(state, partitions, all)
            && let Err(error) = client.commit(&list, CommitMode::Async)
        {
            self.commit_failures.lock().note(&self.settings, &error.to_string());
        }
    }

    /// The last commit before stopping. It fails while the group rebalances, as it does when several members stop.
    pub fn commit_last(&self, client: &Client, state: &mut ReaderState, partitions: &[i32]) {
        // Waiting for brokers that are down would only hold up the exit.
        if !self.monitor.topic_is_there() {
            return self.commit(client, state, partitions, true);
        }
        let Some(list) = self.commit_list(state, partitions, true) else { return };
        let started = Instant::now();
        while !client.assignment_lost()
            && let Err(error) = client.commit(&list, CommitMode::Sync)
        {
            let may_pass =
                matches!(error.rdkafka_error_code(), Some(Code::RebalanceInProgress | Code::IllegalGeneration));
            if !may_pass || started.elapsed() > self.settings.delivery.shutdown_timeout / 4 {
                return tracing::warn!(
                    "the last commit failed, so spans since the one before are delivered again: {error}"
                );
            }
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    fn commit_list(&self, state: &mut ReaderState, partitions: &[i32], all: bool) -> Option<TopicPartitionList> {
        if self.monitor.log_was_replaced() {
            return None;
        }
        let refuses_metadata = self.commit_failures.lock().refuses_metadata;
        let commits = state.engine.lock().commits(partitions, Instant::now());
        let moved = |(partition, mut commit): (i32, Commit)| {
            if refuses_metadata {
                commit.metadata.clear();
            }
            let changed = state.committed.insert(partition, commit.clone()).as_ref() != Some(&commit);
            (changed || all).then_some((partition, commit))
        };
        let list = kafka::commit_list(&self.settings.topic, commits.into_iter().filter_map(moved));
        (list.count() > 0).then_some(list)
    }

    pub fn set_paused(&self, client: &Client, state: &mut ReaderState, partitions: &[i32], paused: bool) {
        if partitions.is_empty() {
            return;
        }
        let mut list = TopicPartitionList::new();
        for &partition in partitions {
            list.add_partition(&self.settings.topic, partition);
        }
        match if paused { client.pause(&list) } else { client.resume(&list) } {
            Ok(()) if paused => state.paused.extend(partitions),
            Ok(()) => state.paused.retain(|partition| !partitions.contains(partition)),
            Err(error) => tracing::warn!("cannot pause or resume partitions, and will try again: {error}"),
        }
    }
}

fn numbers(list: &TopicPartitionList) -> Vec<i32> {
    list.elements().iter().map(|entry| entry.partition()).collect()
}

impl ConsumerContext for Member {
    fn pre_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Revoke(list) if list.count() > 0 => {
                self.settings.delivery.meter().counter(REBALANCES).increment(1);
                self.give_up(client, &numbers(list));
            }
            Rebalance::Assign(list) if list.count() > 0 => self.find_starts(client, list),
            _ => {}
        }
    }

    fn post_rebalance(&self, client: &Client, rebalance: &Rebalance<'_>) {
        match rebalance {
            Rebalance::Assign(list) if list.count() > 0 => {
                self.settings.delivery.meter().counter(REBALANCES).increment(1);
                self.take(client, &numbers(list));
            }
            _ => {}
        }
    }
}

impl ClientContext for Member {
    const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

    fn generate_oauth_token(&self, config: Option<&str>) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        self.diagnostics.generate_oauth_token(config)
    }

    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // For a commit that is not awaited, librdkafka has no event, only this line.
        if facility == "COMMITFAIL" {
            self.commit_failures
                .lock()
                .note(&self.settings, message.split_once("]: ").map_or(message, |(_, text)| text));
            // So that all are sent again, even where only the metadata had changed.
            self.state.lock().committed.clear();
        }
        // Likewise for a connection that ends.
        if facility == "FAIL" {
            self.state.lock().cursors.connection_failed();
        }
        self.diagnostics.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.diagnostics.error(error, reason);
    }
}
