//! A NATS server.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::net::is_listening;
use crate::process::Process;
use crate::tools;

pub fn start(folder: &Path, port: u16) -> Result<Process> {
    let mut command = Command::new(tools::which("nats-server")?);
    command.args(["--addr", "127.0.0.1", "--port", &port.to_string()]);
    let mut process = Process::spawn(&mut command, folder.join("nats.log"))?;
    process.wait_until(|| is_listening(port))?;
    Ok(process)
}
