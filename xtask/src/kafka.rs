//! Apache Kafka in KRaft mode, configured by `deploy/kafka.properties` and overrides.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::net::{free_port, loopback};
use crate::process::{Process, output};
use crate::{tools, workspace};

const CLUSTER_ID: &str = "c3BhbmZlcnJ5LXRlc3RzMQ";
/// Starts sooner, and leaves the cores to the tests.
pub const LIGHT_JVM: &[&str] = &["-Xmx768m", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"];

pub struct Options {
    /// One broker per port, each also a controller.
    pub ports: Vec<u16>,
    /// Further listeners of a single broker: name, security protocol and port.
    pub listeners: Vec<(&'static str, &'static str, u16)>,
    pub properties: String,
    /// For the storage tool, such as `--add-scram`.
    pub format_arguments: Vec<String>,
    pub jvm: Vec<String>,
}

impl Options {
    pub fn brokers(count: usize) -> Self {
        let jvm = LIGHT_JVM.iter().map(|flag| flag.to_string()).collect();
        Self {
            ports: (0..count).map(|_| free_port()).collect(),
            listeners: Vec::new(),
            properties: String::new(),
            format_arguments: Vec::new(),
            jvm,
        }
    }
}

pub struct Kafka {
    options: Options,
    folder: PathBuf,
    brokers: Vec<Option<Process>>,
}

impl Kafka {
    /// Writes the configuration and formats the storage, unless that was done before.
    pub fn prepare(folder: &Path, options: Options) -> Result<Self> {
        let base = fs::read_to_string(workspace().join("deploy/kafka.properties"))?;
        let controllers: Vec<String> = options.ports.iter().map(|_| loopback(free_port())).collect();
        let kafka = Self { brokers: options.ports.iter().map(|_| None).collect(), folder: folder.to_owned(), options };
        for index in 0..controllers.len() {
            fs::write(kafka.file(index, "properties"), base.clone() + &kafka.overrides(index, &controllers))?;
            let mut format = java(LIGHT_JVM, "kafka.tools.StorageTool")?;
            format.args(["format", "--ignore-formatted", "--cluster-id", CLUSTER_ID, "--config"]);
            output(format.arg(kafka.file(index, "properties")).args(&kafka.options.format_arguments))?;
        }
        Ok(kafka)
    }

    pub fn start(folder: &Path, options: Options) -> Result<Self> {
        let mut kafka = Self::prepare(folder, options)?;
        kafka.start_all()?;
        Ok(kafka)
    }

    fn overrides(&self, index: usize, controllers: &[String]) -> String {
        let all =
            || [("HOST", "PLAINTEXT", self.options.ports[index])].into_iter().chain(self.options.listeners.clone());
        let listeners =
            all().map(|(name, _, port)| format!("{name}://{}", loopback(port))).collect::<Vec<_>>().join(",");
        let protocols = all().map(|(name, protocol, _)| format!("{name}:{protocol}")).collect::<Vec<_>>().join(",");
        let voters =
            controllers.iter().enumerate().map(|(id, address)| format!("{id}@{address}")).collect::<Vec<_>>().join(",");
        format!(
            "node.id={index}\ncontroller.quorum.voters={voters}\nlisteners={listeners},CONTROLLER://{}\n\
             advertised.listeners={listeners}\nlistener.security.protocol.map={protocols},CONTROLLER:PLAINTEXT\n\
             inter.broker.listener.name=HOST\nlog.dirs={}\noffsets.topic.replication.factor={}\n\
             broker.heartbeat.interval.ms=500\nbroker.session.timeout.ms=4000\n\
             log.cleaner.dedupe.buffer.size=8388608\nlog.index.size.max.bytes=1048576\n\
             log.initial.task.delay.ms=0\nlog.retention.check.interval.ms=1000\n{}",
            controllers[index],
            self.file(index, "data").display(),
            controllers.len(),
            self.options.properties,
        )
    }

    fn file(&self, index: usize, extension: &str) -> PathBuf {
        self.folder.join(format!("kafka-{index}.{extension}"))
    }

    pub fn bootstrap(&self) -> String {
        self.options.ports.iter().map(|&port| loopback(port)).collect::<Vec<_>>().join(",")
    }

    /// Starts the brokers that are not running, and waits until they serve. A broker's ID is its index.
    pub fn start_all(&mut self) -> Result<()> {
        let stopped: Vec<usize> = (0..self.brokers.len()).filter(|&index| self.brokers[index].is_none()).collect();
        for &index in &stopped {
            let log = self.file(index, "log");
            fs::write(&log, "")?;
            let mut command = java(&self.options.jvm, "kafka.Kafka")?;
            self.brokers[index] = Some(Process::spawn(command.arg(self.file(index, "properties")), log)?);
        }
        for index in stopped {
            let log = self.file(index, "log");
            if let Some(broker) = &mut self.brokers[index] {
                broker.wait_until(|| fs::read_to_string(&log).is_ok_and(|log| log.contains("Kafka Server started")))?;
            }
        }
        Ok(())
    }

    /// Takes a broker's process. Dropping it is `kill -9`.
    pub fn take(&mut self, index: usize) -> Option<Process> {
        self.brokers[index].take()
    }

    pub fn process(&mut self, index: usize) -> Option<&mut Process> {
        self.brokers[index].as_mut()
    }

    /// One of Kafka's own tools, such as `consumer.group.ConsumerGroupCommand`.
    pub fn tool(&self, class: &str) -> Result<Command> {
        let mut tool = java(LIGHT_JVM, &format!("org.apache.kafka.tools.{class}"))?;
        tool.args(["--bootstrap-server", &self.bootstrap()]);
        Ok(tool)
    }
}

fn java(flags: &[impl AsRef<std::ffi::OsStr>], class: &str) -> Result<Command> {
    let jars = tools::which("kafka")?;
    let logging = workspace().join("xtask/servers/kafka/log4j2.properties");
    let mut java = Command::new(tools::need("java", "default-jre-headless")?);
    java.args(flags).arg(format!("-Dlog4j2.configurationFile={}", logging.display()));
    java.arg("-cp").arg(jars.join("*")).arg(class);
    Ok(java)
}
