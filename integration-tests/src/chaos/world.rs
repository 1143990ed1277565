//! The servers of a chaos run, and what can be done to them.

use std::time::Duration;

use rdkafka::{Message, Offset};
use spanferry_schema::PerSignal;
use spanferry_xtask::kafka::{Kafka, Options};
use spanferry_xtask::net::loopback;
use spanferry_xtask::process::Scratch;

use super::fault::{Blow, Fault, Peer};
use super::losses::Harmed;
use super::network::{self, Direction, Host};
use super::scripts::{self, TENANT};
use super::{Mode, sampling};
use crate::audit::ItemSet;
use crate::backend::{Backend, Reply};
use crate::pipeline::{Node, Pipeline, start_kafka};
use crate::relay::Relay;
use crate::segment::{self, Batch};
use crate::{Signal, eventually, sleep, within_patience};

const CONSUMERS: usize = 3;
const PARTITIONS: i32 = 6;

pub struct World {
    pub gateway: Node,
    consumers: Vec<Node>,
    pub backend: Backend,
    /// Before the backend, for the first consumer, which speaks gRPC.
    balancer: Relay,
    pub pipeline: Pipeline,
    garbage: PerSignal<Vec<Vec<u8>>>,
    pub harmed: PerSignal<Harmed>,
    /// Of the gateway and the consumers. There are none unless the run has a network of its own.
    hosts: Vec<Host>,
    /// The consumers that are neither down nor frozen.
    running: [bool; CONSUMERS],
    brokers: usize,
    /// Whether the last broker holds only the last partition of each topic.
    has_lone_partition: bool,
    /// `None` for `spanferry run`, which is then the gateway and the only consumer.
    kafka: Option<(Kafka, Scratch)>,
}

impl World {
    pub fn start(brokers: usize, mode: Mode<'_>) -> Self {
        let has_lone_partition = brokers == 1 && network::is_own();
        let options = Options { controllers: brokers, ..Options::brokers(brokers + usize::from(has_lone_partition)) };
        let brokers = options.ports.len();
        let kafka = (brokers > 0).then(|| start_kafka(options));
        let backend = Backend::start().strict();
        let pipeline = kafka.as_ref().map_or_else(Pipeline::local, |(kafka, _)| Pipeline::on(&kafka.bootstrap()));
        let pipeline = pipeline.carrying(Signal::ALL);
        if has_lone_partition {
            let settings = [("message.timestamp.type", "LogAppendTime")];
            for signal in Signal::ALL {
                pipeline.topic_of(*signal).create_on(&[&[0], &[0], &[0], &[0], &[0], &[1]], &settings);
            }
        }
        let host_count = if network::is_own() && brokers > 0 { 1 + CONSUMERS } else { 0 };
        let hosts = Vec::from_iter((0..host_count).map(|number| Host::new(number, pipeline.scratch.path())));
        let launch = |host: usize, arguments: &[&str]| match hosts.get(host) {
            Some(host) => {
                let command = pipeline.wrapped(&host.wrapper().each_ref().map(String::as_str), arguments);
                pipeline.launch_at(&host.address(), command)
            }
            None => pipeline.launch(pipeline.command(arguments)),
        };
        let balancer = Relay::start(backend.port());
        let grpc_url = format!("grpc://{}", loopback(balancer.port));
        let http_url = backend.url();
        let forward = ["--forward-header", TENANT.0];
        let (flag, value) = match mode {
            Mode::CatchUp(order) => ("--catch-up", order.to_owned()),
            Mode::Sampled => ("--tail-sampling", pipeline.write_file("sampling.yaml", sampling::FILE)),
        };
        let delivery = [flag, &value, "--poison-after", "3s", "--backend-timeout", "3s"];
        let (gateway, consumers) = if pipeline.is_local() {
            (pipeline.run_all(&[&delivery[..], &forward, &["--backend", &grpc_url]].concat()), Vec::new())
        } else {
            let gateway = launch(0, &[&["produce", "--partitions", &PARTITIONS.to_string()], &forward[..]].concat());
            eventually("the gateway reaches Kafka", || pipeline.reaches_kafka(&gateway));
            let consumer = |host| {
                let url = if host == 1 { &grpc_url } else { &http_url };
                launch(host, &[&["consume", "--backend", url], &delivery[..]].concat())
            };
            (gateway, (1..=CONSUMERS).map(consumer).collect())
        };
        let world = Self {
            consumers,
            gateway,
            backend,
            balancer,
            pipeline,
            garbage: PerSignal::default(),
            harmed: PerSignal::default(),
            hosts,
            running: [true; CONSUMERS],
            brokers,
            has_lone_partition,
            kafka,
        };
        scripts::apply(&world.backend, None);
        world
    }

