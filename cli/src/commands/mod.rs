//! One module per command: its flags and its wiring.

pub mod check;
pub mod consume;
pub mod dlq;
pub mod lag;
pub mod produce;
pub mod replay;

use anyhow::Context;
use spanferry_gateway::Server;

/// Binds the address that `--flag` gave, unless it is `off`.
pub async fn listen(flag: &str, address: &str) -> anyhow::Result<Option<Server>> {
    if address == "off" {
        return Ok(None);
    }
    let server = Server::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another with --{flag}"))?;
    tracing::info!(address = %server.local_addr()?, "listening for {flag}");
    Ok(Some(server))
}
