use std::sync::{Arc, mpsc};

use spanferry_buffer::kafka::{self, TopicSpec};
use spanferry_schema::Storer;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::dead_letters::{self, Post};
use crate::delivery::{Advice, Delivery};
use crate::lag::Watch;
use crate::reader::{self, Books};
use crate::{Settings, Status};

/// Why a [`Consumer`] could not start. Kafka or the backend being down is no reason.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The settings are invalid.
    #[error(transparent)]
    Kafka(#[from] kafka::Error),
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Thread(#[from] std::io::Error),
}

/// A running member of a consumer group. Dropping it stops it in the background.
pub struct Consumer {
    settings: Arc<Settings>,
    status: Status,
    /// Ends when the reader has.
    delivery: JoinHandle<()>,
    stop: DropGuard,
}

impl Consumer {
    /// Starts draining the topic into `backend`. Call it within a Tokio runtime.
    pub fn start(settings: Settings, backend: Arc<dyn Storer>) -> Result<Self, StartError> {
        TopicSpec::new(&settings.topic).validate()?;
        TopicSpec::new(dead_letters::topic_for(&settings.topic)).validate()?;
        reader::check(&settings)?;
        let settings = Arc::new(settings);
        let (status, advice) = (Status::default(), Advice::new(&settings.delivery));
        let watch = Watch::new(status.clone());
        let (work, inbox) = tokio::sync::mpsc::unbounded_channel();
        let (reports, report_inbox) = mpsc::channel();
        let (mail, mail_inbox) = tokio::sync::mpsc::unbounded_channel();
        let post = Post::new(Arc::clone(&settings), reports.clone());
        let books = Books::new(work, mail.clone(), report_inbox, Arc::clone(&advice));
        let stop = CancellationToken::new().drop_guard();

        let shared = || (Arc::clone(&settings), watch.clone(), stop.token().clone());
        spawn("kafka-lag", shared(), |(settings, watch, stop)| watch.run(&settings, &stop))?;
        spawn("kafka-reader", shared(), |(settings, watch, stop)| reader::run(&settings, books, &watch, &stop))?;
        let delivery =
            Delivery { settings: settings.delivery.clone(), backend, reports, mail, advice, status: status.clone() };
        let delivery = tokio::spawn(async {
            tokio::select! {
                () = delivery.run(inbox) => {}
                () = post.run(mail_inbox) => {}
            }
        });
        Ok(Self { delivery, settings, status, stop })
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
        if tokio::time::timeout(self.settings.shutdown_timeout, &mut self.delivery).await.is_err() {
            tracing::warn!("Kafka did not answer in time; spans after the last commit will be delivered again");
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

fn spawn<T: Send + 'static>(name: &str, state: T, run: impl FnOnce(T) + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(|| run(state)).map(drop)
}
