//! Finding, creating and describing topics. Every call here blocks.

use std::time::Duration;

use futures_executor::block_on;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};

use super::{Diagnostics, Error, KafkaSettings};

/// Why a compacted topic is not written to.
pub const COMPACTED: &str =
    "it is compacted, which would keep only the last record of each trace; set cleanup.policy=delete";
const METADATA_TIMEOUT: Duration = Duration::from_secs(3);
const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);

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
}

/// The topic settings that matter to the guarantee.
#[derive(Debug, Clone, Default)]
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
}

/// Looks a topic up, naming the cause if the brokers cannot be reached.
pub fn find_topic(client: &BaseConsumer<Diagnostics>, name: &str) -> Result<Topic, Error> {
    let metadata = client.fetch_metadata(Some(name), METADATA_TIMEOUT).map_err(|error| {
        // Serves the queued events, among which is the cause. They end when the queue is empty.
        (0..100).take_while(|_| client.poll(Duration::from_millis(5)).is_some()).count();
        Error::Unreachable(client.context().explain(error))
    })?;
    let topic = metadata.topics().first().ok_or_else(|| Error::NoTopic(name.to_owned()))?;
    match topic.error().map(Code::from) {
        None => {}
        Some(Code::UnknownTopicOrPartition) => return Err(Error::NoTopic(name.to_owned())),
        Some(code) => return Err(Error::Topic { topic: name.to_owned(), cause: code.to_string() }),
    }
    let all = topic.partitions();
    let mut partitions: Vec<i32> = all.iter().map(|partition| partition.id()).collect();
    partitions.sort_unstable();
    Ok(Topic {
        partitions,
        leaderless: all.iter().filter(|partition| partition.leader() < 0).map(|partition| partition.id()).collect(),
        replication: all.iter().map(|partition| partition.replicas().len()).min().unwrap_or(0),
    })
}

/// Reads a topic's settings. Without the DescribeConfigs right, they are all unset.
pub fn describe_topic(kafka: &KafkaSettings, name: &str) -> Result<TopicConfig, Error> {
    let admin = admin(kafka)?;
    // Any broker can say. Left to itself, the client would wait for the controller.
    let broker =
        admin.inner().fetch_metadata(Some(name), METADATA_TIMEOUT)?.brokers().first().map(|broker| broker.id());
    let options = admin_options().broker_id(broker);
    let described = match block_on(admin.describe_configs([&ResourceSpecifier::Topic(name)], &options)) {
        // Some Kafka-compatible services lack this call.
        Err(KafkaError::AdminOp(Code::UnsupportedFeature)) => Vec::new(),
        described => described?,
    };
    let Some(Ok(resource)) = described.first() else { return Ok(TopicConfig::default()) };
    let value = |key| resource.get(key).and_then(|entry| entry.value.as_deref());
    // No limit is -1, which does not parse.
    let number = |key| value(key).and_then(|text| text.parse::<u64>().ok());
    Ok(TopicConfig {
        max_message_bytes: number("max.message.bytes").map(|bytes| bytes as usize),
        retention: number("retention.ms").map(Duration::from_millis),
        retention_bytes: number("retention.bytes"),
        min_in_sync: number("min.insync.replicas").map(|replicas| replicas as usize),
        compacted: value("cleanup.policy").is_some_and(|policy| policy.contains("compact")),
        unclean_election: value("unclean.leader.election.enable") == Some("true"),
    })
}

/// Asks whether the topic could be created, without creating it.
pub fn check_creation(kafka: &KafkaSettings, name: &str) -> Result<(), Error> {
    let topic = NewTopic::new(name, 1, TopicReplication::Fixed(1));
    match block_on(admin(kafka)?.create_topics([&topic], &admin_options().validate_only(true)))?.pop() {
        Some(Err((topic, code))) => Err(Error::CannotCreate { topic, cause: code.to_string() }),
        _ => Ok(()),
    }
}

/// Creates the topic if it is missing, and succeeds once every partition can be written.
pub(super) fn ensure(kafka: &KafkaSettings, spec: &TopicSpec) -> Result<(), Error> {
    let client: BaseConsumer<Diagnostics> = kafka.client_config(&[])?.create_with_context(Diagnostics::default())?;
    let mut found = find_topic(&client, &spec.name);
    if let Err(Error::NoTopic(_)) = found {
        let brokers = client.fetch_metadata(Some(&spec.name), METADATA_TIMEOUT)?.brokers().len();
        create(kafka, spec, brokers)?;
        // Brokers learn of a new topic a moment after the controller confirmed it.
        for _ in 0..40 {
            found = find_topic(&client, &spec.name);
            if !matches!(found, Err(Error::NoTopic(_))) {
                break;
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
    match found?.leaderless {
        leaderless if leaderless.is_empty() => Ok(()),
        leaderless => {
            Err(Error::Topic { topic: spec.name.clone(), cause: format!("partitions {leaderless:?} have no leader") })
        }
    }
}

fn create(kafka: &KafkaSettings, spec: &TopicSpec, brokers: usize) -> Result<(), Error> {
    let replication = spec.replication.unwrap_or(brokers.clamp(1, 3) as i32);
    let retention_ms = spec.retention.map_or("-1".to_owned(), |retention| retention.as_millis().to_string());
    let max_message_bytes = spec.max_message_bytes.map(|bytes| bytes.to_string());
    let mut topic = NewTopic::new(&spec.name, spec.partitions, TopicReplication::Fixed(replication))
        .set("retention.ms", &retention_ms)
        // A cluster's defaults might compact by trace ID, cap the size, or elect a replica that lacks records.
        .set("cleanup.policy", "delete")
        .set("retention.bytes", "-1")
        .set("unclean.leader.election.enable", "false")
        .set("min.insync.replicas", if replication >= 3 { "2" } else { "1" });
    if let Some(bytes) = &max_message_bytes {
        topic = topic.set("max.message.bytes", bytes);
    }
    match block_on(admin(kafka)?.create_topics([&topic], &admin_options()))?.pop() {
        Some(Err((_, Code::TopicAlreadyExists))) => Ok(()),
        Some(Err((topic, code))) => Err(Error::CannotCreate { topic, cause: code.to_string() }),
        _ => {
            tracing::info!(topic = spec.name, spec.partitions, replication, retention_ms, "created the topic");
            if spec.replication.is_none() && replication < 3 {
                tracing::warn!(topic = spec.name, "only {brokers} of the 3 brokers that safe replication needs are up");
            }
            Ok(())
        }
    }
}

fn admin(kafka: &KafkaSettings) -> Result<AdminClient<Diagnostics>, Error> {
    Ok(kafka.client_config(&[])?.create_with_context(Diagnostics::default())?)
}

fn admin_options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(ADMIN_TIMEOUT)).operation_timeout(Some(ADMIN_TIMEOUT))
}
