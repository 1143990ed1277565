use std::sync::Arc;
use std::time::Duration;

use clap::{ValueEnum, value_parser};
use metrics::gauge;
use spanferry_gateway::{Gateway, Limits};
use spanferry_producer::{KafkaStorer, Partitioner, TopicSpec};
use tokio_util::task::TaskTracker;

use super::listen;
use crate::admin::{self, Admin};
use crate::args::{KafkaArgs, address, duration, size};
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
    /// How long Kafka may take to confirm a record
    #[arg(long, value_name = "DURATION", default_value = "4s", value_parser = duration)]
    kafka_timeout: Duration,

    #[command(flatten)]
    receivers: ReceiverArgs,

    /// Address for /metrics, /healthz and /readyz, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9464", value_parser = address, help_heading = "General")]
    admin: String,
    /// How long stopping may take
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration, help_heading = "General")]
    shutdown_timeout: Duration,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Receivers")]
struct ReceiverArgs {
    /// Address for OTLP over HTTP, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4318", value_parser = address)]
    otlp_http: String,
    /// Address for OTLP over gRPC, or `off`
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4317", value_parser = address)]
    otlp_grpc: String,
    /// The largest request, after decompression
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    max_request_size: usize,
    /// What all requests together may hold in memory, at least twice the largest; more get a retryable refusal
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    max_in_flight: usize,
    /// How long a request may take to arrive
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    read_timeout: Duration,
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
            .max_pending_bytes(self.receivers.max_in_flight);
        Ok(builder.start()?)
    }
}

impl ReceiverArgs {
    fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.request_bytes = self.max_request_size;
        limits.in_flight_bytes = self.max_in_flight;
        limits.read_timeout = self.read_timeout;
        limits
    }
}

impl admin::Process for KafkaStorer {
    fn readiness(&self) -> Result<(), String> {
        self.kafka_error().map_or(Ok(()), |error| Err(error.to_string()))
    }

    fn record_gauges(&self) {
        gauge!("spanferry_kafka_up").set(u8::from(self.kafka_error().is_none()));
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let stop = shutdown::on_signal()?;
    let admin = Admin::install()?;
    let receivers = &args.receivers;
    let (http, grpc) =
        (listen("otlp-http", &receivers.otlp_http).await?, listen("otlp-grpc", &receivers.otlp_grpc).await?);
    anyhow::ensure!(http.is_some() || grpc.is_some(), "every receiver is off, so no span could arrive");
    let storer = Arc::new(args.storer()?);
    let gateway = Gateway::new(storer.clone(), receivers.limits());
    admin.serve(&args.admin, storer, stop.clone()).await?;

    let servers = TaskTracker::new();
    for (server, router) in [(http, gateway.otlp_http()), (grpc, gateway.otlp_grpc())] {
        if let Some(server) = server {
            servers.spawn(server.serve(router, stop.clone()));
        }
    }
    servers.close();
    stop.cancelled().await;
    if tokio::time::timeout(args.shutdown_timeout, servers.wait()).await.is_err() {
        tracing::warn!("some requests were not answered in time; their senders will retry");
    }
    Ok(())
}
