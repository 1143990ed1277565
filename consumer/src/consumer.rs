use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use spanferry_buffer::disk::{self, DiskStorer};
use spanferry_buffer::kafka::{self, TopicSpec};
use spanferry_schema::{Signal, Storer};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Instrument;

use crate::dead_letters::{self, DeadLetterSink, DeadLetterWriter, Folder, LOCAL};
use crate::driver::{Driver, EngineHandle};
use crate::lag::PartitionMonitor;
use crate::reader::{self, DiskReader};
use crate::{CatchUp, DeliverySettings, Settings, Status};

/// Why a [`Consumer`] could not start. Kafka or the backend being down is no reason.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The settings are invalid.
    #[error(transparent)]
    Kafka(#[from] kafka::Error),
    /// The disk log cannot be read.
    #[error(transparent)]
    Disk(#[from] disk::Error),
    /// The backend does not take what the topic or the log holds.
    #[error("the backend does not take {0}")]
    Signal(Signal),
    /// Tail sampling reads each partition in order.
    #[error("tail sampling needs the records in order, so it cannot go with live-first; leave out one of them")]
    LiveFirstSampling,
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// A running member of a consumer group, or the reader of a disk log. Dropping it stops it in the background.
pub struct Consumer {
    shutdown_timeout: Duration,
    status: Status,
    /// Ends when the reader has.
    delivery: JoinHandle<()>,
    stop: DropGuard,
}

impl Consumer {
    /// Starts draining the topic into `backend`. Call it within a Tokio runtime.
    pub fn start(mut settings: Settings, backend: Arc<dyn Storer>) -> Result<Self, StartError> {
        check_signal(settings.delivery.signal, &backend)?;
        if settings.delivery.signal.is_ordered() {
            settings.catch_up = CatchUp::Ordered;
        }
        if settings.catch_up == CatchUp::LiveFirst && settings.delivery.sampling().is_some() {
            return Err(StartError::LiveFirstSampling);
        }
        TopicSpec::new(&settings.topic).validate()?;
        TopicSpec::new(dead_letters::topic_for(&settings.topic)).validate()?;
        reader::check(&settings)?;
        let settings = Arc::new(settings);
        let sink = DeadLetterSink::Topic(Arc::clone(&settings), None);
        let (consumer, mut engine) = Self::deliver(&settings.delivery, backend, sink, &settings.topic, &settings.group);
        engine.lock().allow_postponing(&settings.records.forward_headers);
        let second_handle = engine.share();
        let monitor = PartitionMonitor::new(consumer.status(), settings.drains_evenly());
        let shared = || (Arc::clone(&settings), monitor.clone(), consumer.stop.token().clone());
        spawn("kafka-lag", shared(), |(settings, monitor, stop)| monitor.run(&settings, &stop))?;
        spawn("kafka-postponed", shared(), |(settings, _, stop)| {
            reader::postponed::run(&settings, second_handle, &stop)
        })?;
        if settings.delivery.sampling().is_some() {
            let handle = engine.share();
            spawn("kafka-kept", shared(), |(settings, monitor, stop)| {
                reader::kept::run(&settings, handle, monitor.status(), &stop);
            })?;
        }
        spawn("kafka-reader", shared(), |(settings, monitor, stop)| reader::run(&settings, engine, &monitor, &stop))?;
        Ok(consumer)
    }

    /// Starts draining a disk log in the same way, with dead letters in a folder. Call it before appending to `buffer`.
    pub fn start_on_disk(
        buffer: Arc<DiskStorer>,
        dead_letters: &Path,
        mut settings: DeliverySettings,
        backend: Arc<dyn Storer>,
    ) -> Result<Self, StartError> {
        settings.signal = buffer.signal();
        check_signal(settings.signal, &backend)?;
        let inherited = disk::survey(buffer.log().path())?.entries;
        let sink = DeadLetterSink::Folder(Folder::new(dead_letters), Default::default());
        let (consumer, engine) = Self::deliver(&settings, backend, sink, LOCAL, LOCAL);
        spawn("disk-reader", (consumer.status(), consumer.stop.token().clone()), move |(status, stop)| {
            let is_sampling = settings.sampling().is_some();
            DiskReader { buffer: &buffer, engine, inherited, is_sampling }.run(&settings, &status, &stop);
        })?;
        Ok(consumer)
    }

    /// Starts everything but the reader, which gets the engine.
    fn deliver(
        settings: &DeliverySettings,
        backend: Arc<dyn Storer>,
        sink: DeadLetterSink,
        topic: &str,
        group: &str,
    ) -> (Self, EngineHandle) {
        let status = Status::default();
        let writer = DeadLetterWriter::new(sink, topic, group, settings);
        let (driver, engine) = Driver::new(settings, status.clone());
        let delivery = tokio::spawn(driver.run(backend, writer).in_current_span());
        let stop = CancellationToken::new().drop_guard();
        (Self { shutdown_timeout: settings.shutdown_timeout, status, delivery, stop }, engine)
    }

    /// A live view of lag and of the backend.
    pub fn status(&self) -> Status {
        self.status.clone()
    }

    /// Runs until `shutdown`, then finishes what is in flight, commits and leaves the group.
    /// It returns within the shutdown timeout, even if the brokers never answer.
    pub async fn run_until(mut self, shutdown: impl Future<Output = ()>) -> Result<(), Crashed> {
        tokio::select! {
            _ = &mut self.delivery => return Err(Crashed),
            () = shutdown => drop(self.stop),
        }
        if tokio::time::timeout(self.shutdown_timeout, &mut self.delivery).await.is_err() {
            tracing::warn!("stopping took too long; spans after the last commit will be delivered again");
            self.delivery.abort();
        }
        Ok(())
    }
}

/// A thread or task of the consumer ended by itself, which is a bug here or in the backend's storer.
#[derive(Debug, thiserror::Error)]
#[error("the consumer stopped unexpectedly; start it again, and it goes on from its last commit")]
#[non_exhaustive]
pub struct Crashed;

fn check_signal(signal: Signal, backend: &Arc<dyn Storer>) -> Result<(), StartError> {
    if backend.takes(signal) { Ok(()) } else { Err(StartError::Signal(signal)) }
}

fn spawn<T: Send + 'static>(name: &str, state: T, run: impl FnOnce(T) + Send + 'static) -> std::io::Result<()> {
    let span = tracing::Span::current();
    std::thread::Builder::new().name(name.into()).spawn(move || span.in_scope(|| run(state))).map(drop)
}
