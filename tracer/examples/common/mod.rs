//! Runs several services in one program, each on a thread with a private tracer.
//! A real service has a process to itself, and calls `install` instead.

use std::path::PathBuf;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use spanferry_tracer::{KafkaSettings, KafkaStorer, TopicSpec, Tracer};

#[derive(Clone, clap::Parser)]
pub struct Kafka {
    /// Kafka's bootstrap servers
    #[arg(long, default_value = "127.0.0.1:9092")]
    brokers: String,
    /// The topic for the spans
    #[arg(long, default_value = "otlp_spans")]
    topic: String,
    /// Keep spans here while Kafka is down, and send them at the next start
    #[arg(long)]
    spool_dir: Option<PathBuf>,
}

pub struct Service<T>(JoinHandle<Result<T>>);

impl Kafka {
    pub fn run<T: Send + 'static>(
        &self,
        name: &'static str,
        work: impl AsyncFnOnce() -> Result<T> + Send + 'static,
    ) -> Service<T> {
        // For what Kafka's client has to say, on threads that belong to no service.
        let _ = tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(std::io::stderr).try_init();
        let mut storer = KafkaStorer::builder(KafkaSettings::new(&self.brokers)).topic(TopicSpec::new(&self.topic));
        if let Some(folder) = &self.spool_dir {
            storer = storer.spool(folder.join(name), 1 << 30);
        }
        Service(thread::spawn(move || {
            let tracer = Tracer::builder(name).storer(storer.start()?).build()?;
            let outcome = tracer
                .in_scope(|| tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work()));
            let stored = tracer.shutdown();
            outcome.and_then(|outcome| Ok(stored.map(|_| outcome)?)).context(name)
        }))
    }
}

impl<T> Service<T> {
    /// Returns once the service has ended and its spans are stored.
    pub fn join(self) -> Result<T> {
        self.0.join().map_err(|_| anyhow!("a service panicked"))?
    }
}

/// Prints the current trace's ID, by which a backend finds it.
pub fn print_trace_id() {
    println!("{}", spanferry_tracer::trace_id().map(|id| id.to_string()).unwrap_or_default());
}
