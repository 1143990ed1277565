//! Where the gateway puts each signal: Kafka, with a storer for each topic, or a buffer on disk.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use spanferry_buffer::disk::DiskStorer;
use spanferry_producer::{Builder, HeaderRouter, KafkaStorer, StartError};
use spanferry_schema::{PerSignal, Signal, Storer};

use crate::args::{RouteArgs, flag_for};
use crate::spools;
use crate::topics::Selection;

/// One signal's topics, the usual one first.
pub struct KafkaWriters {
    pub topics: Vec<(String, Arc<KafkaStorer>)>,
    storer: Arc<dyn Storer>,
}

#[derive(Clone)]
pub enum Buffer {
    Kafka(Arc<KafkaWriters>),
    Disk(Arc<DiskStorer>),
}

/// The folder of all spools, and their size together.
#[derive(Clone, Copy)]
pub struct Spool<'a> {
    pub folder: &'a Path,
    pub bytes: u64,
}

pub struct Buffers(pub Vec<(Signal, Buffer)>);

pub fn topic_to_write(selection: &Selection, signal: Signal) -> anyhow::Result<&str> {
    selection.only(signal).with_context(|| {
        format!("{} must name one topic to write to; --topic-header chooses among several", flag_for(signal, "topic"))
    })
}

/// The selection with the topics that a header may choose.
pub fn with_routed(selection: &Selection, routes: &RouteArgs) -> anyhow::Result<Selection> {
    let mut all = selection.clone();
    for &signal in selection.signals() {
        routes.routes(signal)?.into_values().try_for_each(|topic| all.add(signal, topic))?;
    }
    Ok(all)
}

impl Buffers {
    pub fn in_kafka(
        selection: &Selection,
        routes: &RouteArgs,
        spool: Option<Spool<'_>>,
        builder: impl Fn(Signal, &str) -> anyhow::Result<Builder>,
    ) -> anyhow::Result<Self> {
        with_routed(selection, routes)?;
        let mut buffers = Vec::new();
        let mut folders = Vec::new();
        for &signal in selection.signals() {
            let usual = topic_to_write(selection, signal)?;
            let choices = routes.routes(signal)?;
            let others = BTreeSet::from_iter(choices.values().copied().filter(|&topic| topic != usual));
            let mut topics = Vec::new();
            for topic in [usual].into_iter().chain(others.iter().copied()) {
                let mut builder = builder(signal, topic)?;
                if let Some(Spool { folder, bytes }) = spool {
                    let own = if topic == usual {
                        spools::subfolder(folder, signal)
                    } else {
                        spools::routed_subfolder(folder, topic)
                    };
                    let share = spools::share(bytes, signal, selection.signals()) / (others.len() as u64 + 1);
                    builder = builder.spool(&own, share);
                    folders.push(own);
                }
                topics.push((topic.to_owned(), Arc::new(start(builder)?)));
            }
            buffers.push((signal, Buffer::Kafka(Arc::new(KafkaWriters::new(topics, routes, &choices)))));
        }
        spool.iter().for_each(|spool| spools::warn_of_unused(spool.folder, &folders));
        Ok(Self(buffers))
    }

    pub fn on_disk(signals: &[Signal], Spool { folder, bytes }: Spool<'_>) -> anyhow::Result<Self> {
        let folders: Vec<PathBuf> = signals.iter().map(|&signal| spools::subfolder(folder, signal)).collect();
        let mut buffers = Vec::new();
        for (&signal, own) in signals.iter().zip(&folders) {
            let disk = DiskStorer::open_as(signal, own, spools::share(bytes, signal, signals));
            buffers.push((signal, Buffer::Disk(Arc::new(disk.context("cannot open the buffer (see --data-dir)")?))));
        }
        spools::warn_of_unused(folder, &folders);
        Ok(Self(buffers))
    }

    /// It takes the signals that are on.
    pub fn storer(&self) -> Arc<dyn Storer> {
        let mut storers = PerSignal::<Option<Arc<dyn Storer>>>::default();
        for (signal, buffer) in &self.0 {
            storers[*signal] = Some(match buffer {
                Buffer::Kafka(writers) => Arc::clone(&writers.storer),
                Buffer::Disk(disk) => disk.clone(),
            });
        }
        Arc::new(storers)
    }

    pub fn kafka_storers(&self) -> Vec<&KafkaStorer> {
        let writers = self.0.iter().filter_map(|(_, buffer)| buffer.kafka());
        writers.flat_map(|writers| writers.topics.iter().map(|(_, storer)| &**storer)).collect()
    }
}

impl Buffer {
    pub fn kafka(&self) -> Option<&KafkaWriters> {
        if let Self::Kafka(writers) = self { Some(writers) } else { None }
    }
}

impl KafkaWriters {
    fn new(topics: Vec<(String, Arc<KafkaStorer>)>, routes: &RouteArgs, choices: &BTreeMap<&str, &str>) -> Self {
        let usual: Arc<dyn Storer> = topics[0].1.clone();
        let route = |(value, topic): (&&str, &&str)| {
            let (_, storer) = topics.iter().find(|(name, _)| name == topic)?;
            Some(((*value).to_owned(), storer.clone() as Arc<dyn Storer>))
        };
        let storer = match routes.topic_header.as_ref().filter(|_| !choices.is_empty()) {
            Some(header) => Arc::new(HeaderRouter::new(header, usual, choices.iter().filter_map(route).collect())),
            None => usual,
        };
        Self { topics, storer }
    }

    pub fn usual(&self) -> &KafkaStorer {
        &self.topics[0].1
    }
}

fn start(builder: Builder) -> anyhow::Result<KafkaStorer> {
    builder.start().map_err(|error| match error {
        StartError::Spool(_) => anyhow!("{error} (see --spool-dir)"),
        other => other.into(),
    })
}
