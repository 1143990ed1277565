//! Jaeger, configured by a file in `deploy/`. It stores in Badger, unless it is given a database.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::database::Database;
use crate::net::{free_port, is_listening, loopback};
use crate::process::Process;
use crate::{tools, workspace};

#[derive(Clone, Copy)]
pub struct Ports {
    pub otlp_grpc: u16,
    pub otlp_http: u16,
    pub query: u16,
}

impl Ports {
    pub fn free() -> Self {
        Self { otlp_grpc: free_port(), otlp_http: free_port(), query: free_port() }
    }
}

pub struct Jaeger {
    pub ports: Ports,
    /// Added to the command at the next start, such as `--set=KEY=VALUE`.
    pub arguments: Vec<String>,
    configuration: &'static str,
    variables: Vec<(&'static str, String)>,
    folder: PathBuf,
    process: Option<Process>,
}

impl Jaeger {
    pub fn start(folder: &Path, ports: Ports) -> Result<Self> {
        Self::with_prometheus(folder, ports, free_port())
    }

    /// Its Monitor tab asks the Prometheus on this port.
    pub fn with_prometheus(folder: &Path, ports: Ports, prometheus: u16) -> Result<Self> {
        let variables = vec![("JAEGER_PROMETHEUS", format!("http://{}", loopback(prometheus)))];
        Self::configured(folder, ports, "deploy/jaeger.yaml", variables)
    }

    pub fn on(database: &Database, folder: &Path) -> Result<Self> {
        Self::configured(folder, Ports::free(), database.jaeger_configuration, database.jaeger_variables.clone())
    }

    fn configured(
        folder: &Path,
        ports: Ports,
        configuration: &'static str,
        variables: Vec<(&'static str, String)>,
    ) -> Result<Self> {
        let folder = folder.to_owned();
        let mut jaeger = Self { ports, arguments: Vec::new(), configuration, variables, folder, process: None };
        jaeger.restart()?;
        Ok(jaeger)
    }

    /// Starts it on the same ports and data.
    pub fn restart(&mut self) -> Result<()> {
        self.process = None;
        let Ports { otlp_grpc, otlp_http, query } = self.ports;
        let mut command = Command::new(tools::which("jaeger")?);
        command
            .arg("--config")
            .arg(workspace().join(self.configuration))
            .args(&self.arguments)
            .envs(self.variables.iter().cloned())
            .env("JAEGER_DATA", self.folder.join("jaeger"))
            .env("JAEGER_OTLP_GRPC", loopback(otlp_grpc))
            .env("JAEGER_OTLP_HTTP", loopback(otlp_http))
            .env("JAEGER_QUERY_HTTP", loopback(query))
            .env("JAEGER_QUERY_GRPC", loopback(free_port()));
        let process = self.process.insert(Process::spawn(&mut command, self.folder.join("jaeger.log"))?);
        process.wait_until(|| [otlp_grpc, otlp_http, query].into_iter().all(is_listening))
    }

    /// Takes its process. Dropping it is `kill -9`.
    pub fn take(&mut self) -> Option<Process> {
        self.process.take()
    }

    pub fn http_url(&self) -> String {
        format!("http://{}", loopback(self.ports.otlp_http))
    }

    pub fn grpc_url(&self) -> String {
        format!("grpc://{}", loopback(self.ports.otlp_grpc))
    }

    pub fn query_url(&self) -> String {
        format!("http://{}", loopback(self.ports.query))
    }
}
