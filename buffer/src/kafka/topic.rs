//! Finding and describing topics. Every call here blocks.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::ClientContext;
use rdkafka::client::Client;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::metadata::Metadata;

use super::{Diagnostics, Error};

/// Why a compacted topic is not written to.
pub const COMPACTED: &str =
    "it is compacted, which would keep only the last record of each trace; set cleanup.policy=delete";
/// What is wrong with a topic that takes its records' times from their writers.
pub const WRITERS_CLOCK: &str = "retention goes by the clocks of its writers, so a slow one loses spans at once and a \
    fast one has them refused; set message.timestamp.type=LogAppendTime";
/// Why a partition cannot be used while no broker serves it.
pub const NO_LEADER: &str = "it has no leader; start a broker that has one of its replicas";
/// librdkafka gives up on a connection well before this. It is for a name lookup or a login that never ends.
const LONGEST_CONNECT: Duration = Duration::from_secs(180);

/// A topic, and how to create it if it is missing. An existing topic is never changed.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct TopicSpec {
    /// The topic's name.
    pub name: String,
    /// 12 by default. This many consumers can share the work.
    pub partitions: i32,
    /// By default 3, or the number of brokers if there are fewer.
    pub replication: Option<i32>,
    /// 72 hours by default; `None` keeps records for good.
    pub retention: Option<Duration>,
    /// The broker's default if `None`.
    pub max_message_bytes: Option<usize>,
}

impl TopicSpec {
    /// A topic with the defaults.
    pub fn new(name: impl Into<String>) -> Self {
        let retention = Some(Duration::from_secs(72 * 3600));
        Self { name: name.into(), partitions: 12, replication: None, retention, max_message_bytes: None }
    }

    /// Checks the name against Kafka's rules.
    pub fn validate(&self) -> Result<(), Error> {
        let legal = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        if (1..=249).contains(&self.name.len()) && self.name.bytes().all(legal) {
            return Ok(());
        }
        Err(Error::Settings(format!(
            "{:?} is no topic name; use up to 249 letters, digits, `.`, `_` and `-`",
            self.name
        )))
    }
}

/// A topic as the brokers report it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Topic {
    /// All partition numbers, in order.
    pub partitions: Vec<i32>,
    /// The partitions that no broker serves just now.
    pub leaderless: Vec<i32>,
    /// The fewest replicas that any partition has.
    pub replication: usize,
    /// The broker that serves each partition that has one.
    pub leaders: BTreeMap<i32, i32>,
    /// How many replicas of each partition are in sync.
    pub in_sync: BTreeMap<i32, usize>,
}

impl Topic {
    /// Those of the partitions that have a leader, in one list per leader.
    pub fn by_leader(&self, partitions: &[i32]) -> Vec<Vec<i32>> {
        let mut lists: BTreeMap<i32, Vec<i32>> = BTreeMap::new();
        for partition in partitions {
            if let Some(&leader) = self.leaders.get(partition) {
                lists.entry(leader).or_default().push(*partition);
            }
        }
        lists.into_values().collect()
    }
}

/// The topic settings that matter to the guarantee.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct TopicConfig {
    /// `max.message.bytes`. `None` if the settings cannot be read.
    pub max_message_bytes: Option<usize>,
    /// `retention.ms`, if it is limited.
    pub retention: Option<Duration>,
    /// `retention.bytes`, per partition, if it is limited.
    pub retention_bytes: Option<u64>,
    /// `min.insync.replicas`.
    pub min_in_sync: Option<usize>,
    /// Whether `cleanup.policy` keeps only the last record of each key.
    pub compacted: bool,
    /// `unclean.leader.election.enable`.
    pub unclean_election: bool,
    /// Whether `message.timestamp.type` takes a record's time from its writer, and not from the broker.
    pub writers_clock: bool,
}

/// Looks a topic up, naming the cause if the brokers cannot be reached. A new client gets as long to connect as
/// librdkafka keeps trying.
pub fn find_topic(client: &BaseConsumer<Diagnostics>, name: &str) -> Result<Topic, Error> {
    let metadata =
        until_connected(client.context(), || serve_events(client), |wait| client.fetch_metadata(Some(name), wait))?;
    read_metadata(&metadata, name)
}

