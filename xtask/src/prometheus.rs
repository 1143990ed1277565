//! Prometheus, configured by `deploy/prometheus` with other targets.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::net::{is_listening, loopback};
use crate::process::Process;
use crate::{tools, workspace};

pub fn start(folder: &Path, port: u16, target_ports: &[u16]) -> Result<Process> {
    let folder = folder.join("prometheus");
    fs::create_dir_all(&folder)?;
    for entry in fs::read_dir(workspace().join("deploy/prometheus"))? {
        let entry = entry?;
        fs::write(folder.join(entry.file_name()), fs::read(entry.path())?)?;
    }
    let targets: Vec<String> = target_ports.iter().map(|&port| loopback(port)).collect();
    fs::write(folder.join("targets.yml"), format!("- targets: {targets:?}\n"))?;

    let mut command = Command::new(tools::which("prometheus")?);
    command.current_dir(&folder).args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
    command.arg(format!("--web.listen-address={}", loopback(port)));
    let mut process = Process::spawn(&mut command, folder.join("prometheus.log"))?;
    process.wait_until(|| is_listening(port))?;
    Ok(process)
}
