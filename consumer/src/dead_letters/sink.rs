//! Where dead letters are written.

use std::sync::Arc;
use std::time::Duration;

use spanferry_buffer::kafka::{self, Connection, TopicWriter, WriterSettings};
use spanferry_schema::LogThrottle;

use super::folder::Folder;
use super::{DeadLetter, topic_spec};
use crate::Settings;
use crate::engine::WriteFailure;

const PATIENCE: Duration = Duration::from_secs(2);
const AFTER_REFUSAL: Duration = Duration::from_millis(200);

pub enum DeadLetterSink {
    /// The writer starts at the first letter, so that a pipeline without any needs neither the topic nor the client.
    Topic(Arc<Settings>, Option<TopicWriter>),
    Folder(Folder, LogThrottle),
}

impl DeadLetterSink {
    /// Returns once the letters are durable. After a failure, it has already waited a little.
    pub async fn write(&mut self, letters: Vec<DeadLetter>) -> Result<(), WriteFailure> {
        match self {
            Self::Topic(settings, writer) => {
                let connection =
                    connect(settings, writer).await.map_err(|error| WriteFailure::Closed(error.to_string()))?;
                let write = connection.write();
                for letter in &letters {
                    write.send(letter.key.as_deref(), Some(&letter.value), Some(letter.kafka_headers())).await;
                }
                let Err(unconfirmed) = write.confirm().await else { return Ok(()) };
                tokio::time::sleep(AFTER_REFUSAL).await;
                Err(WriteFailure::Refused(unconfirmed.error.to_string()))
            }
            Self::Folder(folder, warnings) => {
                let folder = folder.clone();
                let added =
                    tokio::task::spawn_blocking(move || folder.add(&letters).map_err(|error| error.to_string())).await;
                let Err(error) = added.unwrap_or_else(|error| Err(error.to_string())) else { return Ok(()) };
                if warnings.is_due() {
                    tracing::warn!("cannot write dead letters, so their spans stay in the buffer: {error}");
                }
                tokio::time::sleep(PATIENCE).await;
                Err(WriteFailure::Refused(error))
            }
        }
    }
}

async fn connect(settings: &Arc<Settings>, writer: &mut Option<TopicWriter>) -> Result<Arc<Connection>, kafka::Error> {
    if let Some(writer) = writer {
        return writer.connection(PATIENCE).await;
    }
    let settings = Arc::clone(settings);
    let started = tokio::task::spawn_blocking(move || start_writer(&settings)).await;
    match started.unwrap_or_else(|error| Err(kafka::Error::Failed(error.to_string()))) {
        Ok(started) => writer.insert(started).connection(PATIENCE).await,
        Err(error) => {
            tracing::warn!("cannot write dead letters yet, so their commits hold: {error}");
            tokio::time::sleep(PATIENCE).await;
            Err(error)
        }
    }
}

fn start_writer(settings: &Settings) -> Result<TopicWriter, kafka::Error> {
    let main = kafka::find_topic(&settings.kafka.observer(&settings.group, &[])?, &settings.topic)?;
    let main_limit = kafka::describe_topic(&settings.kafka, &settings.topic)?.max_message_bytes;
    let topic = topic_spec(&settings.topic, main.replication, main_limit);
    let mut writer = WriterSettings::new(settings.kafka.clone(), topic);
    writer.signal = settings.delivery.signal;
    writer.timeout = Duration::from_secs(15);
    writer.defaults = vec![("compression.type", "zstd")];
    writer.try_oversized = true;
    TopicWriter::start(writer)
}
