//! Looking at a topic, and meddling with it, through a plain Kafka client.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::admin::{AdminClient, AdminOptions, AlterConfig, NewTopic, ResourceSpecifier, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{Header, OwnedHeaders, OwnedMessage};
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::audit::ItemSet;
use crate::{PATIENCE, RUNTIME, Signal, eventually};

const TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub struct Topic {
    pub brokers: String,
    pub name: String,
}

impl Topic {
    /// A name that no other test uses. The topic is not created.
    pub fn unique(brokers: &str) -> Self {
        Self { brokers: brokers.to_owned(), name: format!("spans-{:08x}", fastrand::u32(..)) }
    }

    pub fn config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers).set("allow.auto.create.topics", "false");
        config
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.config().create().unwrap()
    }

    fn reader(&self, group: &str) -> BaseConsumer {
        let mut config = self.config();
        config.set("group.id", group).set("enable.auto.commit", "false").set("enable.partition.eof", "true");
        config.set("fetch.wait.max.ms", "20").create().unwrap()
    }

    pub fn create(&self, partitions: i32, settings: &[(&str, &str)]) {
        self.create_as(NewTopic::new(&self.name, partitions, TopicReplication::Fixed(1)), settings);
    }

    /// With the given brokers for each partition, its leader first.
    pub fn create_on(&self, replicas: &[&[i32]], settings: &[(&str, &str)]) {
        let topic = NewTopic::new(&self.name, replicas.len() as i32, TopicReplication::Variable(replicas));
        self.create_as(topic, settings);
    }

    fn create_as(&self, topic: NewTopic<'_>, settings: &[(&str, &str)]) {
        let topic = NewTopic { config: settings.into(), ..topic };
        RUNTIME.block_on(self.admin().create_topics([&topic], &AdminOptions::new())).unwrap().remove(0).unwrap();
        eventually("the topic exists", || self.leaders().len() == topic.num_partitions as usize);
    }

    pub fn delete(&self) {
        RUNTIME.block_on(self.admin().delete_topics(&[&self.name], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    /// Replaces all of the topic's own settings.
    pub fn configure(&self, settings: &[(&str, &str)]) {
        let change = AlterConfig {
            specifier: ResourceSpecifier::Topic(&self.name),
            entries: settings.iter().copied().collect(),
        };
        RUNTIME.block_on(self.admin().alter_configs([&change], &AdminOptions::new())).unwrap().remove(0).unwrap();
    }

    pub fn setting(&self, key: &str) -> String {
        let specifier = ResourceSpecifier::Topic(&self.name);
        let described = RUNTIME.block_on(self.admin().describe_configs([&specifier], &AdminOptions::new())).unwrap();
        described[0].as_ref().unwrap().get(key).unwrap().value.clone().unwrap()
    }

    /// Each partition's leader and number of in-sync replicas. Empty if the topic is missing.
    pub fn leaders(&self) -> BTreeMap<i32, (i32, usize)> {
        let metadata = self.reader("observer").fetch_metadata(Some(&self.name), TIMEOUT).unwrap();
        let partitions = metadata.topics()[0].partitions().iter();
        partitions.map(|partition| (partition.id(), (partition.leader(), partition.isr().len()))).collect()
    }

    fn list(&self, offset: Offset) -> TopicPartitionList {
        let all = self.leaders().into_keys().map(|partition| ((self.name.clone(), partition), offset));
        TopicPartitionList::from_topic_map(&all.collect()).unwrap()
    }

    /// `Offset::Beginning` or `Offset::End` of each partition.
    pub fn watermarks(&self, which: Offset) -> BTreeMap<i32, i64> {
        offsets(self.reader("observer").offsets_for_times(self.list(which), TIMEOUT).unwrap())
    }

    /// Each partition's commit, with 0 for none.
    pub fn committed(&self, group: &str) -> BTreeMap<i32, i64> {
        offsets(self.reader(group).committed_offsets(self.list(Offset::Invalid), TIMEOUT).unwrap())
    }

    pub fn records(&self) -> Vec<OwnedMessage> {
        let (reader, all) = (self.reader("observer"), self.list(Offset::Beginning));
        reader.assign(&all).unwrap();
        let (mut records, mut ended) = (Vec::new(), std::collections::BTreeSet::new());
        while ended.len() < all.count() {
            match reader.poll(PATIENCE).expect("the topic cannot be read") {
                Ok(record) => records.push(record.detach()),
                Err(KafkaError::PartitionEOF(partition)) => drop(ended.insert(partition)),
                Err(_) => {}
            }
        }
        records
    }

    pub fn spans(&self) -> ItemSet {
        self.items(Signal::Traces)
    }

    pub fn items(&self, signal: Signal) -> ItemSet {
        let mut items = ItemSet::default();
        self.records().iter().for_each(|record| items.add_encoded_as(signal, record.payload().unwrap()));
        items
    }

    /// Writes the values to one partition, without keys.
    pub fn write(&self, partition: i32, values: &[Vec<u8>]) {
        self.write_at(partition, values, None);
    }

    /// Writes one record with a header to partition 0.
    pub fn write_with_header(&self, value: &[u8], key: &str, header: &str) {
        let producer: FutureProducer = self.config().create().unwrap();
        let headers = OwnedHeaders::new().insert(Header { key, value: Some(header) });
        let record = FutureRecord::<(), _>::to(&self.name).partition(0).payload(value).headers(headers);
        RUNTIME.block_on(producer.send(record, TIMEOUT)).unwrap();
    }

    /// With a timestamp in milliseconds since 1970.
    pub fn write_at(&self, partition: i32, values: &[Vec<u8>], timestamp: Option<i64>) {
        self.write_with(&mut self.config(), partition, values, timestamp);
    }

    pub fn write_with(&self, config: &mut ClientConfig, partition: i32, values: &[Vec<u8>], timestamp: Option<i64>) {
        let producer: FutureProducer = config.set("enable.idempotence", "true").create().unwrap();
        let send = |value| {
            producer
                .send_result(FutureRecord {
                    timestamp,
                    ..FutureRecord::<(), _>::to(&self.name).partition(partition).payload(value)
                })
                .unwrap()
        };
        for delivery in values.iter().map(send).collect::<Vec<_>>() {
            RUNTIME.block_on(delivery).unwrap().unwrap();
        }
    }
}

fn offsets(list: TopicPartitionList) -> BTreeMap<i32, i64> {
    list.elements().iter().map(|entry| (entry.partition(), entry.offset().to_raw().unwrap().max(0))).collect()
}
