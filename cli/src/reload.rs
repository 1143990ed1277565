//! Settings that follow their files.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use spanferry_buffer::Secret;
use spanferry_gateway::{Strategies, Tls, Tokens};
use spanferry_schema::LogThrottle;

/// A server's TLS, from the flags that start with `prefix`.
pub fn tls(
    prefix: &str,
    chain: &Option<PathBuf>,
    key: &Option<PathBuf>,
    client_ca: &Option<PathBuf>,
) -> anyhow::Result<Option<Tls>> {
    let files = match (chain, key, client_ca) {
        (None, None, None) => return Ok(None),
        (Some(chain), Some(key), client_ca) => {
            [chain, key].into_iter().chain(client_ca).cloned().map(Secret::File).collect()
        }
        _ => bail!("TLS needs both --{prefix}-cert and --{prefix}-key"),
    };
    let load = |pem: &[String]| Tls::new(&pem[0], &pem[1], pem.get(2).map(String::as_str)).context("cannot set up TLS");
    follow("credentials", files, load, Tls::replace).map(Some)
}

/// One token per line, but for blank lines and comments.
pub fn tokens(source: Secret) -> anyhow::Result<Tokens> {
    let load = |texts: &[String]| {
        let lines =
            texts[0].split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
        let lines: Vec<String> = lines.map(String::from).collect();
        ensure!(!lines.is_empty(), "no token is given");
        Ok(Tokens::new(lines))
    };
    follow("credentials", vec![source], load, Tokens::replace)
}

pub fn strategies(file: &Path) -> anyhow::Result<Strategies> {
    let load = |texts: &[String]| Ok(Strategies::parse(&texts[0])?);
    follow("sampling strategies", vec![Secret::File(file.into())], load, Strategies::replace)
        .with_context(|| format!("cannot use the sampling strategies in {}", file.display()))
}

fn follow<T: Clone + Send + 'static>(
    what: &'static str,
    sources: Vec<Secret>,
    load: fn(&[String]) -> anyhow::Result<T>,
    replace: fn(&T, &T),
) -> anyhow::Result<T> {
    let read = move || Ok(sources.iter().map(Secret::read).collect::<Result<_, _>>()?);
    follow_texts(what, read, load, replace)
}

/// Loads a value from what `read` gives, and updates it whenever that changes. A change that does not load is reported,
/// and the last good value stays, since files are often replaced one after the other.
pub fn follow_texts<T: Clone + Send + 'static>(
    what: &'static str,
    read: impl Fn() -> anyhow::Result<Vec<String>> + Send + 'static,
    load: fn(&[String]) -> anyhow::Result<T>,
    replace: fn(&T, &T),
) -> anyhow::Result<T> {
    let mut loaded = read()?;
    let value = load(&loaded)?;
    let shared = value.clone();
    let mut refresh = move || {
        let current = read()?;
        if current != loaded {
            replace(&shared, &load(&current)?);
            loaded = current;
            tracing::info!("picked up changed {what}");
        }
        anyhow::Ok(())
    };
    std::thread::Builder::new().name("reload".into()).spawn(move || {
        let mut warnings = LogThrottle::default();
        loop {
            std::thread::sleep(Duration::from_secs(1));
            if let Some(error) = refresh().err().filter(|_| warnings.is_due()) {
                tracing::warn!("keeping the earlier {what}: {error:#}");
            }
        }
    })?;
    Ok(value)
}
