//! The one parser of backend URLs.

use std::path::PathBuf;

use reqwest::Url;
use spanferry_schema::Signal;

use crate::BackendError;

/// A backend's URL, taken apart. It has no `Debug`, since a URL may hold a password.
#[derive(Clone)]
pub struct BackendUrl<'a> {
    text: &'a str,
    scheme: String,
    place: &'a str,
    store: Option<StoreUrl<'a>>,
}

/// One of Spanferry's own stores, which `spanferry-store` opens.
#[derive(Clone, Copy)]
pub enum StoreUrl<'a> {
    /// The database's path.
    Sqlite(&'a str),
    /// The whole URL.
    Postgres(&'a str),
    /// The whole URL.
    ClickHouse(&'a str),
}

#[derive(Clone)]
pub enum Destination {
    File(PathBuf),
    Stdout,
    Remote(Url, Protocol),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    OtlpHttp,
    OtlpGrpc,
    Zipkin,
    JaegerThrift,
}

impl<'a> BackendUrl<'a> {
    /// Takes any text, since even a wrong URL is named and compared. [`open`](crate::open) says what is wrong with it.
    pub fn parse(text: &'a str) -> Self {
        let (scheme, rest) = text.split_once(':').unwrap_or((text, ""));
        let scheme = scheme.to_ascii_lowercase();
        let place = place(&scheme, rest);
        Self { text, scheme, place, store: store(text.trim()) }
    }

    /// As it was given, with any secret.
    pub fn as_str(&self) -> &'a str {
        self.text
    }

    /// In lowercase.
    pub fn scheme(&self) -> &str {
        &self.scheme
    }

    /// The host and path, without the login and the query, which may be secret.
    pub fn place(&self) -> &'a str {
        self.place
    }

    /// The host with its port, if one was given.
    pub fn authority(&self) -> &'a str {
        self.place.split('/').next().unwrap_or_default()
    }

    /// `None` unless it is reached over HTTP or gRPC.
    pub fn host(&self) -> Option<&'a str> {
        let authority = self.authority();
        let host =
            authority.rsplit_once(':').filter(|(_, port)| !port.ends_with(']')).map_or(authority, |(host, _)| host);
        ["http", "grpc"].iter().any(|name| self.scheme.contains(name)).then_some(host)
    }

    /// Whether it is reached over HTTP or gRPC with TLS.
    pub fn is_encrypted(&self) -> bool {
        self.host().is_some() && self.scheme.ends_with('s')
    }

    /// `None` if the URL is not that of an own store.
    pub fn store(&self) -> Option<StoreUrl<'a>> {
        self.store
    }

    /// The URL at which the same place takes `signal`, if that can be told. A path that ends in that of one of OTLP's
    /// signals gets the other's ending, and any other path is taken to be for traces.
    pub fn for_signal(&self, signal: Signal) -> Option<String> {
        let text = self.text.trim();
        let (start, query) = text.split_at(text.find(['?', '#']).unwrap_or(text.len()));
        let base = Signal::ALL.iter().find_map(|other| start.trim_end_matches('/').strip_suffix(other.http_path()));
        let is_bare = self.place.trim_end_matches('/') == self.authority();
        match (destination(text, signal), base) {
            (Ok(Destination::Remote(_, Protocol::OtlpHttp)), Some(base)) if !is_bare => {
                Some(format!("{base}{}{query}", signal.http_path()))
            }
            _ if signal == Signal::Traces => Some(text.into()),
            (Ok(Destination::Remote(..)), _) => is_bare.then(|| text.into()),
            (found, _) => found.ok().map(|_| text.into()),
        }
    }

    pub(crate) fn destination(&self, signal: Signal) -> Result<Destination, BackendError> {
        destination(self.text.trim(), signal).map_err(BackendError::Url)
    }
}

fn place<'a>(scheme: &str, rest: &'a str) -> &'a str {
    let without_query = |text: &'a str| text.split(['?', '#']).next().unwrap_or_default();
    // PostgreSQL takes a `?` in a password, and the others an `@` in the query or the path.
    let rest = rest.trim_start_matches('/');
    let authority = rest.split('/').next().unwrap_or_default();
    let authority = if scheme.starts_with("postgres") { authority } else { without_query(authority) };
    without_query(&rest[authority.rfind('@').map_or(0, |at| at + 1)..])
}

