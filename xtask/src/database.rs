//! Cassandra and OpenSearch, each as one node, for Jaeger to store in.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::kafka::LIGHT_JVM;
use crate::net::{free_port, is_listening, loopback};
use crate::process::Process;
use crate::{tools, workspace};

/// When Cassandra syncs its commit log.
#[derive(Clone, Copy)]
pub enum CommitLog {
    /// Before it confirms a write.
    Batch,
    /// Every ten seconds, as in its stock configuration.
    Periodic,
}

pub struct Database {
    pub process: Process,
    /// The one for clients.
    pub port: u16,
    /// The file that puts Jaeger on this database.
    pub(crate) jaeger_configuration: &'static str,
    pub(crate) jaeger_variables: Vec<(&'static str, String)>,
    command: Command,
    log: PathBuf,
}

impl Database {
    pub fn cassandra(folder: &Path, commit_log: CommitLog) -> Result<Self> {
        let jars = tools::which("cassandra")?;
        let source = workspace().join("xtask/servers/cassandra");
        let port = free_port();
        let configuration = folder.join("cassandra.yaml");
        fs::write(&configuration, cassandra_yaml(port, commit_log))?;

        let mut java = java(&jars)?;
        java.arg(format!("@{}", source.join("jvm.options").display()));
        java.arg(format!("-javaagent:{}", jars.join("jamm.jar").display()));
        java.arg(format!("-Dlogback.configurationFile={}", source.join("logback.xml").display()));
        java.arg(format!("-Dcassandra.config=file://{}", configuration.display()));
        java.arg(format!("-Dcassandra.storagedir={}", folder.join("cassandra").display()));
        java.arg("org.apache.cassandra.service.CassandraDaemon");
        let variables = vec![("CASSANDRA_SERVER", "127.0.0.1".into()), ("CASSANDRA_PORT", port.to_string())];
        Self::start(java, folder.join("cassandra.log"), port, "deploy/jaeger-cassandra.yaml", variables)
    }

    pub fn opensearch(folder: &Path) -> Result<Self> {
        let port = free_port();
        let mut java = java(&tools::which("opensearch")?)?;
        java.arg("Launcher");
        java.arg(format!("path.home={}", folder.join("opensearch").display()));
        java.args([format!("http.port={port}"), format!("transport.port={}", free_port())]);
        java.args(["network.host=127.0.0.1", "discovery.type=single-node"]);
        // The machine's disk may be fuller than OpenSearch likes.
        java.arg("cluster.routing.allocation.disk.threshold_enabled=false");
        let variables = vec![("OPENSEARCH_URL", format!("http://{}", loopback(port)))];
        Self::start(java, folder.join("opensearch.log"), port, "deploy/jaeger-opensearch.yaml", variables)
    }

    fn start(
        mut command: Command,
        log: PathBuf,
        port: u16,
        jaeger_configuration: &'static str,
        jaeger_variables: Vec<(&'static str, String)>,
    ) -> Result<Self> {
        let process = spawn(&mut command, &log, port)?;
        Ok(Self { process, port, jaeger_configuration, jaeger_variables, command, log })
    }

    /// Starts it on the same ports and data, after `kill -9` if it still runs.
    pub fn restart(&mut self) -> Result<()> {
        self.process.kill();
        self.process = spawn(&mut self.command, &self.log, self.port)?;
        Ok(())
    }
}

fn spawn(command: &mut Command, log: &Path, port: u16) -> Result<Process> {
    let mut process = Process::spawn(command, log.to_owned())?;
    process.wait_until(|| is_listening(port))?;
    Ok(process)
}

fn java(jars: &Path) -> Result<Command> {
    let mut java = Command::new(tools::need("java", "default-jre-headless")?);
    java.args(LIGHT_JVM).arg("-cp").arg(format!("{0}:{0}/*", jars.display()));
    Ok(java)
}

fn cassandra_yaml(port: u16, commit_log: CommitLog) -> String {
    let storage_port = free_port();
    let sync = match commit_log {
        CommitLog::Batch => "commitlog_sync: batch",
        CommitLog::Periodic => "commitlog_sync: periodic\ncommitlog_sync_period: 10s",
    };
    format!(
        "\
cluster_name: test
num_tokens: 1
partitioner: org.apache.cassandra.dht.Murmur3Partitioner
endpoint_snitch: SimpleSnitch
listen_address: 127.0.0.1
rpc_address: 127.0.0.1
storage_port: {storage_port}
native_transport_port: {port}
seed_provider:
  - class_name: org.apache.cassandra.locator.SimpleSeedProvider
    parameters:
      - seeds: 127.0.0.1:{storage_port}
{sync}
"
    )
}