    fn kafka(&mut self) -> &mut Kafka {
        &mut self.kafka.as_mut().unwrap().0
    }

    pub fn pick(&self, rng: &mut fastrand::Rng) -> Fault {
        let blow = [Blow::Killed, Blow::Killed, Blow::Terminated, Blow::Frozen][rng.usize(..4)];
        let status = Reply::Status([400, 401, 404, 500, 503][rng.usize(..5)]);
        let health_page = Reply::Page("application/json", r#"{"status":"UP"}"#);
        let late = Reply::AcceptAfter(Duration::from_secs(2));
        let reply = [status, status, health_page, Reply::Hang, Reply::Reset, Reply::Throttle(1), late][rng.usize(..7)];
        let peer = [Peer::Broker(rng.usize(..self.brokers.max(1))), Peer::AllBrokers, Peer::Backend][rng.usize(..3)];
        let direction = if rng.bool() { Direction::Both } else { Direction::Answers };
        let signal = Signal::ALL[rng.usize(..Signal::ALL.len())];
        match rng.u8(..36) {
            0 => return Fault::BackendRateLimit,
            1 => return Fault::BackendFull,
            2 => return Fault::BackendWithoutTenant(if rng.bool() { status } else { Reply::Throttle(1) }),
            3 => return Fault::DeadConnections,
            _ => {}
        }
        match rng.u8(..if self.pipeline.is_local() { 20 } else { 32 }) {
            0..12 | 18.. if self.pipeline.is_local() => Fault::Gateway(blow),
            0..3 => Fault::Broker(rng.usize(..self.brokers), blow),
            3 => Fault::AllBrokersKilled,
            4..7 => Fault::Gateway(blow),
            7..12 => Fault::Consumer(rng.usize(..CONSUMERS), blow),
            12 => Fault::BackendDown,
            13..15 => Fault::BackendAlways(reply),
            15..17 => Fault::BackendHalfTheTime(reply),
            17 => Fault::BackendSizeLimit,
            18 => Fault::Garbage(signal),
            19 => Fault::DeadLettersUnwritable(signal),
            20..24 => Fault::LogCut(signal, rng.i32(0..PARTITIONS), rng.usize(1..100)),
            24..27 => Fault::LogDamaged(signal, rng.i32(0..PARTITIONS), rng.usize(..)),
            27..29 => Fault::LeaderAway,
            _ => match rng.usize(..=2 * CONSUMERS) {
                host @ 1..=CONSUMERS => Fault::Network(host, peer, direction),
                _ if matches!(peer, Peer::Backend) => Fault::Network(0, Peer::AllBrokers, direction),
                _ => Fault::Network(0, peer, direction),
            },
        }
    }

    /// Whether the fault could be injected just now.
    pub fn inject(&mut self, fault: Fault) -> bool {
        let strike = |node: &mut Node, blow| match blow {
            Blow::Killed => node.kill(),
            Blow::Terminated => node.stop(),
            Blow::Frozen => node.signal("STOP").unwrap(),
        };
        match fault {
            Fault::Broker(index, Blow::Killed) => drop(self.kafka().take(index)),
            Fault::Broker(index, Blow::Terminated) => {
                _ = self.kafka().take(index).unwrap().terminate(Duration::from_secs(20))
            }
            Fault::Broker(index, Blow::Frozen) => self.kafka().process(index).unwrap().signal("STOP").unwrap(),
            Fault::AllBrokersKilled => (0..self.brokers).for_each(|index| drop(self.kafka().take(index))),
            // Started again at once, so that senders go on while other faults are in force.
            Fault::Gateway(blow @ (Blow::Killed | Blow::Terminated)) => {
                strike(&mut self.gateway, blow);
                self.gateway.restart();
            }
            Fault::Gateway(blow) => strike(&mut self.gateway, blow),
            Fault::Consumer(index, blow) => {
                self.running[index] = false;
                strike(&mut self.consumers[index], blow);
            }
            Fault::BackendDown => self.backend.stop(),
            Fault::BackendAlways(_)
            | Fault::BackendHalfTheTime(_)
            | Fault::BackendSizeLimit
            | Fault::BackendRateLimit
            | Fault::BackendFull
            | Fault::BackendWithoutTenant(_) => scripts::apply(&self.backend, Some(fault)),
            Fault::DeadConnections => self.balancer.freeze_connections(),
            Fault::Garbage(signal) => {
                let count = self.garbage[signal].len();
                let garbage = format!("\u{0}garbage {count}").into_bytes();
                self.pipeline.topic_of(signal).write(count as i32 % PARTITIONS, std::slice::from_ref(&garbage));
                self.garbage[signal].push(garbage);
            }
            Fault::DeadLettersUnwritable(signal) => {
                let topic = self.pipeline.dead_letter_topic_of(signal);
                if topic.leaders().is_empty() {
                    return false;
                }
                topic.configure(&[("max.message.bytes", "64")]);
            }
            Fault::LogCut(signal, partition, batches) => return self.cut(signal, partition, batches),
            Fault::LogDamaged(signal, partition, bit) => return self.damage(signal, partition, bit),
            Fault::LeaderAway if !self.has_lone_partition => return false,
            Fault::LeaderAway => drop(self.kafka().take(1)),
            Fault::Network(..) if self.hosts.is_empty() => return false,
            Fault::Network(host, peer, direction) => {
                let ports = match peer {
                    Peer::Broker(index) => vec![self.kafka().ports()[index]],
                    Peer::AllBrokers => self.kafka().ports().to_vec(),
                    Peer::Backend => vec![self.backend.port(), self.balancer.port],
                };
                self.hosts[host].cut_off(&ports, direction);
            }
        }
        true
    }

    fn leader(&self, signal: Signal, partition: i32) -> Option<usize> {
        self.pipeline.topic_of(signal).leaders().get(&partition)?.0.try_into().ok()
    }

    fn batches(&mut self, broker: usize, signal: Signal, partition: i32) -> Vec<Batch> {
        let topic = self.pipeline.topic_of(signal).name;
        segment::batches(&self.kafka().partition_folder(broker, &topic, partition))
    }

    /// Freezes the running consumers while `harm` is done to records that they have not read.
    fn ahead_of_consumers<T>(&mut self, harm: impl FnOnce(&mut Self) -> T) -> T {
        let signal_all = |world: &mut Self, signal| {
            let running = world.consumers.iter_mut().zip(world.running).filter(|(_, running)| *running);
            running.for_each(|(consumer, _)| consumer.signal(signal).unwrap());
        };
        signal_all(self, "STOP");
        sleep(1.0);
        let outcome = harm(self);
        signal_all(self, "CONT");
        outcome
    }

    /// The sum of one of the gateway's metrics over all signals.
    fn gateway_metric(&self, name: &str) -> f64 {
        Signal::ALL.iter().map(|signal| self.gateway.metric_of(*signal, name)).sum()
    }

    fn cut(&mut self, signal: Signal, partition: i32, batches: usize) -> bool {
        let is_writing = self.gateway_metric("spool_bytes") == 0.0 && self.pipeline.reaches_kafka(&self.gateway);
        let Some(leader) = self.leader(signal, partition).filter(|_| is_writing) else { return false };
        self.ahead_of_consumers(|world| drop(world.kafka().take(leader)));
        let mut all = self.batches(leader, signal, partition);
        let lost = all.split_off(all.len().saturating_sub(batches));
        lost.first().into_iter().for_each(Batch::cut_off);
        self.harmed[signal].0.extend(lost.into_iter().map(|batch| (partition, batch)));
        true
    }

    fn damage(&mut self, signal: Signal, partition: i32, bit: usize) -> bool {
        let Some(leader) = self.leader(signal, partition) else { return false };
        self.ahead_of_consumers(|world| {
            // Not the very last, which other replicas may still have to copy.
            let Some(batch) = world.batches(leader, signal, partition).into_iter().nth_back(2) else { return false };
            // Damage to a batch's header can cost its neighbours too, and has tests of its own.
            let byte = segment::RECORDS + bit / 8 % (batch.bytes.len() - segment::RECORDS);
            batch.damage(byte, 1 << (bit % 8));
            world.harmed[signal].0.push((partition, batch));
            true
        })
    }

    pub fn heal(&mut self, fault: Fault) {
        if let Fault::Consumer(index, _) = fault {
            self.running[index] = true;
        }
        match fault {
            Fault::Broker(index, Blow::Frozen) => self.kafka().process(index).unwrap().signal("CONT").unwrap(),
            Fault::Broker(..) | Fault::AllBrokersKilled | Fault::LeaderAway => self.kafka().start_all().unwrap(),
            Fault::LogCut(..) => {
                self.kafka().start_all().unwrap();
                within_patience(|| self.gateway_metric("spool_bytes") + self.gateway_metric("stalled") == 0.0);
            }
            // Or the broker, on its next start, would cut off all that follows the batch.
            Fault::LogDamaged(signal, ..) => self.harmed[signal].0.last().unwrap().1.repair(),
            Fault::Network(host, ..) => self.hosts[host].reconnect(),
            Fault::Gateway(Blow::Frozen) => self.gateway.signal("CONT").unwrap(),
            Fault::Consumer(index, Blow::Frozen) => self.consumers[index].signal("CONT").unwrap(),
            Fault::Consumer(index, _) => self.consumers[index].restart(),
            Fault::BackendDown => self.backend.resume(),
            Fault::DeadLettersUnwritable(signal) => self.pipeline.dead_letter_topic_of(signal).configure(&[]),
            _ if fault.is_scripted() => scripts::apply(&self.backend, None),
            _ => {}
        }
    }

    /// Waits until all that has been sent so far has its outcome, while more is sent. Gives up quietly.
    pub fn await_outcomes(&self) {
        if self.pipeline.is_local() {
            sleep(5.0);
            within_patience(|| {
                self.gateway_metric("suspect_spans") + self.gateway_metric("consumer_lag_seconds").floor() == 0.0
            });
            return;
        }
        within_patience(|| self.gateway_metric("spool_bytes") == 0.0);
        let ends = PerSignal::new(|signal| self.pipeline.topic_of(signal).watermarks(Offset::End));
        for (signal, ends) in ends.iter() {
            within_patience(|| {
                let committed = self.pipeline.topic_of(signal).committed(self.pipeline.group());
                ends.iter().all(|(partition, end)| committed.get(partition) >= Some(end))
            });
        }
    }

    /// Gives up quietly, and leaves it to the audit to say what is missing.
    pub fn await_drained(&self) {
        let drained = || {
            if self.pipeline.is_local() {
                let reports = self.pipeline.run(&["lag", "--json", "--interval", "100ms"]).json_lines();
                return reports.len() == Signal::ALL.len() && reports.iter().all(|report| report["lag_records"] == 0);
            }
            self.gateway_metric("spool_bytes") == 0.0
                && Signal::ALL.iter().all(|signal| self.pipeline.is_committed(*signal))
        };
        if !within_patience(drained) {
            for node in self.consumers.iter().chain([&self.gateway]) {
                println!("the backlog did not drain; a process says:\n{}", node.log_tail());
            }
        }
    }

    pub fn items_in_topic(&self, signal: Signal) -> ItemSet {
        let records = if self.pipeline.is_local() { Vec::new() } else { self.pipeline.topic_of(signal).records() };
        ItemSet::of_decodable(signal, records.iter().filter_map(Message::payload))
    }

    /// What the processes have logged as lost from the signal's topic.
    pub fn reported_losses(&self, signal: Signal) -> Vec<(i32, std::ops::Range<i64>)> {
        let logs: String = self.consumers.iter().chain([&self.gateway]).map(|node| node.log()).collect();
        let topic = format!("topic=\"{}\"", self.pipeline.topic_of(signal).name);
        logs.lines().filter(|line| line.contains(&topic)).flat_map(segment::reported_losses).collect()
    }

    /// `excused` are the values that Kafka has lost.
    pub fn garbage_missing(&self, signal: Signal, excused: &[Vec<u8>]) -> usize {
        let letters = if self.garbage[signal].is_empty() { Vec::new() } else { self.pipeline.dead_letters_of(signal) };
        let is_kept = |garbage: &Vec<u8>| letters.iter().any(|letter| letter.payload() == Some(garbage));
        self.garbage[signal].iter().filter(|garbage| !is_kept(garbage) && !excused.contains(garbage)).count()
    }

    /// For looking into a run that failed.
    pub fn save_logs(&self, folder: &std::path::Path) {
        std::fs::create_dir_all(folder).unwrap();
        for (host, node) in [&self.gateway].into_iter().chain(&self.consumers).enumerate() {
            std::fs::write(folder.join(format!("host-{host}.log")), node.log()).unwrap();
        }
    }
}
