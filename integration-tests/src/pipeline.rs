//! `spanferry` processes on one topic, or on one for each signal.

use std::ops::{Deref, DerefMut};
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use base64::Engine;
use bytes::Bytes;
use rdkafka::Offset;
use rdkafka::message::OwnedMessage;
use spanferry_xtask::kafka::{Kafka, Options};
use spanferry_xtask::net::free_port;
use spanferry_xtask::process::{Process, Scratch};

use crate::audit::ItemSet;
use crate::client::Transport;
use crate::items::Export;
use crate::topic::Topic;
use crate::{RUNTIME, Signal, client, eventually};

/// A broker for the tests that leave it running.
pub static SHARED_KAFKA: LazyLock<(Kafka, Scratch)> = LazyLock::new(|| start_kafka(Options::brokers(1)));

pub fn start_kafka(options: Options) -> (Kafka, Scratch) {
    let scratch = Scratch::new().unwrap();
    (Kafka::start(scratch.path(), options).unwrap(), scratch)
}

/// The binary that was built along with the running program.
pub fn binary() -> PathBuf {
    let here = std::env::current_exe().unwrap();
    let found = here.ancestors().skip(1).take(2).map(|folder| folder.join("spanferry")).find(|path| path.is_file());
    found.expect("the spanferry binary is not built; run the tests with `cargo xtask test`")
}

pub struct Pipeline {
    /// That of traces.
    pub topic: Topic,
    pub scratch: Scratch,
    group: String,
    /// `None` leaves them to the default.
    signals: Option<&'static [Signal]>,
}

impl Pipeline {
    pub fn shared() -> Self {
        Self::on(&SHARED_KAFKA.0.bootstrap())
    }

    /// Without Kafka, for `spanferry run`. Its folder is `data` in the scratch folder.
    pub fn local() -> Self {
        Self::on("")
    }

    pub fn is_local(&self) -> bool {
        self.topic.brokers.is_empty()
    }

    pub fn on(brokers: &str) -> Self {
        Self::named("", brokers)
    }

    /// With a topic whose name starts with `prefix`.
    pub fn named(prefix: &str, brokers: &str) -> Self {
        let mut topic = Topic::unique(brokers);
        topic.name.insert_str(0, prefix);
        Self { group: topic.name.clone(), topic, scratch: Scratch::new().unwrap(), signals: None }
    }

    /// Its commands get `--signals`, and a topic for each.
    pub fn carrying(self, signals: &'static [Signal]) -> Self {
        Self { signals: Some(signals), ..self }
    }

