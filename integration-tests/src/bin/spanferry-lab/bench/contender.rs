use clap::ValueEnum;
use spanferry_integration_tests::collector::{self, Setup};
use spanferry_integration_tests::pipeline::{Node, Pipeline};
use spanferry_xtask::process::Process;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Contender {
    Spanferry,
    /// With the same guarantee, tuned
    Collector,
    /// The Collector as it comes, which may lose spans
    Defaults,
    /// Bare librdkafka, on records that were cut beforehand
    Floor,
}

/// A running half of a pipeline.
pub enum Half {
    Ours(Box<Node>),
    Theirs(Process),
}

impl Half {
    pub fn id(&self) -> u32 {
        match self {
            Self::Ours(node) => node.id(),
            Self::Theirs(process) => process.id(),
        }
    }
}

impl Contender {
    pub fn name(self) -> &'static str {
        match self {
            Self::Spanferry => "Spanferry",
            Self::Collector => "Collector, same guarantee",
            Self::Defaults => "Collector, defaults",
            Self::Floor => "Bare librdkafka",
        }
    }

    fn collector_setup(self) -> Option<Setup> {
        match self {
            Self::Collector => Some(Setup::Safe),
            Self::Defaults => Some(Setup::Defaults),
            Self::Spanferry | Self::Floor => None,
        }
    }

    /// The process, and the URL at which it takes requests.
    pub fn gateway(self, pipeline: &Pipeline) -> (Half, String) {
        if let Some(setup) = self.collector_setup() {
            let (process, url) = collector::gateway(pipeline, setup);
            return (Half::Theirs(process), url);
        }
        let node = pipeline.gateway(&[]);
        let url = node.url_of(pipeline.signals()[0]);
        (Half::Ours(node.into()), url)
    }

    pub fn consumer(self, pipeline: &Pipeline, backend: &str) -> Half {
        match self.collector_setup() {
            Some(setup) => Half::Theirs(collector::consumer(pipeline, setup, backend)),
            None => Half::Ours(pipeline.consumer(backend, &[]).into()),
        }
    }
}
