//! The servers of a chaos run, and what can be done to them.

use std::time::Duration;

use rdkafka::{Message, Offset};
use spanferry_xtask::kafka::{Kafka, Options};
use spanferry_xtask::process::Scratch;

use crate::backend::{Backend, Reply};
use crate::pipeline::{Node, Pipeline, start_kafka};
use crate::within_patience;

pub const REJECTED: &str = "always answered with 400";
pub const POISON: &str = "always answered with 503";
const CONSUMERS: usize = 3;

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Broker(usize, Blow),
    AllBrokersKilled,
    Gateway(Blow),
    Consumer(usize, Blow),
    BackendDown,
    BackendAlways(Reply),
    BackendHalfTheTime(Reply),
    BackendSizeLimit,
    Garbage,
    DeadLettersUnwritable,
}

#[derive(Debug, Clone, Copy)]
pub enum Blow {
    Killed,
    Terminated,
    Frozen,
}

impl Fault {
    /// Whether the two cannot be in force together.
    pub fn excludes(self, other: Self) -> bool {
        use Fault::*;
        let on_backend =
            |fault| matches!(fault, BackendDown | BackendAlways(_) | BackendHalfTheTime(_) | BackendSizeLimit);
        // The last two are injected through Kafka, and so need it whole.
        let on_kafka = |fault| matches!(fault, Broker(..) | AllBrokersKilled | Garbage | DeadLettersUnwritable);
        match (self, other) {
            (Gateway(_), Gateway(_)) => true,
            (Consumer(a, _), Consumer(b, _)) => a == b,
            (Garbage, _) | (DeadLettersUnwritable, Garbage) => false,
            (a, b) => (on_backend(a) && on_backend(b)) || (on_kafka(a) && on_kafka(b)),
        }
    }
}

pub struct World {
    pub gateway: Node,
    consumers: Vec<Node>,
    pub backend: Backend,
    pub pipeline: Pipeline,
    garbage: Vec<Vec<u8>>,
    brokers: usize,
    /// `None` for `spanferry run`, which is then the gateway and the only consumer.
    kafka: Option<(Kafka, Scratch)>,
}

impl World {
    pub fn start(brokers: usize, catch_up: &str) -> Self {
        let (kafka, backend) = ((brokers > 0).then(|| start_kafka(Options::brokers(brokers))), Backend::start());
        let pipeline = kafka.as_ref().map_or_else(Pipeline::local, |(kafka, _)| Pipeline::on(&kafka.bootstrap()));
        let (url, delivery) =
            (backend.url(), ["--catch-up", catch_up, "--poison-after", "3s", "--backend-timeout", "3s"]);
        let (gateway, consumers) = if pipeline.is_local() {
            (pipeline.run_all(&[&["--backend", &url][..], &delivery].concat()), Vec::new())
        } else {
            (
                pipeline.gateway(&["--partitions", "6"]),
                (0..CONSUMERS).map(|_| pipeline.consumer(&url, &delivery)).collect(),
            )
        };
        let world = Self { consumers, gateway, backend, pipeline, garbage: Vec::new(), brokers, kafka };
        world.script(|_| None);
        world
    }

    fn kafka(&mut self) -> &mut Kafka {
        &mut self.kafka.as_mut().unwrap().0
    }

    /// The backend refuses the bad spans whatever else it does.
    fn script(&self, mut fault: impl FnMut(usize) -> Option<Reply> + Send + 'static) {
        self.backend.script(move |request| match fault(request.body.len()) {
            Some(reply) if !matches!(reply, Reply::AcceptAfter(_)) => reply,
            _ if request.contains(REJECTED) => Reply::Status(400),
            _ if request.contains(POISON) => Reply::Status(503),
            slow => slow.unwrap_or(Reply::Accept),
        });
    }

