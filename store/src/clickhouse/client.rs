//! ClickHouse's HTTP interface.

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use reqwest::{RequestBuilder, Url};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::ClickHouseSettings;
use super::address::Address;
use super::failure::Failure;
use crate::Error;

const MAX_ANSWER_BYTES: usize = 128 << 20;
/// The answer to an insert is empty, or an exception.
const MAX_EXCEPTION_BYTES: usize = 1 << 20;
const LONGEST_CONNECT: Duration = Duration::from_secs(3);
/// Below the 3 seconds after which older servers close a connection, so that no request meets a closing one.
const LONGEST_IDLE: Duration = Duration::from_millis(2500);

pub struct Client {
    address: Address,
    tls: rustls::ClientConfig,
    pub timeout: Duration,
    /// Dropped after a failure, since another server may be behind the same name by then.
    pool: Mutex<Option<reqwest::Client>>,
}

struct Answer {
    body: Vec<u8>,
    /// ClickHouse's account of the work, as JSON.
    summary: serde_json::Value,
}

impl Client {
    pub fn new(address: &Address, settings: &ClickHouseSettings) -> Result<Self, Error> {
        let tls = tls(address.url.scheme() == "https", settings.ca.as_deref()).map_err(Error::Settings)?;
        Ok(Self { address: address.clone(), tls, timeout: settings.timeout, pool: Mutex::new(None) })
    }

    /// `query` holds the parameters of the URL.
    pub async fn run(&self, sql: &str, query: &[(&str, &str)]) -> Result<Vec<u8>, Failure> {
        let request = self.request(query)?.body(sql.to_owned());
        Ok(self.exchange(request, MAX_ANSWER_BYTES).await?.body)
    }

    /// `query` holds the statement and its settings, and `body` is a frame of LZ4.
    pub async fn insert(&self, query: &[(&str, &str)], body: Vec<u8>, rows: usize) -> Result<(), Failure> {
        let request = self.request(query)?.header(CONTENT_ENCODING, "lz4").header(CONTENT_LENGTH, body.len());
        let Answer { body, summary } = self.exchange(request.body(body), MAX_EXCEPTION_BYTES).await?;
        // It counts the rows of views too, and those of a repeat.
        let written = summary["written_rows"].as_str().and_then(|count| count.parse().ok()).unwrap_or(0);
        let failure = match Failure::exception(None, &body, &self.address) {
            Some(exception) => exception,
            None if !body.is_empty() => Failure::Foreign(200),
            None if written < rows => Failure::Unwritten { written, rows },
            None => return Ok(()),
        };
        *self.pool.lock() = None;
        Err(failure)
    }

    fn request(&self, query: &[(&str, &str)]) -> Result<RequestBuilder, Failure> {
        let mut url = self.address.url.clone();
        // Without it, a 200 may go out before the exception does.
        url.query_pairs_mut().append_pair("wait_end_of_query", "1").extend_pairs(query);
        let mut pool = self.pool.lock();
        let request = match &*pool {
            Some(pool) => pool.post(url),
            None => pool.insert(self.new_pool()?).post(url),
        };
        Ok(match &self.address.login {
            Some((user, password)) => request.basic_auth(user, Some(password)),
            None => request,
        })
    }

    fn new_pool(&self) -> reqwest::Result<reqwest::Client> {
        let pool = reqwest::Client::builder()
            .user_agent(concat!("spanferry/", env!("CARGO_PKG_VERSION")))
            .timeout(self.timeout)
            .connect_timeout(LONGEST_CONNECT.min(self.timeout / 2))
            .pool_idle_timeout(LONGEST_IDLE)
            .redirect(reqwest::redirect::Policy::none())
            .tls_backend_preconfigured(self.tls.clone());
        if is_loopback(&self.address.url) { pool.no_proxy().build() } else { pool.build() }
    }

    async fn exchange(&self, request: RequestBuilder, most_bytes: usize) -> Result<Answer, Failure> {
        self.try_exchange(request, most_bytes).await.inspect_err(|_| *self.pool.lock() = None)
    }

    async fn try_exchange(&self, request: RequestBuilder, most_bytes: usize) -> Result<Answer, Failure> {
        let mut response = request.send().await?;
        let status = response.status().as_u16();
        let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let code = header("x-clickhouse-exception-code").and_then(|code| code.parse().ok());
        let summary = header("x-clickhouse-summary").and_then(|summary| serde_json::from_str(summary).ok());
        let is_success = status == 200 && code.is_none();
        let mut body = Vec::new();
        loop {
            match response.chunk().await {
                Ok(Some(chunk)) if body.len() + chunk.len() <= most_bytes => body.extend_from_slice(&chunk),
                Ok(Some(_)) if is_success => return Err(Failure::LongAnswer(most_bytes)),
                Err(error) if is_success => return Err(error.into()),
                _ => break,
            }
        }
        match summary {
            Some(summary) if is_success => Ok(Answer { body, summary }),
            _ => Err(Failure::exception(code, &body, &self.address).unwrap_or(Failure::Foreign(status))),
        }
    }
}

/// To a proxy, loopback would mean the proxy's own machine.
fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default();
    host == "localhost" || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

fn tls(is_encrypted: bool, ca: Option<&Path>) -> Result<rustls::ClientConfig, String> {
    let authorities = match ca {
        Some(_) if !is_encrypted => return Err("an authority is given, but the URL is not clickhouse+https://".into()),
        Some(path) => {
            let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
            let all = all.map_err(|error| format!("{}: {error}", path.display()))?;
            if all.is_empty() {
                return Err(format!("{} holds no PEM certificate", path.display()));
            }
            all
        }
        None if is_encrypted => rustls_native_certs::load_native_certs().certs,
        None => Vec::new(),
    };
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().map_err(|error| error.to_string())?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}
