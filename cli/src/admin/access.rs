//! Requiring a token.

use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use spanferry_gateway::Tokens;

pub async fn guard(State(tokens): State<Tokens>, request: Request, next: Next) -> Response {
    if tokens.admit(request.headers()) || password(request.headers()).is_some_and(|password| tokens.contains(&password))
    {
        return next.run(request).await;
    }
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="Spanferry", charset="UTF-8""#)];
    (StatusCode::UNAUTHORIZED, challenge, "give the admin token, as a bearer token or as the password of any user\n")
        .into_response()
}

/// A browser can send a token only as the password of Basic authentication.
fn password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (_, encoded) = headers
        .get(header::AUTHORIZATION)?
        .to_str()
        .ok()?
        .split_once(' ')
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
    let credentials = base64::engine::general_purpose::STANDARD.decode(encoded.trim()).ok()?;
    Some(credentials[credentials.iter().position(|byte| *byte == b':')? + 1..].to_vec())
}
