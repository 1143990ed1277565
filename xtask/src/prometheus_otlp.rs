//! Prometheus as a backend for OTLP metrics. It scrapes nothing, and refuses samples that are out of order.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::net::{free_port, loopback};
use crate::process::Process;
use crate::tools;

const CONFIGURATION: &str = "\
storage:
  tsdb:
    out_of_order_time_window: 0s
";

pub struct Prometheus {
    pub port: u16,
    /// Added to the command at the next start, such as `--enable-feature=NAME`.
    pub arguments: Vec<String>,
    folder: PathBuf,
    process: Option<Process>,
}

impl Prometheus {
    /// Keeps its files in a folder of its own inside `folder`, so that several can share that.
    pub fn start(folder: &Path) -> Result<Self> {
        let port = free_port();
        let folder = folder.join(format!("prometheus-{port}"));
        fs::create_dir_all(&folder)?;
        fs::write(folder.join("prometheus.yml"), CONFIGURATION)?;
        let mut prometheus = Self { port, arguments: Vec::new(), folder, process: None };
        prometheus.restart()?;
        Ok(prometheus)
    }

    /// Starts it on the same port and data, and waits until it has replayed its write-ahead log.
    pub fn restart(&mut self) -> Result<()> {
        self.process = None;
        let port = self.port;
        let mut command = Command::new(tools::which("prometheus-otlp")?);
        command
            .current_dir(&self.folder)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.enable-otlp-receiver"])
            .arg(format!("--web.listen-address={}", loopback(port)))
            .args(&self.arguments);
        let process = self.process.insert(Process::spawn(&mut command, self.folder.join("prometheus.log"))?);
        process.wait_until(|| is_ready(port).unwrap_or(false))
    }

    /// Takes its process. Dropping it is `kill -9`.
    pub fn take(&mut self) -> Option<Process> {
        self.process.take()
    }

    /// The OTLP endpoint, to which a sender adds `/v1/metrics`.
    pub fn otlp_url(&self) -> String {
        format!("{}/api/v1/otlp", self.query_url())
    }

    pub fn query_url(&self) -> String {
        format!("http://{}", loopback(self.port))
    }

    /// Answers with every stored sample, as JSON, whatever its time.
    pub fn samples_url(&self) -> String {
        // `{__name__!=""}[100y]`, looking back from the year 2096.
        format!("{}/api/v1/query?query=%7B__name__!%3D%22%22%7D%5B100y%5D&time=4000000000", self.query_url())
    }
}

/// It listens before it is ready, and answers 503 until then.
fn is_ready(port: u16) -> io::Result<bool> {
    let mut connection = TcpStream::connect(loopback(port))?;
    connection.set_read_timeout(Some(Duration::from_secs(5)))?;
    connection.write_all(b"GET /-/ready HTTP/1.0\r\n\r\n")?;
    let mut answer = String::new();
    connection.read_to_string(&mut answer)?;
    Ok(answer.starts_with("HTTP/1.0 200"))
}
