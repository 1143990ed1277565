use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use spanferry_buffer::Secret;
use spanferry_consumer::backend::{self, BackendSettings, Compression};
use spanferry_schema::Storer;
use spanferry_store::Store;

use super::{DataDir, duration, secret};

#[derive(Args)]
#[command(next_help_heading = "Backend")]
pub struct BackendArgs {
    /// http(s)://HOST:4318 for OTLP/HTTP, grpc(s)://HOST:4317 for OTLP/gRPC, or an own store: sqlite:PATH or postgres://...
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
pub struct RetentionArgs {
    /// How long an own store keeps a span after storing it
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration)]
    store_retention: Duration,
}

impl RetentionArgs {
    /// Deletes old spans in the background, until the process ends.
    pub fn enforce(&self, store: Option<Store>) {
        let (Some(store), age) = (store, self.store_retention) else { return };
        tokio::spawn(async move {
            loop {
                tokio::time::sleep((age / 4).clamp(Duration::from_secs(1), Duration::from_secs(60))).await;
                if let Err(error) = store.expire(age).await {
                    tracing::warn!("cannot delete old spans, and will try again: {error}");
                }
            }
        });
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Codec {
    None,
    Gzip,
    Zstd,
}

pub struct Backend {
    pub storer: Arc<dyn Storer>,
    /// The same, if it is an own store and so can be queried.
    pub store: Option<Store>,
}

impl From<Store> for Backend {
    fn from(store: Store) -> Self {
        Self { storer: Arc::new(store.clone()), store: Some(store) }
    }
}

/// `None` if the URL is not that of an own store.
pub fn open_store(url: &str, ca: Option<&Path>) -> anyhow::Result<Option<Store>> {
    Ok(match url.trim().split_once(':') {
        Some(("sqlite", path)) => Some(Store::sqlite(path.strip_prefix("//").unwrap_or(path))?),
        Some(("postgres" | "postgresql", _)) => Some(Store::postgres(url.trim(), ca)?),
        _ => None,
    })
}

impl BackendArgs {
    pub fn is_given(&self) -> bool {
        self.backend.is_some()
    }

    pub fn open(&self) -> anyhow::Result<Backend> {
        let url = self.backend.as_deref().context("name the backend with --backend")?;
        match open_store(url, self.backend_ca.as_deref())? {
            Some(store) => Ok(store.into()),
            None => Ok(Backend { storer: self.open_otlp(url)?, store: None }),
        }
    }

    /// Without `--backend`, the store in the data folder.
    pub fn open_or_own(&self, data: &DataDir) -> anyhow::Result<Backend> {
        if self.is_given() { self.open() } else { Ok(Store::sqlite(data.database())?.into()) }
    }

    fn open_otlp(&self, url: &str) -> anyhow::Result<Arc<dyn Storer>> {
        let mut settings = BackendSettings::new(url);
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
