//! The demo's parts, all in this process and joined by OTLP on loopback.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use spanferry_backends::{self as backend, BackendSettings};
use spanferry_buffer::disk::DiskStorer;
use spanferry_buffer::kafka::{self, TopicSpec};
use spanferry_consumer::{Consumer, Settings};
use spanferry_gateway::{Gateway, Limits, Server};
use spanferry_producer::KafkaStorer;
use spanferry_schema::{Signal, Storer};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::args::{DataDir, KafkaArgs};

const BUFFER_BYTES: u64 = 1 << 30;

/// An OTLP server in front of a storer.
pub struct Endpoint {
    pub address: SocketAddr,
    stop: CancellationToken,
    serving: JoinHandle<()>,
}

impl Endpoint {
    pub async fn start(address: &str, storer: Arc<dyn Storer>) -> anyhow::Result<Self> {
        let (server, stop) = (Server::bind(address).await?, CancellationToken::new());
        let address = server.local_addr()?;
        Ok(Self {
            address,
            serving: tokio::spawn(server.serve(Gateway::new(storer, Limits::default()).otlp_http(), stop.clone())),
            stop,
        })
    }

    pub fn client(&self) -> anyhow::Result<Arc<dyn Storer>> {
        Ok(backend::open(&BackendSettings::new(format!("http://{}", self.address)))?)
    }

    /// Returns once its port refuses connections.
    pub async fn stop(self) -> anyhow::Result<()> {
        self.stop.cancel();
        Ok(self.serving.await?)
    }
}

/// The buffer, its consumer, and what to call the buffer.
pub fn buffer(
    kafka: &KafkaArgs,
    data: &DataDir,
    backend: Arc<dyn Storer>,
) -> anyhow::Result<(Arc<dyn Storer>, Consumer, String)> {
    let in_use = "cannot open the demo's buffer; stop what uses it, or give another --data-dir";
    if !kafka.is_given() {
        let disk = Arc::new(DiskStorer::open(&data.buffer(), BUFFER_BYTES).context(in_use)?);
        let consumer = Consumer::start_on_disk(
            Arc::clone(&disk),
            &data.dead_letters(Signal::Traces),
            Default::default(),
            backend,
        )?;
        return Ok((disk, consumer, "a disk buffer".into()));
    }
    // A topic of its own, so that made-up spans never reach a real backend.
    let settings = kafka.settings()?;
    let topic = kafka
        .topic
        .first()
        .filter(|name| TopicSpec::new(*name).validate().is_ok())
        .context("the demo needs one plain --topic")?;
    let name = format!("{topic}-demo");
    if let Err(error @ kafka::Error::Unreachable(_)) = kafka::find_topic(&settings.observer(&name, &[])?, &name) {
        anyhow::bail!("{error}\nStart Kafka, as `cargo xtask stack up` does, or leave out --brokers.");
    }
    let mut topic = TopicSpec::new(&name);
    topic.partitions = 3;
    let storer = KafkaStorer::builder(settings.clone())
        .topic(topic)
        .spool(data.buffer(), BUFFER_BYTES)
        .start()
        .context(in_use)?;
    Ok((
        Arc::new(storer),
        Consumer::start(Settings::new(settings, &name, &name), backend)?,
        format!("the Kafka topic {name}"),
    ))
}