    pub fn signals(&self) -> &'static [Signal] {
        self.signals.unwrap_or(&[Signal::Traces])
    }

    pub fn topic_of(&self, signal: Signal) -> Topic {
        let mut topic = self.topic.clone();
        if signal != Signal::Traces {
            topic.name = format!("{}-{signal}", topic.name);
        }
        topic
    }

    /// Named after the topic, so that tests do not rebalance each other.
    pub fn group(&self) -> &str {
        &self.group
    }

    /// Has later consumers read the topic from its start.
    pub fn new_group(&mut self) {
        self.group.push('x');
    }

    /// A command on this topic. Its settings are variables, so that flags can override them.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(binary());
        command.args(arguments).env_clear().env("HOME", self.scratch.path());
        command.env("SPANFERRY_DATA_DIR", self.path("data"));
        if let Some(signals) = self.signals {
            let names = Vec::from_iter(signals.iter().map(|signal| signal.name()));
            command.env("SPANFERRY_SIGNALS", names.join(","));
        }
        if self.is_local() {
            return command;
        }
        command.env("SPANFERRY_BROKERS", &self.topic.brokers).env("SPANFERRY_TOPIC", &self.topic.name);
        command.env("SPANFERRY_GROUP", self.group());
        if self.signals.is_some() {
            command.env("SPANFERRY_LOGS_TOPIC", self.topic_of(Signal::Logs).name);
            command.env("SPANFERRY_METRICS_TOPIC", self.topic_of(Signal::Metrics).name);
        }
        command
    }

    /// A gateway that has started, and may or may not have reached Kafka.
    pub fn launch_gateway(&self, arguments: &[&str]) -> Node {
        self.launch(self.command(&[&["produce"], arguments].concat()))
    }

    pub fn gateway(&self, arguments: &[&str]) -> Node {
        let gateway = self.launch_gateway(arguments);
        eventually("the gateway reaches Kafka", || self.reaches_kafka(&gateway));
        gateway
    }

    /// Whether the gateway says so for every signal.
    pub fn reaches_kafka(&self, gateway: &Node) -> bool {
        self.signals().iter().all(|signal| gateway.metric_of(*signal, "kafka_up") == 1.0)
    }

    pub fn consumer(&self, backend: &str, arguments: &[&str]) -> Node {
        self.launch(self.command(&[&["consume", "--backend", backend], arguments].concat()))
    }

    /// `spanferry run`.
    pub fn run_all(&self, arguments: &[&str]) -> Node {
        self.launch(self.command(&[&["run"], arguments].concat()))
    }

    pub fn lag_server(&self) -> Node {
        self.launch(self.command(&["lag", "--interval", "500ms"]))
    }

    pub fn launch(&self, command: Command) -> Node {
        self.launch_at("127.0.0.1", command)
    }

    /// For a command that runs where `host` is the local address.
    pub fn launch_at(&self, host: &str, mut command: Command) -> Node {
        let [admin, http, grpc] = [(); 3].map(|()| free_port());
        for (variable, port) in [
            ("SPANFERRY_ADMIN", admin),
            ("SPANFERRY_SERVE", admin),
            ("SPANFERRY_OTLP_HTTP", http),
            ("SPANFERRY_OTLP_GRPC", grpc),
        ] {
            command.env(variable, format!("{host}:{port}"));
        }
        let log = self.scratch.path().join(format!("spanferry-{admin}.log"));
        let process = Process::spawn(&mut command, log.clone()).unwrap();
        let mut node = Node { process, command, log, host: host.into(), admin, http, grpc };
        node.wait_until_alive();
        node
    }

    pub fn dead_letter_topic(&self) -> Topic {
        self.dead_letter_topic_of(Signal::Traces)
    }

    pub fn dead_letter_topic_of(&self, signal: Signal) -> Topic {
        let mut topic = self.topic_of(signal);
        topic.name.push_str("-dlq");
        topic
    }

    pub fn dead_letters(&self) -> Vec<OwnedMessage> {
        self.dead_letters_of(Signal::Traces)
    }

    /// The dead-letter topic's records, which are none if it was never created.
    pub fn dead_letters_of(&self, signal: Signal) -> Vec<OwnedMessage> {
        let topic = self.dead_letter_topic_of(signal);
        if topic.leaders().is_empty() { Vec::new() } else { topic.records() }
    }

    /// The values of the dead letters that `spanferry run` has written as files.
    fn dead_letter_files(&self, signal: Signal) -> Vec<Vec<u8>> {
        let subfolder = if signal == Signal::Traces { "" } else { signal.name() };
        let folder = self.path(&format!("data/dead-letters/{subfolder}"));
        let value = |path: PathBuf| {
            let letter: serde_json::Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
            base64::engine::general_purpose::STANDARD.decode(letter["value"].as_str().unwrap()).unwrap()
        };
        let files = std::fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
        files.filter(|path| path.extension().is_some_and(|extension| extension == "json")).map(value).collect()
    }

    pub fn dead_spans(&self) -> ItemSet {
        self.dead_items(Signal::Traces)
    }

    /// The items in the dead letters that are OTLP.
    pub fn dead_items(&self, signal: Signal) -> ItemSet {
        if self.is_local() {
            return ItemSet::of_decodable(signal, self.dead_letter_files(signal));
        }
        let letters = self.dead_letters_of(signal);
        ItemSet::of_decodable(signal, letters.iter().filter_map(rdkafka::Message::payload))
    }

    /// Runs a command to its end.
    pub fn run(&self, arguments: &[&str]) -> Finished {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Finished {
            success: output.status.success(),
            out: text(&output.stdout),
            errors: text(&output.stderr),
            raw: output.stdout,
        }
    }

    /// A command that runs inside `wrapper`, which ends by starting its remaining arguments.
    pub fn wrapped(&self, wrapper: &[&str], arguments: &[&str]) -> Command {
        let inner = self.command(arguments);
        let mut command = Command::new(wrapper[0]);
        command.args(&wrapper[1..]).arg(inner.get_program()).args(inner.get_args());
        command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?)))).env_remove("XDG_STATE_HOME");
        command
    }

    /// A path in the scratch folder.
    pub fn path(&self, name: &str) -> String {
        self.scratch.path().join(name).display().to_string()
    }

    /// Replaces a file in one step, as a secret manager would.
    pub fn write_file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path("next"), content).unwrap();
        std::fs::rename(self.path("next"), self.path(name)).unwrap();
        self.path(name)
    }

    /// Whether the group has committed every record of the signal.
    pub fn is_committed(&self, signal: Signal) -> bool {
        let topic = self.topic_of(signal);
        topic.committed(self.group()) == topic.watermarks(Offset::End)
    }

    /// Waits until the group has committed every record.
    #[track_caller]
    pub fn await_commits(&self) {
        eventually("all is committed", || self.signals().iter().all(|signal| self.is_committed(*signal)));
    }
}

