use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use spanferry_backends::{self as backend, BackendSettings, BackendUrl, Compression, StoreUrl};
use spanferry_schema::{PerSignal, Signal, Storer};
use spanferry_store::{ClickHouseSettings, Store};

use super::targets::{self, Target};
use super::{DataDir, Listener, duration, flag_for, headers, identity, secret, size};

#[derive(Args)]
#[command(next_help_heading = "Backend")]
pub struct BackendArgs {
    /// http(s):// or grpc(s):// for OTLP, zipkin+http(s)://, jaeger+http(s)://, file:PATH, stdout, or an own store:
    /// sqlite:PATH, postgres:// or clickhouse+http(s)://. Repeat it, or give one per line: each gets its own group,
    /// which GROUP=URL names
    #[arg(long, value_name = "URL", value_delimiter = '\n')]
    backend: Vec<String>,
    /// The same for logs; a bare host gets /v1/logs [default: those of --backend that can take them]
    #[arg(long, value_name = "URL", value_delimiter = '\n')]
    logs_backend: Vec<String>,
    /// The same for metrics, such as http://prometheus:9090/api/v1/otlp/v1/metrics
    #[arg(long, value_name = "URL", value_delimiter = '\n')]
    metrics_backend: Vec<String>,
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
    /// Count spans as delivered on any 2xx, even from a server that also accepts a malformed request
    #[arg(long)]
    backend_trust_any_2xx: bool,
}

#[derive(Args)]
pub struct RetentionArgs {
    /// How long an own store keeps a span or a log record after storing it
    #[arg(long, value_name = "DURATION", default_value = "7d", value_parser = duration)]
    store_retention: Duration,
    /// The most that a SQLite store may take on disk; it deletes its oldest spans and log records to stay below that,
    /// and when its volume is full [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    store_size: Option<usize>,
}

impl RetentionArgs {
    /// Deletes old spans in the background, until the process ends. Returns the store that is queried.
    pub fn enforce(&self, backends: &Backends) -> anyhow::Result<Option<Store>> {
        if let Some(bytes) = self.store_size {
            let mut is_used = false;
            for (_, store) in &backends.stores {
                is_used |= store.limit_size(bytes as u64).context("cannot use --store-size")?;
            }
            ensure!(is_used, "--store-size limits only SQLite, which is not among the backends; use --store-retention");
        }
        backends.stores.iter().for_each(|(_, store)| self.expire(store.clone()));
        Ok(backends.stores.first().map(|(_, store)| store.clone()))
    }

    fn expire(&self, store: Store) {
        let age = self.store_retention;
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

/// It ends the process as any other missing flag does.
#[derive(Debug)]
pub struct NoBackend(Signal);

impl fmt::Display for NoBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "name the backend with {}", flag_for(self.0, "backend"))
    }
}

impl std::error::Error for NoBackend {}

#[derive(Clone)]
pub struct Backend {
    /// The consumer group that feeds it.
    pub group: String,
    pub storer: Arc<dyn Storer>,
    /// `None` for any other kind of backend.
    pub clickhouse: Option<ClickHouseSettings>,
}

#[derive(Default)]
pub struct Backends {
    /// Empty for a signal that is off.
    pub by_signal: PerSignal<Vec<Backend>>,
    /// The own stores among them by their URLs, so that each is opened once.
    stores: Vec<(String, Store)>,
}

/// What an own store is opened with. Each takes those that it has a use for.
#[derive(Clone, Copy, Default)]
pub struct StoreOptions<'a> {
    pub ca: Option<&'a Path>,
    pub timeout: Option<Duration>,
    /// For the tables that are created.
    pub retention: Option<Duration>,
}

impl StoreOptions<'_> {
    fn clickhouse(&self, url: &str) -> ClickHouseSettings {
        let mut settings = ClickHouseSettings::new(url);
        settings.ca = self.ca.map(Into::into);
        settings.timeout = self.timeout.unwrap_or(settings.timeout);
        settings.retention = self.retention;
        settings
    }
}

