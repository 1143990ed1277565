use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use parking_lot::RwLock;
use subtle::ConstantTimeEq;

/// The bearer tokens of which a sender must show one. Clones share them.
#[derive(Clone)]
pub struct Tokens(Arc<RwLock<Vec<String>>>);

impl Tokens {
    /// With no tokens, nobody gets in.
    pub fn new(tokens: impl IntoIterator<Item = String>) -> Self {
        Self(Arc::new(RwLock::new(tokens.into_iter().filter(|token| !token.is_empty()).collect())))
    }

    /// Admits only `rotated` from the next request on.
    pub fn replace(&self, rotated: &Self) {
        let tokens = rotated.0.read().clone();
        *self.0.write() = tokens;
    }

    /// Whether this is one of them. The time it takes does not depend on how much of it is right.
    pub fn contains(&self, shown: &[u8]) -> bool {
        self.0.read().iter().any(|token| token.as_bytes().ct_eq(shown).into())
    }

    /// Whether the request has one as its bearer token.
    pub fn admit(&self, headers: &HeaderMap) -> bool {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("bearer ".len()));
        credentials
            .is_some_and(|(scheme, shown)| scheme.eq_ignore_ascii_case(b"bearer ") && self.contains(shown.trim_ascii()))
    }
}
