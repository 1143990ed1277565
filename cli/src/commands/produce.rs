use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::{ValueEnum, value_parser};
use spanferry_gateway::Gateway;
use spanferry_producer::{KafkaStorer, Partitioner, StartError, TopicSpec};
use tokio_util::task::TaskTracker;

use super::listen;
use crate::admin::Admin;
use crate::args::{KafkaArgs, ReceiverArgs, address, duration, size};
use crate::shutdown;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    kafka: KafkaArgs,
    /// Partitions, if the topic has to be created
    #[arg(long, value_name = "N", default_value = "12", value_parser = value_parser!(i32).range(1..=100_000))]
    partitions: i32,
    /// Replicas, if the topic has to be created [default: 3, or the number of brokers if fewer]
    #[arg(long, value_name = "N", value_parser = value_parser!(i32).range(1..=100))]
    replication: Option<i32>,
    /// How long Kafka keeps spans, if the topic has to be created; the longest outage that loses nothing
    #[arg(long, value_name = "DURATION", default_value = "72h", value_parser = duration)]
    retention: Duration,
    /// How a trace ID picks its partition: fnv1a as the Collector and Jaeger do, murmur2 as Java clients do
    #[arg(long, value_name = "HASH", default_value = "fnv1a", ignore_case = true)]
    partitioner: Hash,
    /// How long Kafka may take to confirm a record, before it goes to the spool
    #[arg(long, value_name = "DURATION", default_value = "4s", value_parser = duration)]
    kafka_timeout: Duration,

    /// Where spans wait while Kafka is down, or `off` to refuse them [default: ~/.local/state/spanferry/spool/TOPIC]
    #[arg(long, value_name = "DIR", help_heading = "Spool")]
    spool_dir: Option<PathBuf>,
    /// The most that the spool may take on disk
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = size, help_heading = "Spool")]
    spool_size: usize,

    #[command(flatten)]
    receivers: ReceiverArgs,

    /// Address for the status page, /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address, help_heading = "General")]
    admin: String,
    /// How long stopping may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration, help_heading = "General")]
    shutdown_timeout: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum Hash {
    Fnv1a,
    Murmur2,
}

impl Args {
    fn storer(&self) -> anyhow::Result<KafkaStorer> {
        let mut topic = TopicSpec::new(&self.kafka.topic);
        (topic.partitions, topic.replication, topic.retention) =
            (self.partitions, self.replication, Some(self.retention));
        let partitioner = match self.partitioner {
            Hash::Fnv1a => Partitioner::Fnv1a,
            Hash::Murmur2 => Partitioner::Murmur2,
        };
        let builder = KafkaStorer::builder(self.kafka.settings()?)
            .topic(topic)
            .partitioner(partitioner)
            .timeout(self.kafka_timeout)
            .max_pending_bytes(self.receivers.limits().in_flight_bytes);
        let builder = match &self.spool_dir {
            Some(folder) if folder.as_os_str() == "off" => builder,
            Some(folder) => builder.spool(folder, self.spool_size as u64),
            None => builder.spool(default_spool_dir(&self.kafka.topic)?, self.spool_size as u64),
        };
        builder.start().map_err(|error| match error {
            StartError::Spool(_) => anyhow::anyhow!("{error} (see --spool-dir)"),
            other => other.into(),
        })
    }
}

/// Not under the working directory, or a restart from elsewhere would leave acknowledged spans behind.
fn default_spool_dir(topic: &str) -> anyhow::Result<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    let state = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
    Ok(state
        .context("there is no home folder for the spool; name one with --spool-dir")?
        .join("spanferry/spool")
        .join(topic))
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install()?;
    let receivers = &args.receivers;
    let (http, grpc) =
        (listen("otlp-http", &receivers.otlp_http).await?, listen("otlp-grpc", &receivers.otlp_grpc).await?);
    anyhow::ensure!(http.is_some() || grpc.is_some(), "every receiver is off, so no span could arrive");
    let (tls, tokens) = (receivers.tls()?, receivers.tokens()?);
    let storer = Arc::new(args.storer()?);
    let gateway = Gateway::new(storer.clone(), receivers.limits()).with_tokens(tokens);
    admin.serve("admin", &args.admin, format!("topic {}", args.kafka.topic), storer.clone(), stop.clone()).await?;

    let servers = TaskTracker::new();
    for (server, router) in [(http, gateway.otlp_http()), (grpc, gateway.otlp_grpc())] {
        if let Some(server) = server {
            servers.spawn(server.with_limits(receivers.limits()).with_tls(tls.clone()).serve(router, stop.clone()));
        }
    }
    servers.close();
    stop.cancelled().await;
    let deadline = tokio::time::Instant::now() + args.shutdown_timeout;
    if tokio::time::timeout_at(deadline, servers.wait()).await.is_err() {
        tracing::warn!("some requests were not answered in time; their senders will retry");
    }
    let spooled = || storer.spool_status().map_or(0, |spool| spool.bytes);
    if spooled() > 0 {
        let _ = tokio::time::timeout_at(deadline, storer.drain_spool()).await;
    }
    if spooled() > 0 {
        tracing::warn!(bytes = spooled(), "spans remain in the spool, and go to Kafka after the next start");
    }
    Ok(())
}