/// The names of the topics that this client may see, in order.
pub fn list_topics(client: &BaseConsumer<Diagnostics>) -> Result<Vec<String>, Error> {
    let metadata =
        until_connected(client.context(), || serve_events(client), |wait| client.fetch_metadata(None, wait))?;
    let mut names = Vec::from_iter(metadata.topics().iter().map(|topic| topic.name().to_owned()));
    names.sort();
    Ok(names)
}

fn serve_events(client: &BaseConsumer<Diagnostics>) {
    // The queued events end when the queue is empty.
    let _ = (0..100).take_while(|_| client.poll(Duration::from_millis(2)).is_some()).count();
}

/// Like [`find_topic`], for a client that is connected and is polled elsewhere.
pub fn look_up_topic<C: ClientContext>(client: &Client<C>, name: &str, patience: Duration) -> Result<Topic, Error> {
    let metadata =
        client.fetch_metadata(Some(name), patience).map_err(|error| Error::Unreachable(error.to_string()))?;
    read_metadata(&metadata, name)
}

/// Repeats a client's first call for as long as the client is still connecting. Later calls get one attempt.
pub(super) fn until_connected<T>(
    diagnostics: &Diagnostics,
    serve_events: impl Fn(),
    call: impl Fn(Duration) -> Result<T, KafkaError>,
) -> Result<T, Error> {
    let started = Instant::now();
    let mut wait = diagnostics.patience();
    // One of them may ask for a login token.
    serve_events();
    loop {
        let error = match call(wait) {
            Ok(answer) => {
                diagnostics.connect_time.get_or_init(|| started.elapsed());
                return Ok(answer);
            }
            Err(error) => error,
        };
        serve_events();
        let was_connected = diagnostics.connect_time.get().is_some();
        if was_connected || diagnostics.cannot_connect() || started.elapsed() > LONGEST_CONNECT {
            return Err(Error::Unreachable(diagnostics.explain(error)));
        }
        if error.rdkafka_error_code() == Some(Code::OperationTimedOut) {
            wait *= 2;
        }
        std::thread::sleep(Duration::from_millis(50));
    }
}

pub(super) fn read_metadata(metadata: &Metadata, name: &str) -> Result<Topic, Error> {
    let topic = metadata.topics().first().ok_or_else(|| Error::NoTopic(name.to_owned()))?;
    match topic.error().map(Code::from) {
        None => {}
        Some(Code::UnknownTopicOrPartition) => return Err(Error::NoTopic(name.to_owned())),
        Some(code) => return Err(Error::Topic { topic: name.to_owned(), cause: code.to_string() }),
    }
    let all = topic.partitions();
    let in_sync: BTreeMap<i32, usize> = all.iter().map(|partition| (partition.id(), partition.isr().len())).collect();
    let served = all.iter().filter(|partition| partition.leader() >= 0);
    let leaders: BTreeMap<i32, i32> = served.map(|partition| (partition.id(), partition.leader())).collect();
    Ok(Topic {
        partitions: in_sync.keys().copied().collect(),
        leaderless: in_sync.keys().copied().filter(|partition| !leaders.contains_key(partition)).collect(),
        replication: all.iter().map(|partition| partition.replicas().len()).min().unwrap_or(0),
        leaders,
        in_sync,
    })
}

/// Asks all leaders at once, so that one that is silent delays no other.
pub(super) fn ask_each<T: Send>(lists: Vec<Vec<i32>>, ask: impl Fn(&[i32]) -> T + Sync) -> Vec<(Vec<i32>, T)> {
    let answers: Vec<T> = std::thread::scope(|scope| {
        let ask = &ask;
        let start = |list| std::thread::Builder::new().spawn_scoped(scope, move || ask(list)).ok();
        let threads = Vec::from_iter(lists.iter().map(|list| start(list.as_slice())));
        let finish = |(thread, list): (Option<std::thread::ScopedJoinHandle<'_, T>>, &Vec<i32>)| {
            thread.and_then(|thread| thread.join().ok()).unwrap_or_else(|| ask(list))
        };
        threads.into_iter().zip(&lists).map(finish).collect()
    });
    lists.into_iter().zip(answers).collect()
}