/// `None` if the URL is not that of an own store.
pub fn open_store(url: &BackendUrl<'_>, options: StoreOptions<'_>) -> anyhow::Result<Option<Store>> {
    Ok(match url.store() {
        Some(StoreUrl::Sqlite(path)) => Some(Store::sqlite(path)?),
        Some(StoreUrl::Postgres(url)) => Some(Store::postgres(url, options.ca)?),
        Some(StoreUrl::ClickHouse(url)) => Some(Store::clickhouse(&options.clickhouse(url))?),
        None => None,
    })
}

impl BackendArgs {
    /// What the signal's own flag names.
    fn named_for(&self, signal: Signal) -> Vec<Target<'_>> {
        targets::parse(match signal {
            Signal::Logs => &self.logs_backend,
            Signal::Metrics => &self.metrics_backend,
            _ => &self.backend,
        })
    }

    fn targets_for(&self, signal: Signal) -> Vec<Target<'_>> {
        let own = self.named_for(signal);
        if own.is_empty() { self.named_for(Signal::Traces) } else { own }
    }

    fn all_targets(&self) -> Vec<Target<'_>> {
        Signal::ALL.iter().flat_map(|&signal| self.named_for(signal)).collect()
    }

    pub fn is_given(&self, signal: Signal) -> bool {
        !self.targets_for(signal).is_empty()
    }

    /// Whether `run` delivers traces and logs to nothing but own stores.
    pub fn are_own_stores(&self) -> bool {
        [Signal::Traces, Signal::Logs]
            .iter()
            .flat_map(|&signal| self.named_for(signal))
            .all(|target| target.url.store().is_some())
    }

    /// Refuses a backend for a signal that is off, which would be ignored.
    pub fn check_all_used(&self, signals: &[Signal]) -> anyhow::Result<()> {
        for signal in [Signal::Logs, Signal::Metrics] {
            ensure!(
                signals.contains(&signal) || self.named_for(signal).is_empty(),
                "{} is given, but {signal} are off; add `{signal}` to --signals",
                flag_for(signal, "backend")
            );
        }
        Ok(())
    }

    /// Refuses a backend that is one of this process's own receivers.
    pub fn check_no_loop(&self, listeners: &[Listener]) -> anyhow::Result<()> {
        for Listener { flag, address, .. } in listeners.iter().filter(|listener| listener.routes.is_some()) {
            ensure!(
                !self.all_targets().iter().any(|target| target.points_at(address)),
                "the backend is this process's own --{flag}, so spans would go in circles; check --backend and JAEGER_ENDPOINT"
            );
        }
        Ok(())
    }

    /// The signal's only backend, or that of `group`.
    pub fn open_one(&self, signal: Signal, group: &str) -> anyhow::Result<Backend> {
        ensure!(self.is_given(signal), NoBackend(signal));
        let target = targets::choose(&self.targets_for(signal), group)?;
        let storer = self.open(signal, &target, None, &mut Vec::new())?.with_context(|| cannot_take(signal))?;
        Ok(Backend { group: target.group.unwrap_or(group).into(), storer, clickhouse: self.clickhouse(&target) })
    }

    /// With `data`, a signal that has no backend goes to the store in that folder.
    pub fn open_all(
        &self,
        signals: &[Signal],
        group: &str,
        data: Option<&DataDir>,
        retention: Option<&RetentionArgs>,
    ) -> anyhow::Result<Backends> {
        let retention = retention.map(|args| args.store_retention);
        let mut backends = Backends::default();
        for &signal in signals {
            let named = self.targets_for(signal);
            let mut storers = Vec::new();
            if named.is_empty() {
                let data = data.ok_or(NoBackend(signal))?;
                let store = open_once(&mut backends.stores, "", || Ok(Some(Store::sqlite(data.database())?)))?;
                storers.push((group.to_owned(), store.filter(|store| store.takes(signal)), None));
            }
            for (group, target) in targets::with_groups(&named, group)? {
                let storer = self.open(signal, &target, retention, &mut backends.stores)?;
                storers.push((group, storer, self.clickhouse(&target)));
            }
            let backend =
                |(group, storer, clickhouse): (_, Option<_>, _)| Some(Backend { group, storer: storer?, clickhouse });
            backends.by_signal[signal] = storers.into_iter().filter_map(backend).collect();
            ensure!(!backends.by_signal[signal].is_empty(), cannot_take(signal));
        }
        Ok(backends)
    }

    /// Certificates are for the encrypted backends. If there is none, opening says so.
    fn takes_certificates(&self, target: &Target<'_>) -> bool {
        target.url.is_encrypted() || !self.all_targets().iter().any(|other| other.url.is_encrypted())
    }

    fn store_options(&self, target: &Target<'_>, retention: Option<Duration>) -> StoreOptions<'_> {
        let ca = self.backend_ca.as_deref().filter(|_| target.url.host().is_none() || self.takes_certificates(target));
        StoreOptions { ca, timeout: Some(self.backend_timeout), retention }
    }

    fn clickhouse(&self, target: &Target<'_>) -> Option<ClickHouseSettings> {
        let Some(StoreUrl::ClickHouse(url)) = target.url.store() else { return None };
        Some(self.store_options(target, None).clickhouse(url))
    }

    /// `None` for one of `--backend` that cannot take the signal.
    fn open(
        &self,
        signal: Signal,
        target: &Target<'_>,
        retention: Option<Duration>,
        stores: &mut Vec<(String, Store)>,
    ) -> anyhow::Result<Option<Arc<dyn Storer>>> {
        let is_named = !self.named_for(signal).is_empty();
        let url = target.url.as_str();
        if let Some(store) = open_once(stores, url, || open_store(&target.url, self.store_options(target, retention)))?
        {
            ensure!(
                store.takes(signal) || !is_named,
                "an own store keeps no {signal}; change {}",
                flag_for(signal, "backend")
            );
            return Ok(store.takes(signal).then_some(store));
        }
        let url = if is_named { Some(url.to_owned()) } else { target.url.for_signal(signal) };
        url.map(|url| self.open_remote(signal, url, target)).transpose()
    }

    fn open_remote(&self, signal: Signal, url: String, target: &Target<'_>) -> anyhow::Result<Arc<dyn Storer>> {
        let all = self.all_targets();
        let mut settings = BackendSettings::new(url);
        settings.signal = signal;
        settings.timeout = self.backend_timeout;
        settings.trusts_any_2xx = self.backend_trust_any_2xx;
        settings.compression = match self.backend_compression {
            Codec::None => Compression::None,
            Codec::Gzip => Compression::Gzip,
            Codec::Zstd => Compression::Zstd,
        };
        settings.headers = headers("backend-header", &self.backend_header)?;
        settings.bearer_token = secret("backend-token", &self.backend_token, &self.backend_token_file)?;
        let has_credentials = settings.bearer_token.is_some() || !settings.headers.is_empty();
        let mut hosts = all.iter().filter(|other| other.url.store().is_none()).filter_map(|other| other.url.host());
        ensure!(
            !has_credentials || hosts.all(|host| target.url.host().is_none_or(|own| own == host)),
            "--backend-header and --backend-token would go to every backend's host; \
             put the credentials in each URL, or run one `consume` per backend or signal"
        );
        if self.takes_certificates(target) {
            settings.identity = identity("backend-", &self.backend_cert, &self.backend_key)?;
            settings.ca.clone_from(&self.backend_ca);
        }
        Ok(backend::open(&settings)?)
    }
}

fn cannot_take(signal: Signal) -> String {
    format!("no backend can take {signal}; name one that speaks OTLP with {}", flag_for(signal, "backend"))
}

/// `open` gives `None` if the URL is not that of an own store.
fn open_once(
    stores: &mut Vec<(String, Store)>,
    url: &str,
    open: impl FnOnce() -> anyhow::Result<Option<Store>>,
) -> anyhow::Result<Option<Arc<dyn Storer>>> {
    if let Some((_, store)) = stores.iter().find(|(other, _)| other == url) {
        return Ok(Some(Arc::new(store.clone())));
    }
    let Some(store) = open()? else { return Ok(None) };
    stores.push((url.to_owned(), store.clone()));
    Ok(Some(Arc::new(store)))
}
