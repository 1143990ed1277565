//! What `sslmode` and its companions mean. It is what they mean to libpq, except where that would verify less than
//! earlier releases did, or would let a named authority go unused.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::verifier::{Check, Verifier};
use crate::Error;

/// The URL's `sslmode`, `sslrootcert`, `sslcert` and `sslkey`.
#[derive(Default)]
pub struct TlsParameters {
    pub mode: Option<String>,
    pub authority: Option<String>,
    pub certificate: Option<String>,
    pub key: Option<String>,
}

pub struct Tls {
    /// The ways to connect, in the order in which they are tried.
    pub attempts: &'static [SslMode],
    pub connector: MakeRustlsConnect,
}

#[derive(Clone, Copy)]
enum Authority<'a> {
    Unnamed,
    System,
    InUrl(&'a Path),
    /// Given beside the URL, as `--backend-ca` is.
    Beside(&'a Path),
}

impl Tls {
    pub fn new(parameters: &TlsParameters, ca: Option<&Path>) -> Result<Self, Error> {
        let authority = match parameters.authority.as_deref() {
            Some("system") => Authority::System,
            Some(path) => Authority::InUrl(Path::new(path)),
            None => ca.map_or(Authority::Unnamed, Authority::Beside),
        };
        let (attempts, check) = policy(parameters.mode.as_deref(), authority, ca.is_some())?;
        let trusted = match authority {
            _ if check == Check::Nothing => Vec::new(),
            Authority::InUrl(path) | Authority::Beside(path) => certificates(path)?,
            Authority::Unnamed | Authority::System => rustls_native_certs::load_native_certs().certs,
        };
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = Verifier::new(check, trusted, provider.signature_verification_algorithms);
        let builder = rustls::ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().map_err(Error::database)?;
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = match (&parameters.certificate, &parameters.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(certificate), Some(key)) => builder
                .with_client_auth_cert(certificates(Path::new(certificate))?, private_key(key)?)
                .map_err(|error| Error::Settings(format!("sslcert and sslkey cannot be used: {error}")))?,
            _ => return Err(Error::Settings("give both sslcert and sslkey, or neither".into())),
        };
        Ok(Self { attempts, connector: MakeRustlsConnect::new(config) })
    }
}

fn policy(mode: Option<&str>, authority: Authority<'_>, has_ca: bool) -> Result<(&'static [SslMode], Check), Error> {
    use Authority::{InUrl, System, Unnamed};
    use SslMode::{Disable, Prefer, Require};
    let refuse = |reason: &str| Err(Error::Settings(reason.into()));
    match (mode, authority) {
        (Some("verify-full"), _) | (None, System) => Ok((&[Require], Check::Name)),
        (_, System) => refuse("sslrootcert=system needs sslmode=verify-full"),
        (Some("verify-ca"), Unnamed) => refuse("sslmode=verify-ca needs an authority; name it with sslrootcert"),
        (Some("verify-ca"), _) => Ok((&[Require], Check::Issuer)),
        (Some("no-verify"), Unnamed) => Ok((&[Require], Check::Nothing)),
        (Some("no-verify"), _) => refuse("sslmode=no-verify would ignore the authority; leave out one of the two"),
        (None | Some("disable" | "allow" | "prefer" | "require"), _) if has_ca => Ok((&[Require], Check::Name)),
        (Some("disable"), _) => Ok((&[Disable], Check::Nothing)),
        (None | Some("allow" | "prefer" | "require"), InUrl(_)) => Ok((&[Require], Check::Issuer)),
        (Some("require"), _) => Ok((&[Require], Check::Name)),
        (Some("allow"), _) => Ok((&[Disable, Require], Check::Nothing)),
        (None | Some("prefer"), _) => Ok((&[Prefer, Disable], Check::Nothing)),
        _ => refuse("sslmode is disable, allow, prefer, no-verify, require, verify-ca or verify-full"),
    }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    match found {
        Ok(found) if found.is_empty() => Err(Error::Settings(format!("{} has no PEM certificate", path.display()))),
        found => found.map_err(|error| Error::Settings(format!("{}: {error}", path.display()))),
    }
}

/// The parser's message may quote a line of the key.
fn private_key(path: &str) -> Result<PrivateKeyDer<'static>, Error> {
    let pem = std::fs::read(path).map_err(|error| Error::Settings(format!("the file of sslkey: {error}")))?;
    PrivateKeyDer::from_pem_slice(&pem).map_err(|_| Error::Settings(format!("{path} has no unencrypted PEM key")))
}
