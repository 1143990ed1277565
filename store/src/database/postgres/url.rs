//! A PostgreSQL URL, taken apart. The driver reads most of it, but knows few of libpq's settings for TLS and hosts.

use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};

use super::tls::TlsParameters;
use crate::Error;

const DEFAULT_PORT: u16 = 5432;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// It has no `Debug`, since it holds the password.
pub struct Url {
    /// The settings for each host, in the URL's order. There is at least one.
    pub servers: Vec<Config>,
    /// The kinds of session to look for, the best first.
    pub sessions: &'static [TargetSessionAttrs],
    pub tls: TlsParameters,
}

impl Url {
    pub fn parse(text: &str) -> Result<Self, Error> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| text.strip_prefix(scheme));
        let rest = rest.ok_or_else(invalid)?;
        // The login comes first, since a password may hold a `?` or a `/`.
        let (login, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = place.split_once('/').unwrap_or((place, ""));

        let mut tls = TlsParameters::default();
        let mut sessions = None;
        let mut of_hosts = Vec::new();
        let mut others = Vec::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').ok_or_else(invalid)?;
            match &*decode(name)? {
                "sslmode" => tls.mode = Some(decode(value)?),
                "sslrootcert" => tls.authority = Some(decode(value)?),
                "sslcert" => tls.certificate = Some(decode(value)?),
                "sslkey" => tls.key = Some(decode(value)?),
                "target_session_attrs" => sessions = Some(decode(value)?),
                "host" | "hostaddr" | "port" => of_hosts.push(parameter),
                _ => others.push(parameter),
            }
        }
        let mut common = config(&format!("postgres://{login}/{database}"), &others)?;
        let timeout = common.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT);
        common.application_name("spanferry").connect_timeout(timeout);
        let hosts = config(&format!("postgres://@{hosts}/"), &of_hosts)?;
        Ok(Self { servers: servers(&common, &hosts)?, sessions: wanted_sessions(sessions.as_deref())?, tls })
    }
}

/// It quotes nothing, since any part of a malformed URL may be the password.
fn invalid() -> Error {
    Error::Settings("write the URL like postgres://USER:PASSWORD@HOST/DATABASE?sslmode=verify-full".into())
}

fn decode(text: &str) -> Result<String, Error> {
    percent_decode_str(text).decode_utf8().map(String::from).map_err(|_| invalid())
}

fn config(base: &str, parameters: &[&str]) -> Result<Config, Error> {
    format!("{base}?{}", parameters.join("&")).parse().map_err(|_| invalid())
}

fn servers(common: &Config, hosts: &Config) -> Result<Vec<Config>, Error> {
    let (names, addresses, ports) = (hosts.get_hosts(), hosts.get_hostaddrs(), hosts.get_ports());
    let count = names.len().max(addresses.len());
    let is_for_each = |length: usize| length == 0 || length == count;
    if count == 0 || !is_for_each(names.len()) || !is_for_each(addresses.len()) {
        return Err(invalid());
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(Error::Settings("give one port for all of PostgreSQL's hosts, or one for each".into()));
    }
    let server = |index: usize| {
        let mut server = common.clone();
        server.port(ports.get(index).or(ports.first()).copied().unwrap_or(DEFAULT_PORT));
        match names.get(index) {
            Some(Host::Tcp(name)) => server.host(name),
            Some(Host::Unix(folder)) => server.host_path(folder),
            // TLS needs a name.
            None => server.host(addresses.get(index).map(IpAddr::to_string).unwrap_or_default()),
        };
        if let Some(&address) = addresses.get(index) {
            server.hostaddr(address);
        }
        server
    };
    Ok((0..count).map(server).collect())
}

fn wanted_sessions(name: Option<&str>) -> Result<&'static [TargetSessionAttrs], Error> {
    use TargetSessionAttrs::{Any, ReadOnly, ReadWrite};
    match name {
        // Taking the first host that answers would stall delivery for as long as that is a standby.
        None | Some("any") => Ok(&[ReadWrite, Any]),
        Some("read-write" | "primary") => Ok(&[ReadWrite]),
        Some("read-only" | "standby") => Ok(&[ReadOnly]),
        Some("prefer-standby") => Ok(&[ReadOnly, Any]),
        Some(_) => Err(Error::Settings(
            "target_session_attrs is any, read-write, read-only, primary, standby or prefer-standby".into(),
        )),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(7),
            failure_persistence: None,
            cases: 2000,
            ..Default::default()
        })]

        #[test]
        fn a_url_means_what_it_does_to_the_driver(
            text in "postgres://(me(:[a?/&=:]{0,4})?@)?(a|b:1|\\[::1\\]:2|%2Frun)(,c|,d:3)?(/(db)?)?\
                     (\\?(options=-c%20a|user=you|host=e|dbname=f)(&password=g%26)?)?"
        ) {
            let expected: Config = text.parse().unwrap();
            let Ok(url) = Url::parse(&text) else {
                prop_assert_ne!(expected.get_hosts().len(), expected.get_ports().len());
                return Ok(());
            };
            let hosts = Vec::from_iter(url.servers.iter().flat_map(Config::get_hosts).cloned());
            prop_assert_eq!(hosts, expected.get_hosts());
            for (server, port) in url.servers.iter().zip(expected.get_ports()) {
                prop_assert_eq!(server.get_ports(), [*port]);
                prop_assert_eq!(server.get_user(), expected.get_user());
                prop_assert_eq!(server.get_password(), expected.get_password());
                prop_assert_eq!(server.get_dbname(), expected.get_dbname());
                prop_assert_eq!(server.get_options(), expected.get_options());
            }
        }

        #[test]
        fn no_error_quotes_the_url(text in "postgres://(hunter2|sslmode=|port=|[@:/?&=,%é\\[]){0,9}") {
            prop_assert!(!Url::parse(&text).is_err_and(|error| error.to_string().contains("hunter2")));
        }
    }
}