#[derive(Debug)]
pub struct Finished {
    pub success: bool,
    pub out: String,
    pub errors: String,
    pub raw: Vec<u8>,
}

impl Finished {
    pub fn json_lines(&self) -> Vec<serde_json::Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("{self:?}"))).collect()
    }
}

/// A gateway or a consumer.
pub struct Node {
    process: Process,
    command: Command,
    log: PathBuf,
    host: String,
    pub admin: u16,
    pub http: u16,
    pub grpc: u16,
}

impl Node {
    fn wait_until_alive(&mut self) {
        let url = self.admin_url("/healthz");
        self.process.wait_until(|| client::get(&url).is_ok_and(|answer| answer.status == 200)).unwrap();
    }

    /// Starts it again as it was, after `kill -9` if it still runs.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = Process::spawn(&mut self.command, self.log.clone()).unwrap();
        self.wait_until_alive();
    }

    /// Sends SIGTERM, and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        let status = self.process.terminate(crate::PATIENCE).unwrap();
        assert!(status.success(), "{status}");
    }

    pub fn admin_url(&self, path: &str) -> String {
        format!("http://{}:{}{path}", self.host, self.admin)
    }

    pub fn get(&self, path: &str) -> client::Response {
        client::get(&self.admin_url(path)).unwrap()
    }

    pub fn url(&self) -> String {
        self.url_of(Signal::Traces)
    }

    pub fn url_of(&self, signal: Signal) -> String {
        format!("http://{}:{}/v1/{signal}", self.host, self.http)
    }

    pub fn grpc(&self, headers: &[(&str, &str)], message: &[u8]) -> client::Response {
        self.grpc_as(Signal::Traces, headers, message)
    }

    pub fn grpc_as(&self, signal: Signal, headers: &[(&str, &str)], message: &[u8]) -> client::Response {
        let url = format!("http://{}:{}{}", self.host, self.grpc, client::grpc_path(signal));
        client::grpc_call(client::builder(), &url, headers, message).unwrap()
    }

    /// The values of the series that start with `spanferry_NAME`, where `name` may go on with labels.
    pub fn series(&self, name: &str) -> Vec<f64> {
        let value = |line: &str| {
            let rest =
                line.strip_prefix("spanferry_")?.strip_prefix(name).filter(|rest| rest.starts_with([' ', '{']))?;
            rest.rsplit(' ').next()?.parse().ok()
        };
        self.get("/metrics").text().lines().filter_map(value).collect()
    }

    pub fn metric(&self, name: &str) -> f64 {
        self.series(name).iter().fold(0.0, |sum, value| sum + value)
    }

    /// The sum of a signal's series of the metric that has this name for traces.
    pub fn metric_of(&self, signal: Signal, name: &str) -> f64 {
        if signal == Signal::Traces {
            return self.metric(name);
        }
        let start = format!("spanferry_signal_{}{{", name.replace("spans", "items"));
        let label = format!("signal=\"{signal}\"");
        let page = self.get("/metrics").text();
        let lines = page.lines().filter(|line| line.starts_with(&start) && line.contains(&label));
        lines.fold(0.0, |sum, line| sum + line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
    }

    /// How many partitions a consumer reports as its own.
    pub fn partitions(&self) -> usize {
        self.series("consumer_lag_records").len()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    /// Waits until the metric and the status page show the stall.
    #[track_caller]
    pub fn await_stall(&self, cause: &str, detail: &str) {
        eventually(&format!("the stall shows as {cause}, with {detail:?}"), || {
            self.metric(&format!("stalled{{cause=\"{cause}\"}}")) == 1.0 && self.get("/").text().contains(detail)
        });
    }

    pub fn offer<R: Export>(&self, request: &R) -> client::Response {
        self.offer_over(Transport::Protobuf, request)
    }

    pub fn offer_over<R: Export>(&self, transport: Transport, request: &R) -> client::Response {
        let url = self.url_of(R::SIGNAL);
        match transport {
            Transport::Protobuf => client::post(&url, &[client::PROTOBUF], request.encode_to_vec()),
            Transport::Json => client::post(&url, &[client::JSON], serde_json::to_vec(request).unwrap()),
            Transport::Grpc => self.grpc_as(R::SIGNAL, &[], &request.encode_to_vec()),
        }
    }

    /// Sends the request, expects an acknowledgement, and returns its items.
    #[track_caller]
    pub fn send<R: Export>(&self, request: &R) -> ItemSet {
        self.send_over(Transport::Protobuf, request)
    }

    #[track_caller]
    pub fn send_over<R: Export>(&self, transport: Transport, request: &R) -> ItemSet {
        let answer = self.offer_over(transport, request);
        let is_acknowledged = match transport {
            Transport::Protobuf => answer.is_acknowledgement(),
            Transport::Json => answer.status == 200 && !answer.text().contains("rejected"),
            Transport::Grpc => answer.grpc_status().code() == tonic::Code::Ok && answer.is_acknowledgement(),
        };
        assert!(is_acknowledged, "{answer:?}");
        ItemSet::of([request])
    }

    #[track_caller]
    pub fn send_encoded(&self, requests: &[Bytes]) -> ItemSet {
        self.send_encoded_as(Signal::Traces, requests)
    }

    /// Sends each once the one before it is acknowledged.
    #[track_caller]
    pub fn send_encoded_as(&self, signal: Signal, requests: &[Bytes]) -> ItemSet {
        let mut items = ItemSet::default();
        for request in requests {
            let answer = RUNTIME.block_on(client::export(&self.url_of(signal), request.clone())).unwrap();
            assert!(answer.is_acknowledgement(), "{answer:?}");
            items.add_encoded_as(signal, request);
        }
        items
    }

    /// A figure of `/proc/PID/status`, such as `VmHWM`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        memory(self.id(), field)
    }
}

pub fn memory(process: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
}

impl Deref for Node {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Node {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- {:?}\n{}", self.command.get_args().collect::<Vec<_>>(), self.log_tail());
        }
    }
}