fn store(text: &str) -> Option<StoreUrl<'_>> {
    match text.split_once(':')? {
        ("sqlite", rest) => Some(StoreUrl::Sqlite(local_path(rest))),
        ("postgres" | "postgresql", _) => Some(StoreUrl::Postgres(text)),
        (scheme, _) if scheme.to_ascii_lowercase().starts_with("clickhouse") => Some(StoreUrl::ClickHouse(text)),
        _ => None,
    }
}

fn destination(text: &str, signal: Signal) -> Result<Destination, String> {
    match text.strip_prefix("file:").map(local_path) {
        Some("") => Err("`file:` needs a path".into()),
        Some(path) => Ok(Destination::File(path.into())),
        None if text.trim_end_matches(':').eq_ignore_ascii_case("stdout") => Ok(Destination::Stdout),
        None => endpoint(text, signal).map(|(url, protocol)| Destination::Remote(url, protocol)),
    }
}

fn local_path(rest: &str) -> &str {
    rest.strip_prefix("//").unwrap_or(rest)
}

/// The URL to post to, and what it speaks.
fn endpoint(text: &str, signal: Signal) -> Result<(Url, Protocol), String> {
    let (scheme, rest) = text.split_once("://").ok_or("it has no scheme")?;
    let scheme = scheme.to_ascii_lowercase();
    let (base, secure) = scheme.strip_suffix('s').map_or((&*scheme, ""), |base| (base, "s"));
    let (protocol, path) = match base {
        "http" => (Protocol::OtlpHttp, signal.http_path()),
        "grpc" => (Protocol::OtlpGrpc, signal.grpc_path()),
        "zipkin+http" | "jaeger+http" if signal != Signal::Traces => {
            return Err(format!("its protocol has no {signal}"));
        }
        "zipkin+http" => (Protocol::Zipkin, "/api/v2/spans"),
        "jaeger+http" => (Protocol::JaegerThrift, "/api/traces"),
        _ => return Err("its scheme is not http(s), grpc(s), zipkin+http(s) or jaeger+http(s)".into()),
    };
    let mut url = Url::parse(&format!("http{secure}://{rest}")).map_err(|error| error.to_string())?;
    match url.path() {
        "/" => url.set_path(path),
        _ if protocol == Protocol::OtlpGrpc => return Err("a gRPC URL has no path".into()),
        _ => {}
    }
    Ok((url, protocol))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_host_gets_the_standard_path() {
        let url = |text| endpoint(text, Signal::Traces).unwrap().0.to_string();
        assert_eq!(url("http://jaeger:4318"), "http://jaeger:4318/v1/traces");
        assert_eq!(url("HTTPS://tempo/otlp/v1/traces?a=b"), "https://tempo/otlp/v1/traces?a=b");
        assert_eq!(url("zipkin+https://zipkin:9411"), "https://zipkin:9411/api/v2/spans");
        assert_eq!(url("jaeger+http://jaeger:14268"), "http://jaeger:14268/api/traces");
        assert_eq!(url("grpcs://jaeger:4317/"), format!("https://jaeger:4317{}", spanferry_schema::grpc::EXPORT_PATH));
    }

    #[test]
    fn another_signal_goes_to_the_same_place_only_where_its_path_is_known() {
        let logs = |text| BackendUrl::parse(text).for_signal(Signal::Logs);
        for same in
            ["http://collector:4318", "https://me:a@collector/?key=b", "grpc://collector:4317", "file:a", "stdout"]
        {
            assert_eq!(logs(same).as_deref(), Some(same));
        }
        assert_eq!(logs("https://cloud/otlp/v1/traces/?a=b").unwrap(), "https://cloud/otlp/v1/logs?a=b");
        for other in ["https://vendor/v2/trace/otlp", "zipkin+http://zipkin:9411", "jaeger+http://jaeger/v1/traces"] {
            assert_eq!(logs(other), None);
            assert_eq!(BackendUrl::parse(other).for_signal(Signal::Traces).as_deref(), Some(other));
        }
        assert_eq!(endpoint("http://collector", Signal::Metrics).unwrap().0.path(), "/v1/metrics");
    }

    #[test]
    fn a_bad_url_is_not_repeated() {
        for text in ["user:hunter2@jaeger:4318", "ftp://user:hunter2@jaeger", "http://user:hunter2@jaeger:port"] {
            assert!(!endpoint(text, Signal::Traces).unwrap_err().contains("hunter2"));
        }
    }
}
