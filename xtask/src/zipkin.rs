//! Zipkin, which keeps its spans in memory.

use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::kafka::LIGHT_JVM;
use crate::net::is_listening;
use crate::process::Process;
use crate::tools;

pub fn start(folder: &Path, port: u16) -> Result<Process> {
    let mut java = Command::new(tools::need("java", "default-jre-headless")?);
    java.args(LIGHT_JVM).arg("-jar").arg(tools::which("zipkin")?);
    java.args([
        "--armeria.ports[0].ip=127.0.0.1",
        "--armeria.ports[0].protocols[0]=http",
        &format!("--armeria.ports[0].port={port}"),
    ]);
    let mut process = Process::spawn(&mut java, folder.join("zipkin.log"))?;
    process.wait_until(|| is_listening(port))?;
    Ok(process)
}
