//! What a `clickhouse+http(s)://` URL says.

use percent_encoding::percent_decode_str;
use reqwest::Url;

use crate::Error;

/// It has no `Debug`, since it may hold a password.
#[derive(Clone)]
pub struct Address {
    /// Without the login.
    pub url: Url,
    /// A user and a password.
    pub login: Option<(String, String)>,
    pub database: String,
    pub cluster: Option<String>,
    /// `None` for a majority of the replicas.
    pub quorum: Option<u8>,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let explain = |cause| format!("{cause}; write the URL like clickhouse+http://user:password@host:8123/otel");
        Self::read(text).map_err(|cause| Error::Settings(explain(cause)))
    }

    /// No error repeats a part of the text, since a stray character moves the password into any of them.
    fn read(text: &str) -> Result<Self, &'static str> {
        let given = Url::parse(text.trim()).map_err(|_| "ClickHouse's host or port is invalid")?;
        let (scheme, usual_port) = match given.scheme() {
            "clickhouse+http" => ("http", 8123),
            "clickhouse+https" => ("https", 8443),
            _ => return Err("ClickHouse is reached over clickhouse+http:// or clickhouse+https://"),
        };
        let host = given.host_str().ok_or("ClickHouse's host is missing")?;
        let port = given.port().unwrap_or(usual_port);
        let url = Url::parse(&format!("{scheme}://{host}:{port}/")).map_err(|_| "ClickHouse's host is invalid")?;
        let path = given.path().trim_matches('/');
        if path.contains(['/', '@']) || given.fragment().is_some() {
            return Err("the path must be a database's name, and a password needs /, ? and # as %2F, %3F and %23");
        }
        let or_default = |name: &str| if name.is_empty() { "default".into() } else { decode(name) };
        let has_login = !given.username().is_empty() || given.password().is_some();
        let login = has_login.then(|| (or_default(given.username()), decode(given.password().unwrap_or_default())));
        let mut address = Self { url, login, database: or_default(path), cluster: None, quorum: None };
        for (name, value) in given.query_pairs() {
            match &*name {
                "cluster" if !value.is_empty() => address.cluster = Some(value.into_owned()),
                "quorum" => address.quorum = Some(value.parse().map_err(|_| "`quorum` is a number of replicas")?),
                _ => return Err("the only parameters are cluster=NAME and quorum=N"),
            }
        }
        Ok(address)
    }

    /// A table of the database, as SQL.
    pub fn table(&self, name: &str) -> String {
        format!("{}.{name}", quote(&self.database))
    }

    /// What follows the name in a statement that creates or alters something.
    pub fn on_cluster(&self) -> String {
        self.cluster.as_ref().map(|name| format!(" ON CLUSTER {}", quote(name))).unwrap_or_default()
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Any text as an identifier.
pub fn quote(name: &str) -> String {
    format!("`{}`", name.replace('\\', "\\\\").replace('`', "\\`"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn what_is_left_out_is_clickhouses_default() {
        let bare = Address::parse("clickhouse+http://db").unwrap();
        assert_eq!((bare.url.as_str(), &*bare.database, bare.login), ("http://db:8123/", "default", None));
        assert_eq!(Address::parse("ClickHouse+HTTPS://[::1]/a").unwrap().url.as_str(), "https://[::1]:8443/");
        let full = Address::parse("clickhouse+https://me:p%40ss@db:443/a%60b?cluster=main&quorum=2").unwrap();
        assert_eq!((full.url.as_str(), full.quorum), ("https://db/", Some(2)));
        assert_eq!(full.table("t") + &full.on_cluster(), r"`a\`b`.t ON CLUSTER `main`");
        assert_eq!(full.login, Some(("me".into(), "p@ss".into())));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_password_shows_nowhere_else(start in "[1a/?#@:%=&]{0,3}", end in "[1a/?#:%=&]{0,3}") {
            match Address::parse(&format!("clickhouse+http://me:{start}hunter2{end}@db/otel")) {
                Ok(address) => prop_assert_eq!((address.url.as_str(), &*address.database), ("http://db:8123/", "otel")),
                Err(error) => prop_assert!(!error.to_string().contains("hunter2")),
            }
        }
    }
}
