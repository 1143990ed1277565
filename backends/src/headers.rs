//! The headers that the user configured. Any of them may be a secret.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;
use reqwest::Url;
use spanferry_schema::Signal;
use spanferry_support::Secret;

use crate::{BackendError, BackendSettings};

/// Those that say what the body is, and so are ours to set.
const RESERVED: [&str; 6] =
    ["content-type", "content-encoding", "content-length", "transfer-encoding", "te", "grpc-encoding"];
/// Shorter values would be found in innocent text, and protect nothing anyway.
const SHORTEST_SECRET: usize = 6;

pub struct Headers(Vec<(HeaderName, &'static str, Secret)>);

impl Headers {
    pub fn new(settings: &BackendSettings) -> Result<Self, BackendError> {
        let mut headers = Vec::new();
        for (name, value) in &settings.headers {
            // Not repeated in the error: with a missing separator, the name holds the secret.
            let name = HeaderName::try_from(name.as_str())
                .map_err(|_| BackendError::Client("a header's name is invalid".into()))?;
            if RESERVED.contains(&name.as_str()) {
                return Err(BackendError::Client(format!("the header `{name}` cannot be set")));
            }
            headers.push((name, "", value.clone()));
        }
        headers.extend(settings.bearer_token.clone().map(|token| (AUTHORIZATION, "Bearer ", token)));
        let headers = Self(headers);
        headers.current()?;
        Ok(headers)
    }

    /// Reads the files again, so that a rotated token is used from the next request on.
    pub fn current(&self) -> Result<HeaderMap, BackendError> {
        let header = |(name, prefix, secret): &(HeaderName, &str, Secret)| {
            let mut value = HeaderValue::try_from(format!("{prefix}{}", secret.read()?))
                .map_err(|_| BackendError::Client(format!("the value for `{name}` is not one line of text")))?;
            value.set_sensitive(true);
            Ok((name.clone(), value))
        };
        self.0.iter().map(header).collect()
    }
}

/// What a request carries that must not come back in a backend's error message.
pub fn secrets(headers: &HeaderMap, url: &Url) -> Vec<String> {
    let credentials = headers.values().filter_map(|value| Some(value.to_str().ok()?.rsplit(' ').next()?.to_owned()));
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let password = url.password().map(decode);
    let basic = [STANDARD.encode(format!("{}:{}", decode(url.username()), password.as_deref().unwrap_or_default()))];
    let login = password.into_iter().chain([decode(url.username())]);
    let in_url =
        url.query().map(String::from).into_iter().chain(url.query_pairs().map(|(_, value)| value.into_owned()));
    let path = url.path_segments().into_iter().flatten().filter(|segment| !is_usual_in_paths(segment));
    let in_path = path.flat_map(|segment| [segment.to_owned(), decode(segment)]);
    let all = credentials.chain(basic).chain(login).chain(in_url).chain(in_path);
    all.filter(|secret| secret.len() >= SHORTEST_SECRET).collect()
}

/// Any other part of a path may be a key.
fn is_usual_in_paths(segment: &str) -> bool {
    let is_of = |signal: &Signal| segment == signal.name() || signal.grpc_path().split('/').any(|own| own == segment);
    Signal::ALL.iter().any(is_of)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_the_path_is_secret_and_the_protocols_own_words_are_not() {
        let found = |url: &str| secrets(&HeaderMap::new(), &url.parse().unwrap());
        assert_eq!(found("https://backend/otlp/key%3Dabc/v1/traces"), ["key%3Dabc", "key=abc"]);
        assert!(found("https://key-as-user@backend").contains(&"key-as-user".into()));
        for path in Signal::ALL.iter().flat_map(|signal| [signal.http_path(), signal.grpc_path()]) {
            assert!(found(&format!("http://backend{path}")).is_empty(), "{path}");
        }
    }

    #[test]
    fn a_urls_credentials_are_secret_in_the_forms_that_are_sent() {
        let found = secrets(&HeaderMap::new(), &"https://user:p%40ssword@backend/?key=query-secret".parse().unwrap());
        assert!(
            ["dXNlcjpwQHNzd29yZA==", "p@ssword", "query-secret"]
                .iter()
                .all(|secret| found.contains(&secret.to_string()))
        );
    }
}
