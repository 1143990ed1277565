use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use spanferry_buffer::{Backoff, Secret};
use spanferry_consumer::DeliverySettings;
use spanferry_consumer::backend::{self, BackendSettings, Compression};
use spanferry_schema::Storer;

use super::{duration, secret, size};

#[derive(Args)]
#[command(next_help_heading = "Backend")]
pub struct BackendArgs {
    /// http(s)://HOST:4318 for OTLP/HTTP, or grpc(s)://HOST:4317 for OTLP/gRPC
    #[arg(long, value_name = "URL", required = true)]
    backend: Option<String>,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    backend_timeout: Duration,
    /// How requests are compressed
    #[arg(long, value_name = "CODEC", default_value = "none", ignore_case = true)]
    backend_compression: Codec,
    /// A header for every request; repeat it, or give one per line. NAME=@FILE reads the value from a file
    #[arg(long, value_name = "NAME=VALUE", value_delimiter = '\n')]
    backend_header: Vec<String>,
    /// A bearer token; prefer the variable or the file to the flag
    #[arg(long, value_name = "SECRET")]
    backend_token: Option<String>,
    /// A file with that token, read for each request
    #[arg(long, value_name = "FILE")]
    backend_token_file: Option<PathBuf>,
    /// Trust this authority (PEM) instead of the system's
    #[arg(long, value_name = "FILE")]
    backend_ca: Option<PathBuf>,
    /// The client certificate (PEM), for mutual TLS
    #[arg(long, value_name = "FILE")]
    backend_cert: Option<PathBuf>,
    /// Its key (PEM)
    #[arg(long, value_name = "FILE")]
    backend_key: Option<PathBuf>,
}

#[derive(Args)]
#[command(next_help_heading = "Delivery")]
pub struct DeliveryArgs {
    /// The size to which records are merged; it shrinks by itself if the backend finds it too large
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = size)]
    batch_size: usize,
    /// The most requests in flight; fewer are used while the backend's latency rises
    #[arg(long, value_name = "N", default_value = "8", value_parser = clap::value_parser!(u16).range(1..=1024))]
    concurrency: u16,
    /// The most spans per second that this process sends
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    max_rate: Option<u32>,
    /// The first delay after a failure; it doubles with each further one
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = duration)]
    backoff_initial: Duration,
    /// The longest delay between attempts, unless the backend asks for more
    #[arg(long, value_name = "DURATION", default_value = "3s", value_parser = duration)]
    backoff_max: Duration,
    /// How long a span alone may draw retryable answers, while others pass, before it is dead-lettered
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    poison_after: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
enum Codec {
    None,
    Gzip,
    Zstd,
}

impl BackendArgs {
    pub fn is_given(&self) -> bool {
        self.backend.is_some()
    }

    pub fn open(&self) -> anyhow::Result<Arc<dyn Storer>> {
        let mut settings = BackendSettings::new(self.backend.as_deref().context("name the backend with --backend")?);
        settings.timeout = self.backend_timeout;
        settings.compression = match self.backend_compression {
            Codec::None => Compression::None,
            Codec::Gzip => Compression::Gzip,
            Codec::Zstd => Compression::Zstd,
        };
        for header in self.backend_header.iter().filter(|header| !header.trim().is_empty()) {
            let (name, value) = header.split_once(['=', ':']).context("--backend-header takes NAME=VALUE")?;
            let value = value.trim();
            let value =
                value.strip_prefix('@').map_or_else(|| Secret::Value(value.into()), |file| Secret::File(file.into()));
            settings.headers.push((name.trim().into(), value));
        }
        settings.bearer_token = secret("backend-token", &self.backend_token, &self.backend_token_file)?;
        ensure!(
            self.backend_cert.is_some() == self.backend_key.is_some(),
            "--backend-cert and --backend-key go together"
        );
        settings.identity = self.backend_cert.clone().zip(self.backend_key.clone());
        settings.ca.clone_from(&self.backend_ca);
        Ok(backend::open(&settings)?)
    }
}

impl DeliveryArgs {
    pub fn settings(&self) -> anyhow::Result<DeliverySettings> {
        ensure!(self.batch_size <= 256 << 20, "--batch-size may be up to 256MiB");
        let mut settings = DeliverySettings::default();
        settings.batch_bytes = self.batch_size;
        settings.concurrency = self.concurrency.into();
        settings.backoff = Backoff::new(self.backoff_initial, self.backoff_max)?;
        settings.max_rate = self.max_rate;
        settings.poison_after = self.poison_after;
        Ok(settings)
    }
}
