//! Spans for the service's own Kafka records, whose headers carry the context.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use rdkafka::consumer::StreamConsumer;
//! use rdkafka::producer::{FutureProducer, FutureRecord};
//! use spanferry_tracer::kafka;
//!
//! # async fn example(producer: FutureProducer, consumer: StreamConsumer) -> Result<(), Box<dyn std::error::Error>> {
//! let record = FutureRecord::to("orders").key("7").payload("paid");
//! kafka::send(&producer, record, Duration::from_secs(5)).await.map_err(|(error, _)| error)?;
//!
//! let record = consumer.recv().await?;
//! kafka::process(&record).in_scope(|| tracing::info!("shipping"));
//! # Ok(())
//! # }
//! ```

use opentelemetry::KeyValue;
use rdkafka::message::{OwnedHeaders, ToBytes};
use rdkafka::producer::future_producer::OwnedDeliveryResult;
use rdkafka::producer::{FutureProducer, FutureRecord};
use rdkafka::util::Timeout;
use rdkafka::{ClientContext, Message};
use spanferry_buffer::kafka::{list_headers, read_headers, write_headers};
use tracing::{Instrument, Span};
use tracing_opentelemetry::OpenTelemetrySpanExt;

use super::{messaging, spans};
use crate::follows_from;
use crate::propagation::Replacement;

/// `FutureProducer::send` in a producer span, which lasts until Kafka answers.
pub async fn send<C, K, P>(
    producer: &FutureProducer<C>,
    mut record: FutureRecord<'_, K, P>,
    queue_timeout: impl Into<Timeout>,
) -> OwnedDeliveryResult
where
    C: ClientContext + 'static,
    K: ToBytes + ?Sized,
    P: ToBytes + ?Sized,
{
    let size = record.payload.map_or(0, |payload| payload.to_bytes().len());
    let (name, attributes) = messaging::describe("kafka", ("send", "send"), record.topic, size);
    let span = spans::outgoing("producer", &name, attributes);
    record.headers = Some(span.in_scope(|| with_context(record.headers.take())));
    let outcome = producer.send(record, queue_timeout).instrument(span.clone()).await;
    match &outcome {
        Ok(delivery) => {
            place(delivery.partition, delivery.offset)
                .into_iter()
                .for_each(|one| span.set_attribute(one.key, one.value));
        }
        Err((error, _)) => {
            let code = error.rdkafka_error_code().map_or("_OTHER".into(), |code| format!("{code:?}"));
            spans::fail(&span, code, error.to_string());
        }
    }
    outcome
}

/// `headers` with the current context in place of any earlier one, for other kinds of producer.
pub fn with_context(headers: Option<OwnedHeaders>) -> OwnedHeaders {
    let (replacement, mut all) = (Replacement::current(), headers.as_ref().map(list_headers).unwrap_or_default());
    all.retain(|(name, _)| replacement.keeps(name));
    all.extend(replacement.ours.into_iter().map(|(name, value)| (name, Some(value.into_bytes()))));
    write_headers(&all).unwrap_or_default()
}

/// A consumer span to handle `record` in. It follows from the span that sent it.
pub fn process(record: &impl Message) -> Span {
    let size = record.payload().map_or(0, <[u8]>::len);
    let (name, mut attributes) = messaging::describe("kafka", ("process", "process"), record.topic(), size);
    attributes.extend(place(record.partition(), record.offset()));
    let headers = read_headers(record);
    let cause = messaging::extract(headers.iter().filter_map(|(name, value)| Some((&**name, value.as_deref()?))));
    follows_from(spans::incoming("consumer", &name, attributes), cause)
}

fn place(partition: i32, offset: i64) -> [KeyValue; 2] {
    [
        KeyValue::new("messaging.destination.partition.id", partition.to_string()),
        KeyValue::new("messaging.kafka.offset", offset),
    ]
}
