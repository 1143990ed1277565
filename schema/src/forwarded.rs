use std::collections::HashSet;
use std::sync::Arc;

const MAX_HEADERS: usize = 8;
const MAX_BYTES: usize = 256;
/// Those that describe one request, and those with secrets, which must not be written to Kafka.
const REFUSED: [&str; 12] = [
    "accept-encoding",
    "authorization",
    "connection",
    "cookie",
    "expect",
    "host",
    "keep-alive",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Request headers that travel with a batch to the backend, such as its tenant. Cloning is cheap.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Forwarded(Option<Arc<Vec<(String, String)>>>);

/// A header cannot be forwarded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum ForwardError {
    #[error("a forwarded header's name must be up to {MAX_BYTES} letters, digits, hyphens or underscores")]
    Name,
    #[error("the header `{0}` cannot be forwarded: it holds a secret, or belongs to one request")]
    Refused(String),
    #[error("the header `{0}` must occur once, with up to {MAX_BYTES} printable ASCII characters")]
    Value(String),
    #[error("at most {MAX_HEADERS} headers can be forwarded")]
    TooMany,
}

impl Forwarded {
    /// The Kafka header that lists, separated by commas, which of a record's other headers are forwarded.
    pub const LIST_HEADER: &str = "spanferry.forward";

    /// Names are taken in any case.
    pub fn new<'a>(headers: impl IntoIterator<Item = (&'a str, &'a [u8])>) -> Result<Self, ForwardError> {
        let mut all: Vec<(String, String)> = Vec::new();
        for (name, value) in headers {
            let name = Self::check_name(name)?;
            let is_valid = value.len() <= MAX_BYTES && value.iter().all(|byte| (b' '..=b'~').contains(byte));
            if !is_valid || all.iter().any(|(earlier, _)| *earlier == name) {
                return Err(ForwardError::Value(name));
            }
            if all.len() == MAX_HEADERS {
                return Err(ForwardError::TooMany);
            }
            all.push((name, String::from_utf8_lossy(value).into()));
        }
        all.sort();
        Ok(Self((!all.is_empty()).then(|| all.into())))
    }

    /// The name in lowercase, if such a header may be forwarded.
    pub fn check_name(name: &str) -> Result<String, ForwardError> {
        let name = name.to_ascii_lowercase();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if !(1..=MAX_BYTES).contains(&name.len()) || !name.bytes().all(is_plain) {
            return Err(ForwardError::Name);
        }
        let is_refused = REFUSED.contains(&&*name) || name.starts_with("content-") || name.starts_with("grpc-");
        if is_refused { Err(ForwardError::Refused(name)) } else { Ok(name) }
    }

    /// The headers of a Kafka record that it lists as forwarded.
    pub fn from_record(headers: &[(String, Option<Vec<u8>>)]) -> Result<Self, ForwardError> {
        let headers = || headers.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_deref()?)));
        let lists = headers().filter(|(name, _)| *name == Self::LIST_HEADER);
        let listed: HashSet<Vec<u8>> =
            lists.flat_map(|(_, list)| list.split(|&byte| byte == b',')).map(<[u8]>::to_ascii_lowercase).collect();
        Self::new(headers().filter(|(name, _)| listed.contains(name.to_ascii_lowercase().as_bytes())))
    }

    /// As a Kafka record's headers.
    pub fn to_record(&self) -> Vec<(String, Option<Vec<u8>>)> {
        let list = (!self.is_empty()).then(|| self.iter().map(|(name, _)| name).collect::<Vec<_>>().join(","));
        let all = self.iter().chain(list.as_deref().map(|list| (Self::LIST_HEADER, list)));
        all.map(|(name, value)| (name.into(), Some(value.into()))).collect()
    }

    /// Each name, in lowercase, with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.as_deref().into_iter().flatten().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }
}
