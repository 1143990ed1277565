//! Where dead letters are written.

use std::sync::Arc;
use std::time::Duration;

use spanferry_buffer::kafka::{self, Connection, TopicSpec, TopicWriter, WriterSettings};
use spanferry_schema::Every;

use super::folder::Folder;
use super::{DeadLetter, topic_for};
use crate::Settings;

const PATIENCE: Duration = Duration::from_secs(2);
const MIB: usize = 1 << 20;

pub enum Outlet {
    /// The writer starts at the first letter, so that a pipeline without any needs neither the topic nor the client.
    Topic(Arc<Settings>, Option<TopicWriter>),
    Folder(Folder, Every),
}

/// Letters were not written. The cause is logged, and the outlet has already waited a little.
pub enum Failure {
    /// Nothing can be written just now.
    Closed,
    /// One of the letters may be the cause.
    Refused,
}

impl Outlet {
    /// Returns once the letters are durable.
    pub async fn write(&mut self, letters: Vec<DeadLetter>) -> Result<(), Failure> {
        match self {
            Self::Topic(settings, writer) => {
                let connection = connect(settings, writer).await.map_err(|_| Failure::Closed)?;
                let write = connection.write();
                for letter in &letters {
                    write.send(letter.key.as_deref(), Some(&letter.value), Some(letter.kafka_headers())).await;
                }
                write.confirm().await.map_err(|_| Failure::Refused)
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
                Err(Failure::Refused)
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
    let main_limit = kafka::describe_topic(&settings.kafka, &settings.topic)?.max_message_bytes.unwrap_or(8 * MIB);
    let mut topic = TopicSpec::new(topic_for(&settings.topic));
    (topic.partitions, topic.retention) = (1, None);
    // Not by the brokers that happen to be up: dead letters are often written when something is down.
    let main = kafka::find_topic(&settings.kafka.observer(&settings.group, &[])?, &settings.topic)?;
    topic.replication = Some(main.replication.max(1) as i32);
    // Room for the largest record of the main topic, even if its writer compressed it better, and our headers.
    topic.max_message_bytes = Some((2 * main_limit + MIB).min(1000 * MIB));
    let mut writer = WriterSettings::new(settings.kafka.clone(), topic);
    writer.timeout = Duration::from_secs(15);
    writer.defaults = vec![("compression.type", "zstd")];
    writer.try_oversized = true;
    TopicWriter::start(writer)
}
