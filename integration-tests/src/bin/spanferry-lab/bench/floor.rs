//! Bare librdkafka with Spanferry's settings: no HTTP, no parsing, no backend. It runs in this process, which
//! does nothing else meanwhile.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use rdkafka::{Message, Offset, TopicPartitionList};
use spanferry_buffer::kafka::KafkaSettings;
use spanferry_integration_tests::PATIENCE;
use spanferry_integration_tests::topic::Topic;
use spanferry_schema::SpanBatch;

use super::usage::{Meter, Usage};
use super::workload::Workload;

pub fn run(topic: &Topic, workload: &Workload) -> (Usage, Usage) {
    let mut records = Vec::new();
    for request in &workload.requests {
        let batch = SpanBatch::parse(request.clone()).unwrap().batch;
        let mut cut = batch.records(1_000_000);
        while let Some(record) = cut.next_record() {
            records.push((record.trace_id.key(), record.value.to_vec()));
        }
    }
    (produce(topic, &records), consume(topic, &records))
}

fn produce(topic: &Topic, records: &[([u8; 32], Vec<u8>)]) -> Usage {
    let mut config = topic.config();
    config.set("enable.idempotence", "true").set("compression.type", "lz4").set("partitioner", "fnv1a_random");
    let producer: ThreadedProducer<DefaultProducerContext> =
        config.set("queue.buffering.max.kbytes", "32768").create().unwrap();
    producer.client().fetch_metadata(Some(&topic.name), PATIENCE).unwrap();
    let meter = Meter::start(std::process::id());
    for (key, value) in records {
        while producer.send(BaseRecord::to(&topic.name).key(key).payload(value)).is_err() {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    producer.flush(PATIENCE).unwrap();
    meter.read()
}

fn consume(topic: &Topic, records: &[([u8; 32], Vec<u8>)]) -> Usage {
    let consumer: BaseConsumer =
        KafkaSettings::new(&topic.brokers).reader_config("floor", &[]).unwrap().create().unwrap();
    let starts = topic.leaders().into_keys().map(|partition| ((topic.name.clone(), partition), Offset::Offset(0)));
    let meter = Meter::start(std::process::id());
    consumer.assign(&TopicPartitionList::from_topic_map(&starts.collect()).unwrap()).unwrap();
    let sizes = std::iter::repeat_with(|| consumer.poll(PATIENCE).expect("records are missing")).flatten();
    let bytes: usize = sizes.map(|record| record.payload().unwrap().len()).take(records.len()).sum();
    let usage = meter.read();
    assert_eq!(bytes, records.iter().map(|(_, value)| value.len()).sum::<usize>());
    usage
}
