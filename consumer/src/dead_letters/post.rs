//! Writes dead letters, and confirms their spans only once Kafka has them.

use std::collections::VecDeque;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use metrics::counter;
use spanferry_buffer::kafka::{self, Connection, TopicSpec, TopicWriter, WriterSettings};
use tokio::sync::mpsc::UnboundedReceiver;

use super::{DeadLetter, Kind, topic_for};
use crate::Settings;
use crate::parcel::{Lease, Report, Source};

const SPANS: &str = "spanferry_spans_dead_lettered_total";
const LETTERS: &str = "spanferry_dead_letters_total";
const LETTERS_PER_WRITE: usize = 256;
const MIB: usize = 1 << 20;

#[derive(Debug)]
pub enum Mail {
    /// A letter, and the parts that it settles.
    Letter(Box<DeadLetter>, Vec<Source>),
    Abandon(Vec<Lease>),
}

struct Pending {
    letter: Box<DeadLetter>,
    sources: Vec<Source>,
    /// It goes alone from now on, in case it is the cause.
    failed: bool,
}

pub struct Post {
    settings: Arc<Settings>,
    reports: mpsc::Sender<Report>,
    /// Started at the first letter, so that a pipeline without any needs neither the topic nor the client.
    writer: Option<TopicWriter>,
    /// Bounded by the reader's ledger, which holds each letter's record until it is confirmed.
    queue: VecDeque<Pending>,
}

impl Post {
    pub fn new(settings: Arc<Settings>, reports: mpsc::Sender<Report>) -> Self {
        for kind in Kind::ALL {
            counter!(SPANS, "reason" => kind.name()).increment(0);
            counter!(LETTERS, "reason" => kind.name()).increment(0);
        }
        Self { settings, reports, writer: None, queue: VecDeque::new() }
    }

    pub async fn run(mut self, mut inbox: UnboundedReceiver<Mail>) {
        while !inbox.is_closed() {
            if self.queue.is_empty() {
                let Some(mail) = inbox.recv().await else { return };
                self.receive(mail);
            }
            while let Ok(mail) = inbox.try_recv() {
                self.receive(mail);
            }
            if !self.queue.is_empty() && self.write_some().await.is_err() {
                let waiting = self.queue.iter().flat_map(|pending| pending.sources.iter().copied());
                let _ = self.reports.send(Report::Stuck(waiting.collect()));
            }
        }
    }

    fn receive(&mut self, mail: Mail) {
        match mail {
            Mail::Letter(mut letter, sources) => {
                (letter.group, letter.topic) = (self.settings.group.clone(), self.settings.topic.clone());
                self.queue.push_back(Pending { letter, sources, failed: false });
            }
            Mail::Abandon(leases) => {
                self.queue.retain_mut(|pending| {
                    pending.sources.retain(|source| !leases.contains(&source.lease));
                    !pending.sources.is_empty()
                });
            }
        }
    }

    async fn write_some(&mut self) -> Result<(), kafka::Error> {
        let connection = self.connect().await?;
        let count = self.queue.iter().take(LETTERS_PER_WRITE).take_while(|pending| !pending.failed).count().max(1);
        let write = connection.write();
        for Pending { letter, .. } in self.queue.iter().take(count) {
            write.send(letter.key.as_deref(), Some(&letter.value), Some(letter.kafka_headers())).await;
        }
        if let Err(unconfirmed) = write.confirm().await {
            self.queue.iter_mut().take(count).for_each(|pending| pending.failed = true);
            self.queue.rotate_left(count);
            return Err(unconfirmed.error);
        }
        for (index, Pending { letter, sources, .. }) in self.queue.drain(..count).enumerate() {
            let DeadLetter { kind, partition, offset, spans, reason, .. } = *letter;
            if index == 0 {
                tracing::warn!(
                    count,
                    kind = kind.name(),
                    partition,
                    offset,
                    "wrote dead letters, the first because: {reason}"
                );
            }
            counter!(SPANS, "reason" => kind.name()).increment(spans);
            counter!(LETTERS, "reason" => kind.name()).increment(1);
            let _ = self.reports.send(Report::Confirmed(sources));
        }
        Ok(())
    }

    async fn connect(&mut self) -> Result<Arc<Connection>, kafka::Error> {
        const PATIENCE: Duration = Duration::from_secs(2);
        if let Some(writer) = &self.writer {
            return writer.connection(PATIENCE).await;
        }
        let settings = Arc::clone(&self.settings);
        let started = tokio::task::spawn_blocking(move || start_writer(&settings)).await;
        match started.unwrap_or_else(|error| Err(kafka::Error::Failed(error.to_string()))) {
            Ok(writer) => self.writer.insert(writer).connection(PATIENCE).await,
            Err(error) => {
                tracing::warn!("cannot write dead letters yet, so their commits hold: {error}");
                tokio::time::sleep(PATIENCE).await;
                Err(error)
            }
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