    pub fn pick(&self, rng: &mut fastrand::Rng) -> Fault {
        let blow = [Blow::Killed, Blow::Killed, Blow::Terminated, Blow::Frozen][rng.usize(..4)];
        let status = Reply::Status([400, 401, 404, 500, 503][rng.usize(..5)]);
        let late = Reply::AcceptAfter(Duration::from_secs(2));
        let reply = [status, status, status, Reply::Hang, Reply::Reset, Reply::Throttle(1), late][rng.usize(..7)];
        match rng.u8(..20) {
            0..12 | 18.. if self.pipeline.is_local() => Fault::Gateway(blow),
            0..3 => Fault::Broker(rng.usize(..self.brokers), blow),
            3 => Fault::AllBrokersKilled,
            4..7 => Fault::Gateway(blow),
            7..12 => Fault::Consumer(rng.usize(..CONSUMERS), blow),
            12 => Fault::BackendDown,
            13..15 => Fault::BackendAlways(reply),
            15..17 => Fault::BackendHalfTheTime(reply),
            17 => Fault::BackendSizeLimit,
            18 => Fault::Garbage,
            _ => Fault::DeadLettersUnwritable,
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
            Fault::Consumer(index, blow) => strike(&mut self.consumers[index], blow),
            Fault::BackendDown => self.backend.stop(),
            Fault::BackendAlways(reply) => self.script(move |_| Some(reply)),
            Fault::BackendHalfTheTime(reply) => self.script(move |_| fastrand::bool().then_some(reply)),
            Fault::BackendSizeLimit => self.script(|bytes| (bytes > 30_000).then_some(Reply::Status(413))),
            Fault::Garbage => {
                let garbage = format!("\u{0}garbage {}", self.garbage.len()).into_bytes();
                self.pipeline.topic.write(self.garbage.len() as i32 % 6, std::slice::from_ref(&garbage));
                self.garbage.push(garbage);
            }
            Fault::DeadLettersUnwritable if self.pipeline.dead_letter_topic().leaders().is_empty() => return false,
            Fault::DeadLettersUnwritable => self.pipeline.dead_letter_topic().configure(&[("max.message.bytes", "64")]),
        }
        true
    }

    pub fn heal(&mut self, fault: Fault) {
        match fault {
            Fault::Broker(index, Blow::Frozen) => self.kafka().process(index).unwrap().signal("CONT").unwrap(),
            Fault::Broker(..) | Fault::AllBrokersKilled => self.kafka().start_all().unwrap(),
            Fault::Gateway(Blow::Frozen) => self.gateway.signal("CONT").unwrap(),
            Fault::Consumer(index, Blow::Frozen) => self.consumers[index].signal("CONT").unwrap(),
            Fault::Consumer(index, _) => self.consumers[index].restart(),
            Fault::BackendDown => self.backend.resume(),
            Fault::BackendAlways(_) | Fault::BackendHalfTheTime(_) | Fault::BackendSizeLimit => self.script(|_| None),
            Fault::DeadLettersUnwritable => self.pipeline.dead_letter_topic().configure(&[]),
            Fault::Gateway(_) | Fault::Garbage => {}
        }
    }

    /// Gives up quietly, and leaves it to the audit to say what is missing.
    pub fn await_drained(&self) {
        let topic = &self.pipeline.topic;
        let drained = || {
            if self.pipeline.is_local() {
                return self.pipeline.run(&["lag", "--json", "--interval", "100ms"]).json_lines()[0]["lag_records"]
                    == 0;
            }
            self.gateway.metric("spool_bytes") == 0.0
                && topic.committed(self.pipeline.group()) == topic.watermarks(Offset::End)
        };
        if !within_patience(drained) {
            for node in self.consumers.iter().chain([&self.gateway]) {
                println!("the backlog did not drain; a process says:\n{}", node.log_tail());
            }
        }
    }

    pub fn garbage_missing(&self) -> usize {
        let letters = if self.garbage.is_empty() { Vec::new() } else { self.pipeline.dead_letters() };
        self.garbage.iter().filter(|garbage| !letters.iter().any(|letter| letter.payload() == Some(garbage))).count()
    }
}
